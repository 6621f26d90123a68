"""The critic for own rewards where teammates all see the state. Its stage games are over counts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.critics.annealing import geometric
from rllib_delac.critics.base import REPLAY_SETTINGS, Critic, Targets
from rllib_delac.critics.own.inputs import sees_alike
from rllib_delac.critics.own.known_states import KnownStates
from rllib_delac.critics.own.values import OwnValues, module_spec, no_own_values
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.rllib.settings import OWN_VIEWS, batch_of
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.equilibria.engine import attempt_batch, split
from team_symmetric_envs.equilibria.payoffs import lone_payoffs
from team_symmetric_envs.equilibria.sampled.draws import Points
from team_symmetric_envs.equilibria.sampled.extragradient import extragradient_step
from team_symmetric_envs.equilibria.sampled.problems import deviations
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Floats, Ints, cell_counts
from team_symmetric_envs.games.payoffs import filled
from team_symmetric_envs.games.rules import Outcomes, Rules

MAX_CELLS = 4096  # A smaller stage game is solved exactly, and a larger one from draws.
GAMES, STEPS = 2**14, 2  # An update asks the critic about this many games at once.
DRAWS, MORE_DRAWS = 32, 256  # For each action. Few states can afford more.
AVERAGING = 0.5, 0.1  # The weight of the newest iterate, at the schedule's start and end.


class Games(NamedTuple):
    states: Ints  # Of the known ones.
    tables: Floats | None  # (U, m, C_1, ..., C_m, A), if they are small.


class OwnCountsCritic(Critic):
    SAVED, READS, ACTOR_DELAY = ("values", "known"), REPLAY_SETTINGS, 3
    DEFAULTS = {
        **OWN_VIEWS,
        "critic_lr": 5e-3,
        "train_batch_size": batch_of(256),
        "minibatch_size": 512,
        "num_epochs": 8,
        "replay_capacity": 50_000,
        "activation": "silu",
    }
    module_spec = staticmethod(module_spec)

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.values, self.known, roster = OwnValues(self), KnownStates(self.spec), self.spec.roster
        self._exact = roster.num_cells <= MAX_CELLS and not any(t.masked for t in self.spec.teams)
        self._rules = Rules(roster, 0.0, (1,), self._outcomes)
        points = partial(Points, roster.num_actions, rng=np.random.default_rng(0))
        self._points, self._more_points = points(DRAWS), points(MORE_DRAWS)

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        differ = "teammates must always be there and all see the state"
        return no_own_values(spec, config) or (None if sees_alike(spec) else differ)

    def observe(self, batch: Transitions) -> None:
        self.values.observe(batch)
        self.known.add([obs[:, 0] for obs in batch.obs], self._policy)

    def fit(self) -> None:
        for _ in range(self.config.num_epochs):
            self.values.fit()

    def stage_games(self) -> Games:
        roster = self.spec.roster
        if not self._exact:
            return Games(self.known.next_turn(GAMES // DRAWS // sum(roster.num_actions)), None)
        states, cells = self.known.next_turn(GAMES // roster.num_cells), np.arange(roster.num_cells)
        counts = cell_counts(np.tile(cells, len(states)), roster.team_sizes, roster.num_actions)
        own = self._own_payoffs(states.repeat(len(cells)), counts)
        tables = own.reshape(len(own), len(states), *roster.table_shape, -1).swapaxes(0, 1)
        return Games(states, tables)

    def solve(self, games: Games) -> list[Targets]:
        known, states = self.known, games.states
        if games.tables is None:
            for _ in range(STEPS):
                self._extragradient(states)
        else:
            near = self._teams(known.strategies[states])
            sizes, actions = self.spec.shape
            found, solved = attempt_batch(sizes, actions, games.tables, near)
            known.strategies[states[solved]] = np.hstack(found.strategies)[solved]
            self.learner.metrics.add((CRITIC, "unsolved_stage_games"), int((~solved).sum()))
        play = known.strategies[states]
        earned = self._teams(play * self._payoffs(games, play, self._seed()))
        for team, own in enumerate(earned):
            self.values.learn_values(team, self._views(team, states), own.sum(axis=1))
        teams, met = zip(known.obs, self._teams(known.strategies)), 1.0 * (known.turns > 0)
        return [Targets(obs[:, None], x.copy(), met[:, None]) for obs, x in teams]

    def regret(self, games: Games) -> float:
        obs = [own[games.states] for own in self.known.obs]
        paid = self._teams(self._payoffs(games, play := self._policy(obs), 0))
        teams = zip(paid, self._teams(play), self._allowed(games.states), self.values.deviations)
        return max(
            float(unit * (np.where(ok, u, -np.inf).max(axis=1) - (u * x).sum(axis=1)).mean())
            for u, x, ok, unit in teams
        )

    def _extragradient(self, states: Ints) -> None:
        known, allowed, seed = self.known, self._allowed(states), self._seed()

        def gains(profile: Floats) -> Floats:
            return self._payoffs(Games(states, None), profile, seed)

        def projected(points: Floats) -> Floats:
            return np.hstack(list(map(project, self._teams(points), allowed)))

        x, steps = known.iterates[states], known.steps[states]
        x, known.steps[states] = extragradient_step(projected, x, steps, gains(x), gains)
        rate = geometric(AVERAGING, self.progress)
        known.iterates[states] = x
        known.strategies[states] += rate * (x - known.strategies[states])

    def _payoffs(self, games: Games, profile: Floats, seed: int) -> Floats:
        """What one player gets from each action. Both have the teams side by side, (U, N)."""
        if games.tables is None:
            points = self._more_points if profile.size * MORE_DRAWS <= GAMES else self._points
            sample = deviations(self._rules, profile, points, seed, states=games.states)
            return sample.rewards[:, np.arange(len(sample.owner)), sample.owner]
        teams, sizes = enumerate(games.tables.swapaxes(0, 1)), self.spec.roster.team_sizes
        return np.hstack([lone_payoffs(own, sizes, self._teams(profile), i) for i, own in teams])

    def _outcomes(self, states: Ints, counts: Sequence[Ints]) -> Outcomes:
        """A stage game is over after one step. Only the deviator's own payoff is read."""
        own, certain = self._own_payoffs(states, counts), np.ones((1, len(states)))
        return Outcomes(own[..., 0], certain, 0 * certain, np.arange(2), own)

    def _own_payoffs(self, states: Ints, counts: Sequence[Ints]) -> Floats:
        """Shape (m, B, A)."""
        values, payoffs = self.values, []
        for team, own in enumerate(counts):
            inputs = values.inputs.with_counts(team, self._views(team, states), counts, own)
            payoffs.append(filled(values.q_values(team, inputs), own, max(self.spec.shape[1])))
        return np.array(payoffs, float)

    def _views(self, team: int, states: Ints) -> np.ndarray:
        return self.values.inputs.views(team, obs := self.known.obs[team][states], obs)

    def _allowed(self, states: Ints) -> list[np.ndarray]:
        return [team.allowed(obs[states]) for team, obs in zip(self.spec.teams, self.known.obs)]

    def _policy(self, obs: Sequence[np.ndarray]) -> Floats:
        teams = zip(self.learner.team_modules, obs)
        return np.hstack([module.network().strategies(seen) for module, seen in teams], dtype=float)

    def _teams(self, profile: Floats) -> tuple[Floats, ...]:
        return split(profile, self.spec.roster.num_actions)

    def _seed(self) -> int:
        return int(self.rng.integers(2**63))
