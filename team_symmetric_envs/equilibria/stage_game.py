"""A stage game is a function: given all strategies, what does one player earn from each action?

A team is R rows. A row is the players who see the same thing, and so share one strategy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from team_symmetric_envs.equilibria.payoffs import lone_payoffs
from team_symmetric_envs.games.counts import Floats


class StageGames(Protocol):
    """B one-shot games. Each list has one array per team."""

    @property
    def shares(self) -> Sequence[Floats]:
        """The share of the team's full size that is in each row. Shape (B, R)."""

    @property
    def allowed(self) -> Sequence[np.ndarray]:
        """The actions that each row may play. Shape (B, R, A)."""

    def payoffs(self, strategies: Sequence[Floats]) -> list[Floats]:
        """What one player's team gets if it plays each action, up to a constant in each row.

        Everyone else follows `strategies`. Both have shape (B, R, A).
        """


@dataclass(frozen=True)
class TableGames:
    """Stage games with one row a team, as tables (B, m, C_1, ..., C_m) of either kind of payoff."""

    tables: Floats
    team_sizes: Sequence[int]
    allowed: Sequence[np.ndarray]

    @property
    def shares(self) -> list[Floats]:
        return [np.ones((len(self.tables), 1))] * len(self.team_sizes)

    def payoffs(self, strategies: Sequence[Floats]) -> list[Floats]:
        profile, payoffs = [x[:, 0] for x in strategies], []
        for team, own in enumerate(self.tables.swapaxes(0, 1)):
            # Centring first keeps a large constant in the payoffs from rounding their differences.
            centred = own - (own.min() / 2 + own.max() / 2)
            payoffs.append(lone_payoffs(centred, self.team_sizes, profile, team)[:, None])
        return payoffs


def stage_regret(games: StageGames, strategies: Sequence[Floats]) -> Floats:
    """What a player gains by deviating, on average over its team's rows. Shape (B, m)."""
    regrets = []
    for x, payoffs, shares, allowed in zip(
        strategies, games.payoffs(strategies), games.shares, games.allowed
    ):
        best = np.where(allowed, payoffs, -np.inf).max(axis=2, keepdims=True)
        regrets.append((shares * (x * (best - payoffs)).sum(axis=2)).sum(axis=1))
    return np.stack(regrets, axis=1)


def table_regret(tables: Floats, team_sizes: Sequence[int], strategies: Sequence[Floats]) -> Floats:
    """`stage_regret` for tables with no masks, and strategies of shape (B, A_i)."""
    rows = [x[:, None] for x in strategies]
    allowed = [np.ones(x.shape, dtype=bool) for x in rows]
    return stage_regret(TableGames(tables, team_sizes, allowed), rows)
