"""A stochastic game given by a function, for teams too large for a table."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.jumps import ROUNDING, largest_jumps, merged
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import Game, StochasticTeamGame

MAX_PLAYERS = 1_000_000
MAX_SAMPLED_ACTIONS = 200
MAX_STATE_ACTIONS = 500_000


class SizeError(GameError):
    """A scenario is past a limit on sampling."""


class Outcomes(NamedTuple):
    """One step of B games whose state is a few integer variables, which move independently.

    Variable v takes one of the branches from `starts[v]` up to `starts[v + 1]`. A branch leads to
    a level within the variable's range, and a fraction rounds at random.
    """

    rewards: Floats  # (m, B): with own payoffs, each team's mean.
    probs: Floats  # (K, B)
    levels: Floats  # (K, B)
    starts: Ints
    own: Floats | None = None  # (m, B, A): what each action pays, where teammates' rewards differ.

    def for_deviator(self, teams: Ints | int, actions: Ints) -> Floats:
        """`rewards`, with a deviating player's own in place of its team's. `actions` is (B,)."""
        if self.own is None:
            return self.rewards
        rewards, games = self.rewards.copy(), np.arange(len(actions))
        rewards[teams, games] = self.own[teams, games, actions]
        return rewards

    def pooled(self, team_sizes: Sequence[int], how: str) -> Outcomes:
        """With each team's "mean" or "sum" paid to all its players."""
        scale = np.array(team_sizes)[:, None] if how == "sum" else 1
        return self._replace(rewards=scale * self.rewards, own=None)

    def by_variable(self, sizes: Sequence[int]) -> list[Floats]:
        """Each variable's probabilities over its next levels. Shapes (B, size)."""
        moves = []
        for size, (first, stop) in zip(sizes, pairwise(self.starts.tolist())):
            # Levels run down the first axis, which keeps NumPy's inner loops long.
            total, grid = np.zeros((size, self.levels.shape[1])), np.arange(float(size))[:, None]
            for prob, level in zip(self.probs[first:stop], self.levels[first:stop]):
                total += prob * np.maximum(1 - np.abs(grid - level), 0)
            moves.append(total.T)
        return moves


@dataclass(frozen=True)
class Rules:
    """`outcomes` takes states (B,) and each team's counts (B, A_i).

    `sizes` has each variable's number of levels. States number them in row-major order.
    """

    roster: Roster
    discount: float
    sizes: tuple[int, ...]
    outcomes: Callable[[Ints, Sequence[Ints]], Outcomes]
    smooth: bool = False  # If so, they are not searched for jumps. A critic's change as it learns.

    @property
    def num_states(self) -> int:
        return math.prod(self.sizes)

    @cached_property
    def jumps(self) -> Floats:
        """The largest that a search finds: in each team's reward, then in each next level."""
        if self.smooth:
            return np.zeros(self.roster.num_teams + len(self.sizes))
        return self._jumps_in(self._means)

    @cached_property
    def counted_actions(self) -> list[list[int]]:
        """For each team, the one action whose count sets every jump. Failing that, all of them."""

        def explains(team: int, action: int) -> bool:
            if not self.jumps.any():
                return False

            def rest(states: Ints, counts: Sequence[Ints]) -> Floats:
                alike = [merged(c, action) if i == team else c for i, c in enumerate(counts)]
                return self._means(states, counts) - self._means(states, alike)

            return bool((self._jumps_in(rest) <= ROUNDING * self.jumps)[self.jumps > 0].all())

        return [
            next(([a] for a in range(count) if explains(team, a)), list(range(count)))
            for team, count in enumerate(self.roster.num_actions)
        ]

    def _means(self, states: Ints, counts: Sequence[Ints]) -> Floats:
        found = self.outcomes(states, counts)
        levels = np.add.reduceat(found.probs * found.levels, found.starts[:-1])
        return np.vstack([found.rewards, levels]).T

    def _jumps_in(self, means: Callable[[Ints, Sequence[Ints]], Floats]) -> Floats:
        states = np.random.default_rng(0).permutation(self.num_states)

        def measure(line: int, counts: Sequence[Ints]) -> Floats:
            return means(np.full(len(counts[0]), states[line % len(states)]), counts)

        found = largest_jumps(self.roster.team_sizes, self.roster.num_actions, measure)
        return np.broadcast_to(found, self.roster.num_teams + len(self.sizes))

    def check_size(self) -> None:
        if excess := size_excess(self.roster, self.num_states):
            raise SizeError(f"The scenario is too large: {excess}. Use fewer.")

    def uniform_profile(self) -> tuple[Floats, ...]:
        return tuple(np.full((self.num_states, a), 1 / a) for a in self.roster.num_actions)


class RuledGame(ABC):
    """What the solver needs of a Scenario. Underscores keep clear of a subclass's own names."""

    @property
    @abstractmethod
    def _rules(self) -> Rules: ...

    @property
    @abstractmethod
    def _table(self) -> StochasticTeamGame | None:
        """The same game as a table, or None where that would be too large."""


def table_or_rules(game: object, caller: str) -> Game | Rules:
    """A game's table wherever it has one, and else its rules."""
    if isinstance(game, Game):
        return game
    if not isinstance(game, RuledGame):
        found = (
            f"the class {game.__name__}" if isinstance(game, type) else f"a {type(game).__name__}"
        )
        raise GameError(
            f"{caller} takes a TeamGame, a StochasticTeamGame or a Scenario, not {found}."
        )
    if (table := game._table) is not None:
        return table
    game._rules.check_size()
    return game._rules


def size_excess(roster: Roster, states: int) -> str | None:
    """The limit on sampling that a game of this size is past, if any."""
    actions = sum(roster.num_actions)
    for found, limit, what in (
        (max(roster.team_sizes), MAX_PLAYERS, "players a team"),
        (actions, MAX_SAMPLED_ACTIONS, "actions over all teams"),
        (actions * states, MAX_STATE_ACTIONS, "states times all teams' actions"),
    ):
        if found > limit:
            return f"with no table the size limit is {limit:,} {what}, and it has {found:,}"
    return None
