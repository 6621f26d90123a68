"""A team env as an RLlib MultiAgentEnv, for RLlib's own EnvRunner and algorithms.

RLlib's ParallelPettingZooEnv loses agent order and `state()`, which central critics need.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from rllib_delac.sampling.info import EnvInfo, describe
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs.envs.outside.view import episode_seed
from team_symmetric_envs.envs.timestep import TimeStep

INFO_KEY = "_env_info"


class TeamMultiAgentEnv(MultiAgentEnv):
    """The first agent's info also has the `state`, the `step` and teams' `returns` so far.

    RLlib's episodes let no agent come back, so here all stay to the end. The absent see zeros.
    Each axis of an action has an agent of its own.
    """

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self._info: EnvInfo = config[INFO_KEY]
        self._worker = getattr(config, "worker_index", 0) or 0
        # RLlib gives all of a runner's envs one context, with one vector_index.
        indices = getattr(config, "__dict__", {}).setdefault("_indices", itertools.count())
        self._view = self._info.make_view(self._worker, next(indices))
        self.teams = {team.name: team.row_names for team in self._view.teams}
        self.seeds: np.random.Generator = np.random.default_rng()
        self.takes_reset_seeds = True
        self.possible_agents = [agent for team in self.teams.values() for agent in team]
        self.agents = list(self.possible_agents)
        per_team = [team.spaces for team in self._view.teams]
        spaces = {a: pair for pair, team in zip(per_team, self.teams.values()) for a in team}
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}

    @property
    def game(self) -> Any:
        return getattr(self._view.env, "game", None)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        if seed is not None and self.takes_reset_seeds:
            # RLlib's sub-env seeds are seed + worker + index, which overlap between runners.
            self.seeds = np.random.default_rng([seed, self._worker])
        self._returns = np.zeros(len(self.teams))
        return self._show(self._view.reset(episode_seed(self.seeds)))

    def step(self, action_dict: Mapping[Any, Any]) -> tuple[dict, dict, dict, dict, dict]:
        actions = [np.array([action_dict[a] for a in team]) for team in self.teams.values()]
        step = self._view.step(actions)
        self._returns = self._returns + step.team_rewards
        observations, infos = self._show(step)
        rewards = dict(zip(self.possible_agents, np.concatenate(step.rewards).tolist()))
        everyone = [*self.possible_agents, "__all__"]
        ends = dict.fromkeys(everyone, step.terminated), dict.fromkeys(everyone, step.truncated)
        return observations, rewards, *ends, infos

    def render(self) -> Any:
        return self._view.env.render()

    def close(self) -> None:
        self._view.close()

    def _show(self, step: TimeStep) -> tuple[dict, dict]:
        rows = (row for team in step.obs for row in team.astype(np.float32, copy=False))
        infos = {agent: dict(self._view.infos.get(agent, {})) for agent in self.possible_agents}
        ours = {"step": step, "returns": self._returns}
        infos[self.possible_agents[0]] |= {"state": self._info.spec.critic_state(step), **ours}
        return dict(zip(self.possible_agents, rows)), infos


def make_registered(name: str, config: Mapping[str, Any]) -> TeamMultiAgentEnv:
    """The creator behind each `team_symmetric/...` id in Tune's registry."""
    info = describe(EnvSource(name), dict(config))
    return TeamMultiAgentEnv(EnvContext({INFO_KEY: info}, getattr(config, "worker_index", 0)))
