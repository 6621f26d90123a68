"""Our scenarios with own states: by counts for training, and agent by agent for play."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.view import TeamView
from team_symmetric_envs.envs.own_states.env import OwnStateEnv
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec, Traits
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import MakeEnv, TeamVectorEnv, playable_games
from team_symmetric_envs.envs.vector.pettingzoo import PettingZooVectorEnv
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Moves


class OwnStateVectorEnv(TeamVectorEnv):
    """A team has a row for each own state, and `flows` says where each row's agents went."""

    def __init__(self, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> None:
        super().__init__(make_env, spec, num_games)
        self._env = make_env()
        self._rules = self._env.scenario
        self.staggered_over = min(self._env.max_cycles, self._rules.horizon or num_games)
        self.cycles = np.zeros(num_games, dtype=np.int64)
        # The agents in each own state, of all teams side by side.
        self.spreads = np.zeros((num_games, sum(spec.own_states)), dtype=np.int64)

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return type(env) is OwnStateEnv and env.is_unchanged()

    @classmethod
    def teams(cls, env: Any) -> Sequence[TeamSpec]:
        teams = zip(TeamView(env).teams, env.scenario.roster.action_names, env.scenario.num_states)
        return [replace(t, masked=False, action_names=names, own_states=x) for t, names, x in teams]

    @classmethod
    def declare(cls, env: Any) -> EnvSpec:
        rules = env.scenario
        spec = replace(
            super().declare(env),
            discount=rules.discount,
            traits=Traits(shared_observations=False, asymmetry="its agents have their own states"),
            horizon=rules.horizon if env.max_cycles >= (rules.horizon or 0) else None,
        )
        return spec.paying_own() if rules._own_payoffs else spec

    @classmethod
    def training_games(cls, spec: EnvSpec, wanted: int, batch: int) -> int:
        if spec.by_counts:
            return min(wanted, batch)
        return PettingZooVectorEnv.training_games(spec, wanted, batch)

    @classmethod
    def for_training(cls, make_env: MakeEnv, spec: EnvSpec, num_games: int) -> TeamVectorEnv:
        return (cls if spec.by_counts else PettingZooVectorEnv)(make_env, spec, num_games)

    @classmethod
    def for_play(
        cls, make_env: MakeEnv, spec: EnvSpec, alike: Callable[[int, np.ndarray], bool]
    ) -> TeamVectorEnv:
        return _SingleAgents(make_env, spec, playable_games(spec.step_bytes))

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        self.spreads[games], self.cycles[games] = np.hstack(self._rules.reset(len(games), rng)), 0
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        rewards, moves = self._outcomes(games, counts)
        noisy = self._env._noisy(rewards, rng)
        flows = [move.flows(played, rng) for move, played in zip(moves, counts)]
        self.spreads[games] = np.hstack([team.sum(axis=(1, 2)) for team in flows])
        step = replace(self._finish_step(games, noisy), flows=flows)
        if not self._rules._own_payoffs:
            return step
        paid = zip(_by_cell(moves, rewards, noisy), counts)
        return step.with_own_rewards([x.reshape(played.shape) for x, played in paid], counts)

    def observe(self, games: Ints) -> TimeStep:
        spreads = self._by_team(games)
        own = [np.tile(np.arange(states), (len(games), 1)) for states in self.spec.own_states]
        return self._shown(games, own, spreads)

    def get_state(self) -> dict[str, np.ndarray]:
        return {"spreads": self.spreads.copy(), "cycles": self.cycles.copy()}

    def close(self) -> None:
        self._env.close()

    def _by_team(self, games: Ints) -> list[Ints]:
        return np.split(self.spreads[games], np.cumsum(self.spec.own_states)[:-1], axis=1)

    def _outcomes(self, games: Ints, counts: Sequence[Ints]) -> tuple[Floats, list[Moves]]:
        return self._rules.outcomes(self.cycles[games] * bool(self._rules.horizon), counts)

    def _finish_step(self, games: Ints, rewards: Floats) -> TimeStep:
        self.cycles[games] = cycles = self.cycles[games] + 1
        ends = cycles == (self._rules.horizon or 0), cycles >= self._env.max_cycles
        return self.observe(games).with_outcome(rewards, *ends)

    def _shown(self, games: Ints, own: Sequence[Ints], agents: list[np.ndarray]) -> TimeStep:
        """For rows that are in the states `own` (B, R)."""
        state, obs = self._rules._global_state(self.cycles[games], self._by_team(games)), []
        for team, rows in enumerate(own):
            flat = self._rules.observations(team, rows.ravel(), state.repeat(rows.shape[1], axis=0))
            obs.append(flat.reshape(*rows.shape, -1))
        return TimeStep(state, obs, agents)


class _SingleAgents(OwnStateVectorEnv):
    """Each agent is a row. Games are reset together, and all last equally long."""

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        teams = zip(self.spec.roster.team_sizes, self._rules.initial)
        self._place(games, [rng.choice(len(x), (len(games), size), p=x) for size, x in teams])
        self.cycles[games] = 0
        return self.observe(games)

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        shapes = zip(self.spec.own_states, self.spec.roster.num_actions)
        cells = [own * c.shape[2] + c.argmax(axis=2) for own, c in zip(self._own, counts)]
        totals = [_histogram(c, x * a).reshape(-1, x, a) for c, (x, a) in zip(cells, shapes)]
        rewards, moves = self._outcomes(games, totals)
        each = np.arange(len(games))[:, None]
        own = [m.targets[each, c, draw(m.probs[each, c], rng)] for m, c in zip(moves, cells)]
        self._place(games, own)
        step = self._finish_step(games, noisy := self._env._noisy(rewards, rng))
        if self._rules._own_payoffs:
            step.rewards = [x[each, c] for x, c in zip(_by_cell(moves, rewards, noisy), cells)]
        return step

    def observe(self, games: Ints) -> TimeStep:
        return self._shown(games, self._own, [np.ones(own.shape, np.int8) for own in self._own])

    def _place(self, games: Ints, own: list[Ints]) -> None:
        self._own = own
        self.spreads[games] = np.hstack(list(map(_histogram, own, self.spec.own_states)))


def _by_cell(moves: Sequence[Moves], rewards: Floats, noisy: Floats) -> list[Floats]:
    """What an agent in each cell is paid (B, X * A), with its team's noise."""
    return [
        np.broadcast_to((mean if move.paid is None else move.paid) + noise, move.probs.shape[:2])
        for move, mean, noise in zip(moves, rewards.T[..., None], (noisy - rewards).T[..., None])
    ]


def _histogram(values: Ints, kinds: int) -> Ints:
    """How many of each row's `values` (B, n) are of each kind. Shape (B, kinds)."""
    slots = values + kinds * np.arange(len(values))[:, None]
    return np.bincount(slots.ravel(), minlength=kinds * len(values)).reshape(-1, kinds)
