"""Critics whose stage games are payoff tables over counts, which the exact solver solves."""

from __future__ import annotations

import logging
import time
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from rllib_delac.critics.base import Critic, Targets
from rllib_delac.critics.solutions import (
    Concept,
    Selection,
    Solutions,
    best_response,
    nash,
    solve_masked,
)
from rllib_delac.data.transitions import CRITIC, States, Transitions
from rllib_delac.errors import TrainingError
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.stage_game import TableGames, stage_regret
from team_symmetric_envs.games.roster import Roster

logger = logging.getLogger(__name__)

MAX_STAGE_ENTRIES, MAX_TEAM_COUNTS = 10**7, 50_000
# Past this, a critic that outputs or enumerates whole tables would need gigabytes.
MAX_EXPLICIT_ENTRIES = 600_000


def no_table(spec: EnvSpec) -> str | None:
    """Why the env's stage games are no tables over counts, or None if they are."""
    if spec.traits.asymmetry:
        return (
            f"it assumes that only action counts matter, but the env fails the symmetry "
            f"check, since {spec.traits.asymmetry}"
        )
    roster = spec.roster
    if roster.table_entries() > MAX_STAGE_ENTRIES or max(roster.table_shape) > MAX_TEAM_COUNTS:
        return (
            f"its stage game is past the size limit of {MAX_STAGE_ENTRIES:,} payoffs and "
            f"{MAX_TEAM_COUNTS:,} count vectors a team"
        )
    return None


class PayoffCritic(Critic):
    """A subclass writes `fit` and `payoffs`. `batch` holds the latest steps."""

    SAVED: ClassVar[tuple[str, ...]] = ("selection",)
    READS: ClassVar[tuple[str, ...]] = ("steady_selection",)
    concept: Concept = staticmethod(nash)

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.stage: Roster = self.spec.roster  # The teams of its tables.
        self.selection, self._warned = Selection(), False
        if self.concept is nash and self.spec.whole and self.stage.num_teams == 1:
            self.concept = best_response

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        large = f"its stage game is past the size limit of {MAX_EXPLICIT_ENTRIES:,} payoffs"
        fits = spec.roster.table_entries() <= MAX_EXPLICIT_ENTRIES
        return no_table(spec) or (None if fits else large)

    @abstractmethod
    def payoffs(self, states: np.ndarray) -> np.ndarray:
        """Each team's value of each cell, in `states` (U, d). Shape (U, m, C_1, ..., C_m)."""

    def observe(self, batch: Transitions) -> None:
        self.batch, self.states = batch, batch.distinct_states()

    def stage_games(self) -> TableGames:
        return self.games_in(self.states)

    def solve(self, games: TableGames) -> list[Targets]:
        found = self.equilibria(games, self.states)
        solved = 1.0 * found.solved[:, None]
        return [Targets(obs, x, solved) for obs, x in zip(self.states.obs, found.strategies)]

    def regret(self, games: TableGames) -> float:
        return float(self.stage_regrets(games).mean(axis=0).max())

    def games_in(self, states: States, tables: np.ndarray | None = None) -> TableGames:
        """The stage game in each state, from `payoffs` unless its `tables` are given."""
        started = time.perf_counter()
        tables = np.asarray(self.payoffs(states.state), float) if tables is None else tables
        if tables.shape != (shape := (len(states), self.stage.num_teams, *self.stage.table_shape)):
            raise TrainingError(
                f"{type(self).__name__}.payoffs gave shape {tables.shape}, but these states and "
                f"teams need {shape}."
            )
        if not np.isfinite(tables).all():
            raise TrainingError(
                f"The critic's values became NaN or infinite after {self.learner.steps:,} steps. "
                "Check the env's state for NaN, or lower critic_lr."
            )
        allowed = [team.allowed(obs[:, :1]) for team, obs in zip(self.spec.teams, states.obs)]
        self.learner.metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        return TableGames(tables, self.stage.team_sizes, allowed)

    def attempt(self, games: TableGames, states: States) -> Solutions:
        """Solve the games, and leave no record."""
        shape, near = (self.stage.team_sizes, self.stage.num_actions), None
        if self.config.steady_selection:
            last = self.selection.latest(states.state, lambda: np.hstack(self._policy(states)))
            near = split(last, shape[1])
        allowed = np.hstack([team[:, 0] for team in games.allowed])
        if allowed.all():
            return self.concept(*shape, games.tables, near)
        return solve_masked(self.concept, *shape, games.tables, near, allowed)

    def equilibria(self, games: TableGames, states: States, played: bool = True) -> Solutions:
        """`attempt`, with metrics. Later answers stay near those that are `played`."""
        started, metrics = time.perf_counter(), self.learner.metrics
        found = self.attempt(games, states)
        switches = self.selection.record(states.state, found) if played else 0
        unsolved = len(states) - int(found.solved.sum())
        if unsolved and not self._warned:
            self._warned = True
            logger.warning(
                "%d stage games could not be solved after %d steps. Their targets are skipped, "
                "and the metric unsolved_stage_games counts all such games.",
                *(unsolved, self.learner.steps),
            )
        metrics.add((CRITIC, "equilibrium_switches"), switches)
        metrics.add((CRITIC, "unsolved_stage_games"), unsolved)
        metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        return found

    def stage_regrets(self, games: TableGames) -> np.ndarray:
        """The policy's one-step regret in each of the stage games. Shape (U, m)."""
        regrets = stage_regret(games, [x[:, None] for x in self._policy(self.states)])
        # One player of a smaller stage game carries the weight of several real ones.
        return regrets * games.team_sizes / self.spec.roster.team_sizes

    def _policy(self, states: States) -> list[np.ndarray]:
        teams = zip(self.learner.team_modules, states.obs)
        return [module.network().strategies(obs[:, 0]) for module, obs in teams]
