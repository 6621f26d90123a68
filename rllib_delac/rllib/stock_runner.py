"""Sampling through RLlib's own MultiAgentEnvRunner, and turning its episodes into arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from rllib_delac.data.transitions import Transitions, concatenate
from rllib_delac.sampling.exploration import Exploration, stream
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.timestep import one_hot, stack_observations, stack_steps


class ExploreConnector(ConnectorV2):
    """Redraws actions with exploration, or from a fixed opponent. A module never sees a team."""

    def __init__(self, *args: Any, info: EnvInfo, **kwargs: Any) -> None:
        super().__init__(*args, info=info, **kwargs)
        self._info = info

    def __call__(self, *, rl_module: Any, batch: Any, episodes: Any, **kwargs: Any) -> Any:
        opponents, exploring = self._info.opponents or {}, getattr(rl_module, "exploring", None)
        if not (exploring or opponents):
            return batch
        exploration, rng = exploring or (Exploration(), np.random.default_rng())
        teams = self._info.spec.teams
        for episode in episodes:
            step = None
            for team, module in enumerate(self._info.module_ids):
                keys = [(episode.id_, agent, module) for agent in teams[team].row_names]
                if keys[0] not in batch.get(Columns.ACTIONS, {}):
                    continue
                first = episode.agent_episodes[teams[0].row_names[0]]
                step = step or stack_observations([first.get_infos(-1)["step"]])
                if team in opponents:
                    probs = opponents[team].probs(step, team)
                else:
                    logs = np.array([[batch[Columns.ACTION_DIST_INPUTS][key][0] for key in keys]])
                    own, obs = exploration.of_team(team in self._info.frozen), step.obs[team]
                    probs = own.behaviour(np.exp(logs), teams[team].masks(obs), rng, obs)
                for key, action in zip(keys, draw(probs, rng)[0]):
                    batch[Columns.ACTIONS][key] = [action]
        return batch


def make_connector(info: EnvInfo, *args: Any, **kwargs: Any) -> ExploreConnector:
    return ExploreConnector(info=info)


def stock_transitions(
    runner: Any, count: int, exploration: Exploration, steps: int
) -> tuple[Transitions, np.ndarray]:
    """The counterparts of `ArrayEnvRunner.transitions` and `.episodes`."""
    rng = stream(runner.config.stream_seed, runner.worker_index or 0, steps)
    runner.module.exploring = exploration, rng
    for env in runner.env.envs:
        env.unwrapped.seeds, env.unwrapped.takes_reset_seeds = rng, False
    whole = runner.config.whole_episodes
    episodes: list[Any] = []
    while (missing := count - sum(map(len, episodes))) > 0:
        amount = {"num_episodes": runner.num_envs} if whole else {"num_timesteps": missing}
        episodes += runner.sample(**amount)
    episodes = [episode for episode in episodes if len(episode)]
    batch = concatenate([_as_arrays(episode, runner.config.env_info.spec) for episode in episodes])
    lengths = [episode.env_t for episode in episodes if episode.is_done]
    return batch, np.column_stack([batch.returns[batch.done], lengths])


def _as_arrays(episode: Any, spec: EnvSpec) -> Transitions:
    teams = [[episode.agent_episodes[agent] for agent in team.row_names] for team in spec.teams]
    infos = teams[0][0].get_infos()
    steps = [at["step"] for at in infos]
    before, counts = stack_observations(steps[:-1]), []
    for team, choices, present in zip(teams, spec.roster.num_actions, before.agents):
        actions = np.stack([agent.get_actions() for agent in team], axis=1)
        counts.append(one_hot(actions, choices) * present[..., None])
    batch = Transitions.of(spec, before, counts, stack_steps(steps[1:]))
    batch.last = np.arange(len(episode)) == len(episode) - 1
    if spec.traits.fixed_length:
        batch.times = [episode.env_t_started + 1 + np.arange(len(episode))] * len(teams)
    batch.returns = np.array([at["returns"] for at in infos[1:]])
    return batch
