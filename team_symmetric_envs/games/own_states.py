"""Rules over counts by own state and action, as the regret measures and the sampler see them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.pivots import Thresholds, find_thresholds
from team_symmetric_envs.games.roster import Roster

# From the time, the agents in each own state (B, X_i), and the states that are asked about
# (B, X_i), to each team's strategies (B, X_i, A_i).
Play = Callable[[int, Sequence[Ints], Sequence[NDArray[np.bool_]]], list[Floats]]


class Moves(NamedTuple):
    """An agent in cell c, a numbered (state, action), goes to `targets[b, c, k]` by `probs`."""

    probs: Floats  # (B, X * A, K)
    targets: Ints
    states: int
    paid: Floats | None = None  # (B, X * A): its own reward, if teammates do not share one.

    def of(self, cells: Ints) -> Floats:
        """Where one agent of each game goes from these cells (B,). Shape (B, X)."""
        games = np.arange(len(cells))
        return self._gather(self.probs[games, cells], self.targets[games, cells])

    def dense(self, some: slice) -> Floats:
        """Where an agent goes from each cell, in some of the games. Shape (B, X * A, X)."""
        games, cells, branches = (probs := self.probs[some]).shape
        going = self._gather(probs.reshape(-1, branches), self.targets[some])
        return going.reshape(games, cells, -1)

    def expected(self, counts: Ints) -> Floats:
        """How many of the agents in each cell (B, X * A) reach each state. Shape (B, X)."""
        return self._gather(counts[..., None] * self.probs, self.targets)

    def draw(self, counts: Ints, rng: np.random.Generator) -> Ints:
        """A draw of the same, at a cost that does not grow with the counts."""
        return self._gather(rng.multinomial(counts, self.probs), self.targets).astype(np.int64)

    def flows(self, counts: Ints, rng: np.random.Generator) -> NDArray[np.int32]:
        """A draw of how many of `counts` (B, X, A) go to each state. Shape (B, X, A, X)."""
        moved = rng.multinomial(counts.reshape(len(counts), -1), self.probs)
        totals = self._gather(moved.reshape(counts.size, -1), self.targets)
        return totals.astype(np.int32).reshape(*counts.shape, -1)

    def _gather(self, amounts: np.ndarray, targets: Ints) -> Floats:
        games = len(amounts)
        slots = targets.reshape(games, -1) + self.states * np.arange(games)[:, None]
        totals = np.bincount(slots.ravel(), amounts.ravel(), games * self.states)
        return totals.reshape(games, -1).astype(np.float64, copy=False)


class OwnStateRules(ABC):
    roster: Roster
    num_states: tuple[int, ...]
    initial: list[Floats]  # (X_i,): each agent starts by itself.
    horizon: int | None
    discount: float
    _own_payoffs = False  # Whether some team's reward depends on the agent's own state and action.

    @abstractmethod
    def states(self) -> Sequence[Sequence[str]]:
        """The names of each team's own states."""

    @abstractmethod
    def outcomes(self, time: Ints, counts: Sequence[Ints]) -> tuple[Floats, list[Moves]]:
        """From the time (B,) and counts (B, X_i, A_i): rewards (B, m), and each team's moves.

        Where a team's agents have their own rewards, it gets their mean.
        """

    @cached_property
    def _thresholds(self) -> Thresholds:
        shapes = list(zip(self.num_states, self.roster.num_actions))
        return find_thresholds(self.roster.team_sizes, shapes, self.horizon or 1, self._means)

    def _means(self, time: Ints, counts: Sequence[Ints]) -> Floats:
        """Each team's reward, then one number for each team that shows where it goes (B, 2m)."""
        rewards, moves = self.outcomes(time, counts)
        # No two states have the same mark, and no two pairs of them the same sum.
        marks = (np.cos(np.arange(x) + 1) for x in self.num_states)
        going = (m.expected(c.reshape(len(c), -1)) @ x for m, c, x in zip(moves, counts, marks))
        return np.column_stack([rewards, *going])

    def reset(self, games: int, rng: np.random.Generator) -> list[Ints]:
        """The agents in each own state at the start. Shape (B, X_i)."""
        return [rng.multinomial(n, x, games) for n, x in zip(self.roster.team_sizes, self.initial)]

    def step(
        self, time: Ints, counts: Sequence[Ints], rng: np.random.Generator
    ) -> tuple[Floats, list[Ints]]:
        """Rewards (B, m), and the agents in each own state afterwards (B, X_i)."""
        rewards, moves = self.outcomes(time, counts)
        return rewards, [m.draw(c.reshape(len(c), -1), rng) for m, c in zip(moves, counts)]

    def times(self, neglected: float) -> list[int]:
        """The time at each step that matters. An endless game's is always 0."""
        if self.horizon:
            return list(range(self.horizon))
        return [0] * math.ceil(math.log(neglected) / math.log(max(self.discount, neglected)))
