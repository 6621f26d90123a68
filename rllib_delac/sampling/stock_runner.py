"""Sampling through RLlib's own MultiAgentEnvRunner, and turning its episodes into arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.exploration import Exploration, stream
from rllib_delac.sampling.transitions import Transitions, concatenate, one_hot
from team_symmetric_envs.envs.dynamics import draw


class ExploreConnector(ConnectorV2):
    """Redraws actions with exploration. A module sees agents singly, and never a team."""

    def __init__(self, *args: Any, info: EnvInfo, **kwargs: Any) -> None:
        super().__init__(*args, info=info, **kwargs)
        self._info = info

    def __call__(self, *, rl_module: Any, batch: Any, episodes: Any, **kwargs: Any) -> Any:
        if not hasattr(rl_module, "exploring"):
            return batch
        exploration, rng = rl_module.exploring
        for episode in episodes:
            for team, module in enumerate(self._info.module_ids):
                keys = [(episode.id_, agent, module) for agent in self._info.agents[team]]
                if keys[0] not in batch.get(Columns.ACTIONS, {}):
                    continue
                logs = np.array([[batch[Columns.ACTION_DIST_INPUTS][key][0] for key in keys]])
                seen = np.array([[episode.agent_episodes[k[1]].get_observations(-1) for k in keys]])
                chances = exploration.behaviour(np.exp(logs), self._info.masks(team, seen), rng)
                for key, action in zip(keys, draw(chances, rng)[0]):
                    batch[Columns.ACTIONS][key] = [action]
        return batch


def make_connector(info: EnvInfo, *args: Any, **kwargs: Any) -> ExploreConnector:
    return ExploreConnector(info=info)


def stock_transitions(runner: Any, count: int, exploration: Exploration, steps: int) -> Transitions:
    """The counterpart of `ArrayEnvRunner.transitions`."""
    rng = stream(runner.config.stream_seed, runner.worker_index or 0, steps)
    runner.module.exploring = exploration, rng
    for env in runner.env.envs:
        env.unwrapped.seeds, env.unwrapped.takes_reset_seeds = rng, False
    whole = runner.config.whole_episodes
    episodes: list[Any] = []
    while (missing := count - sum(map(len, episodes))) > 0:
        amount = {"num_episodes": runner.num_envs} if whole else {"num_timesteps": missing}
        episodes += runner.sample(**amount)
    runner.get_metrics()  # The runner keeps every finished episode until this is called.
    return concatenate([_as_arrays(e, runner.config.env_info) for e in episodes if len(e)])


def _as_arrays(episode: Any, info: EnvInfo) -> Transitions:
    teams = [[episode.agent_episodes[agent] for agent in team] for team in info.agents]
    obs, actions, rewards = (
        [np.stack([getattr(agent, getter)() for agent in team], axis=1) for team in teams]
        for getter in ("get_observations", "get_actions", "get_rewards")
    )
    infos = teams[0][0].get_infos()
    states = np.array([step["state"] for step in infos])
    last = np.arange(len(episode)) == len(episode) - 1
    return Transitions(
        state=states[:-1],
        new_state=states[1:],
        terminated=last & teams[0][0].is_terminated,
        done=last & episode.is_done,
        last=last,
        returns=np.array([step["returns"] for step in infos[1:]]),
        obs=[team[:-1] for team in obs],
        new_obs=[team[1:] for team in obs],
        counts=list(map(one_hot, actions, info.roster.num_actions)),
        new_crowd=[np.ones_like(a) for a in actions],
        ended=[(last & teams[0][0].is_terminated)[:, None].repeat(a.shape[1], 1) for a in actions],
        team_rewards=np.stack([r.mean(axis=1) for r in rewards], axis=1),
        rewards=rewards,
    )
