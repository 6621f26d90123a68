"""Our games and scenarios, whose agents all see the state. Their `Dynamics` step by counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.view import TeamView
from team_symmetric_envs.envs.parallel import TeamEnv
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv, playable_games
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.payoffs import team_mean

# In play, a larger team is two rows: the agent who may deviate, and all the others.
MAX_SINGLE_ROWS = 8


class DynamicsVectorEnv(TeamVectorEnv):
    """Each team is one row."""

    observation_table: np.ndarray

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        super().__init__(make_env, spec, num_games)
        self._env = make_env()
        self.observation_table = self._env.dynamics.observations
        self.states, self.cycles = np.zeros((2, num_games), dtype=np.int64)
        self._rows = [np.array([[team.size]]) for team in spec.teams]  # The agents in each.

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return type(env) is TeamEnv and env.is_unchanged()

    @classmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        teams = zip(TeamView(env).teams, env.dynamics.roster.action_names)
        return [replace(team, masked=False, action_names=names) for team, names in teams]

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        dynamics = env.dynamics
        spec = replace(
            super().declare(env),
            discount=dynamics.discount,
            by_counts=True,
            tabulated=dynamics.tabulated and vars(env).get("game", True) is not None,
            one_step=env.max_cycles == 1 or dynamics.one_shot,
            levels=env.scenario._rules.sizes if env.scenario else (),
        )
        return spec.paying_own() if dynamics._own_payoffs else spec

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        return batch if spec.one_step else wanted

    @classmethod
    def for_play(
        cls, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> TeamVectorEnv:
        return _PairedDynamics(make_env, spec, alike)

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        self.states[games], self.cycles[games] = self._env.dynamics.reset(len(games), rng), 0
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        rewards, terminated = self._advance(games, counts, rng)
        self.cycles[games] = cycles = self.cycles[games] + 1
        step, ends = self.observe(games), (terminated, cycles >= self._env.max_cycles)
        if rewards.ndim == 2:
            return step.with_outcome(rewards, *ends)
        paid = [rewards[:, None, team, : own.shape[2]] for team, own in enumerate(counts)]
        means = np.hstack(
            [team_mean(x, c.sum(axis=1, keepdims=True)) for x, c in zip(paid, counts)]
        )
        return step.with_outcome(means, *ends).with_own_rewards(paid, counts)

    def observe(self, games: Ints) -> TimeStep:
        states = self.states[games]
        state = self.observation_table.take(states, axis=0)
        row = state[:, None]
        obs = [row.repeat(rows.size, axis=1) if rows.size > 1 else row for rows in self._rows]
        return TimeStep(state, obs, [rows.repeat(len(games), 0) for rows in self._rows], states)

    def get_state(self) -> dict[str, np.ndarray]:
        return {"states": self.states.copy(), "cycles": self.cycles.copy()}

    def close(self) -> None:
        self._env.close()

    def _advance(
        self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        """Move these games on. Gives their rewards, and whether each has ended."""
        totals = [team[:, 0] for team in counts]
        rewards, self.states[games], ended = self._env.step_batch(self.states[games], totals, rng)
        return rewards, ended


class _PairedDynamics(DynamicsVectorEnv):
    """Games are reset together. Finished ones are stepped too, to keep the others' draws."""

    def __init__(
        self, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> None:
        super().__init__(make_env, spec, playable_games(spec.step_bytes))
        for team, size in enumerate(spec.roster.team_sizes):
            merged = size > MAX_SINGLE_ROWS and alike(team, self.observation_table)
            self._rows[team] = np.array([[1, size - 1] if merged else [1] * size])
        widest = max(rows.size for rows in self._rows)
        self.num_games = playable_games(spec.step_bytes * -(-widest // MAX_SINGLE_ROWS))

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        self._counts = [np.zeros((len(games), a), np.int64) for a in self.spec.roster.num_actions]
        return super().reset(games, rng)

    def _advance(
        self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator
    ) -> tuple[Floats, np.ndarray]:
        for latest, team in zip(self._counts, counts):
            latest[games] = team.sum(axis=1)
        every = np.arange(len(self._counts[0]))
        rewards, ended = super()._advance(every, [team[:, None] for team in self._counts], rng)
        return rewards[games], ended[games]
