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
from team_symmetric_envs.games.jumps import ROUNDING, largest_jumps, merged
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


class Counted(NamedTuple):
    """How many of a team play each of `actions`: in each of `states`, or else in all together."""

    actions: list[int]
    states: tuple[int, ...] = ()

    def merged(self, counts: Ints) -> Ints:
        """Counts (B, X, A) with the same such numbers, and all other agents in one cell."""
        together, totals, action = np.zeros_like(counts), counts.sum(axis=1), self.actions[0]
        if self.states:
            together[:, self.states, action] = counts[:, self.states, action]
            together[:, 0, action - 1] += (counts - together).sum(axis=(1, 2))
        else:
            together[:, 0] = merged(totals, action) if len(self.actions) == 1 else totals
        return together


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
    def _reward_jumps(self) -> Floats:
        """The largest that a search finds in each team's reward. Shape (m,)."""
        return self._jumps_in(lambda time, counts: self.outcomes(time, counts)[0])

    @cached_property
    def _counted(self) -> list[Counted]:
        """For each team, the simplest counts that set every jump in rewards. Empty if none do."""
        largest = self._reward_jumps.max()

        def explains(team: int, counted: Counted) -> bool:
            def rest(time: Ints, counts: Sequence[Ints]) -> Floats:
                alike = [counted.merged(c) if i == team else c for i, c in enumerate(counts)]
                return self.outcomes(time, counts)[0] - self.outcomes(time, alike)[0]

            return bool(self._jumps_in(rest).max() <= ROUNDING * largest)

        def simplest(team: int) -> Counted | None:
            actions, states = range(self.roster.num_actions[team]), range(self.num_states[team])
            kinds = [*(Counted([a]) for a in actions), Counted(list(actions))]
            places = [*((x,) for x in states), tuple(states)] if len(actions) > 1 else []
            kinds += [Counted([a], own) for own in places for a in actions]
            return next((kind for kind in kinds if explains(team, kind)), None)

        found = [*filter(None, map(simplest, range(self.roster.num_teams)))] if largest else []
        return found if len(found) == self.roster.num_teams else []

    def _jumps_in(self, paid: Callable[[Ints, Sequence[Ints]], Floats]) -> Floats:
        shapes = list(zip(self.num_states, self.roster.num_actions))
        times = np.arange(self.horizon or 1)[::-1]

        def measure(line: int, counts: Sequence[Ints]) -> Floats:
            time = np.full(len(counts[0]), times[line % len(times)])
            return paid(time, [c.reshape(-1, *x) for c, x in zip(counts, shapes)])

        found = largest_jumps(self.roster.team_sizes, [x * a for x, a in shapes], measure)
        return np.broadcast_to(found, len(shapes))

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
