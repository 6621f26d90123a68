"""VMAS, stepped as the batch that it is."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.adapters.base import as_gymnasium
from team_symmetric_envs.envs.outside.copies import check_distinct
from team_symmetric_envs.envs.outside.observations import as_arrays, flatten
from team_symmetric_envs.envs.outside.teams import OWN, VmasTeams, is_vmas, with_teams
from team_symmetric_envs.envs.outside.view import episode_seed, team_spec
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Ints

logger = logging.getLogger(__name__)


class VmasVectorEnv(TeamVectorEnv):
    """All its worlds move in every step. One that moved unasked starts anew when next used."""

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        own = with_teams(make_env())
        super().__init__(make_env, spec, own.env.num_envs)
        self._env, self._pooling = own.env, own.pooling
        self._env.terminated_truncated, self._env.dict_spaces = True, False
        self._unasked = np.zeros(self.num_games, dtype=bool)
        self._rng, self._obs = np.random.default_rng(), list[np.ndarray]()
        self._together = False  # Whether each reset starts all worlds, as paired episodes need.

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return isinstance(env, VmasTeams) or is_vmas(env)

    @classmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        own = with_teams(env)
        names = [agent.name for agent in own.env.agents]
        sees, does = (
            dict(zip(names, map(as_gymnasium, x.values() if isinstance(x, Mapping) else x)))
            for x in (own.env.observation_space, own.env.action_space)
        )
        return [
            team_spec(name, agents, names, sees.__getitem__, does.__getitem__, masked=False)
            for name, agents in own.teams.items()
        ]

    @classmethod
    def with_teams(cls, env: Any, rewards: str | None) -> VmasTeams:
        return with_teams(env, rewards=rewards)

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        simulator = with_teams(env).env
        if simulator.max_steps is None:
            logger.warning("This VMAS env has no max_steps, so its episodes may never end.")
        return replace(super().declare(env), worlds=simulator.num_envs)

    @classmethod
    def with_copies_checked(cls, make_env: MakeEnv, spec: EnvSpec) -> EnvSpec:
        check_distinct(with_teams(make_env()), with_teams(make_env()))
        return spec

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        return spec.worlds

    @classmethod
    def for_play(cls, make_env: MakeEnv, spec: EnvSpec, alike: Any) -> TeamVectorEnv:
        env = cls(make_env, spec, spec.worlds)
        env._together = True
        return env

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        self._rng = rng
        self._env.seed(episode_seed(rng))
        if self._together or len(games) == self.num_games or not self._obs:
            self._read(self._env.reset())
        else:
            for game in games.tolist():
                self._env.reset_at(game, return_observations=False)
            self._read(*self._env.get_from_scenario(True, False, False, False))
        self._unasked[games] = False
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        actions: dict[int, np.ndarray] = {}
        for team, played in zip(self.spec.teams, counts):
            chosen = team.actions(team.indices(played))
            batch = np.zeros((self.num_games, *chosen.shape[1:]), chosen.dtype)
            batch[games] = chosen
            actions |= dict(zip(team.places, batch.swapaxes(0, 1)))
        observations, paid, *ends, _ = self._env.step([actions[k] for k in sorted(actions)])
        self._read(observations)
        self._unasked[:] = True
        self._unasked[games] = False
        paid = np.stack([x.numpy(force=True).ravel()[games] for x in paid], axis=1, dtype=float)
        own = [self._pooled(paid[:, team.places]) for team in self.spec.teams]
        means = np.stack([team.mean(axis=1) for team in own], axis=1)
        step = self.observe(games).with_outcome(means, *(x.numpy(force=True)[games] for x in ends))
        step.rewards = [x.repeat(team.rows_each, axis=1) for x, team in zip(own, self.spec.teams)]
        return step

    def observe(self, games: Ints) -> TimeStep:
        if len(stale := games[self._unasked[games]]):
            self.reset(stale, self._rng)
        obs = [team[games] for team in self._obs]
        agents = [np.ones(team.shape[:2], np.int8) for team in obs]
        return TimeStep(np.zeros((len(games), 0), np.float32), obs, agents)

    def _pooled(self, rewards: np.ndarray) -> np.ndarray:
        if self._pooling in (None, OWN):
            return rewards
        return getattr(rewards, str(self._pooling))(axis=1, keepdims=True).repeat(
            rewards.shape[1], 1
        )

    def _read(self, observations: Sequence[Any]) -> None:
        self._obs = []
        for team in self.spec.teams:
            seen = [flatten(team.observation, as_arrays(observations[k])) for k in team.places]
            if not np.isfinite(seen).all():
                raise GameError(
                    f"An observation of team {team.name!r} holds a NaN or infinite number. Every "
                    "number in it must be finite."
                )
            self._obs.append(team.as_rows(np.stack(seen, axis=1)))
