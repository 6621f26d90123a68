"""Sampling through RLlib's own MultiAgentEnvRunner, and turning its episodes into arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.exploration import Exploration, stream
from rllib_delac.sampling.outside_steps import as_transitions, by_team
from rllib_delac.sampling.transitions import Transitions, concatenate
from team_symmetric_envs.envs.dynamics import draw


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
        for episode in episodes:
            for team, module in enumerate(self._info.module_ids):
                keys = [(episode.id_, agent, module) for agent in self._info.agents[team]]
                if keys[0] not in batch.get(Columns.ACTIONS, {}):
                    continue
                logs = np.array([[batch[Columns.ACTION_DIST_INPUTS][key][0] for key in keys]])
                seen = np.array([[episode.agent_episodes[k[1]].get_observations(-1) for k in keys]])
                if team in opponents:
                    first = episode.agent_episodes[self._info.agents[0][0]]
                    chances = opponents[team](
                        seen, first.get_infos(-1)["sight"].present[team][None]
                    )
                else:
                    own = exploration.of_team(team in self._info.frozen)
                    chances = own.behaviour(np.exp(logs), self._info.masks(team, seen), rng, seen)
                for key, action in zip(keys, draw(chances, rng)[0]):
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
    batch = concatenate([_as_arrays(episode, runner.config.env_info) for episode in episodes])
    lengths = [episode.env_t for episode in episodes if episode.is_done]
    return batch, np.column_stack([batch.returns[batch.done], lengths])


def _as_arrays(episode: Any, info: EnvInfo) -> Transitions:
    teams = [[episode.agent_episodes[agent] for agent in team] for team in info.agents]
    obs, actions = (
        [np.stack([getattr(agent, getter)() for agent in team], axis=1) for team in teams]
        for getter in ("get_observations", "get_actions")
    )
    infos = teams[0][0].get_infos()
    before, steps = [at["sight"] for at in infos[:-1]], [at["step"] for at in infos[1:]]
    seen, present = [team[:-1] for team in obs], by_team(sight.present for sight in before)
    batch = as_transitions(info, before, seen, present, actions, steps, [team[1:] for team in obs])
    batch.last = np.arange(len(episode)) == len(episode) - 1
    batch.returns = np.array([at["returns"] for at in infos[1:]])
    return batch
