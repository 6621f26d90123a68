"""Expected payoffs by the paper's multinomial sum, in plain NumPy.

Tables here have a leading batch axis (states, or games), then (C_1, ..., C_m), then any others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from team_symmetric_envs.games.counts import Floats, count_probabilities, one_more


def own_count_means(
    table: Floats, team_sizes: Sequence[int], strategies: Sequence[Floats], team: int
) -> Floats:
    """Average over every other team's counts. Shape (B, C_1, ..., C_m, ...) -> (B, C_team, K)."""
    batch, kept = len(table), 1
    for other, (players, strategy) in enumerate(zip(team_sizes, strategies)):
        counts = math.comb(players + strategy.shape[-1] - 1, players)
        if other == team:
            kept = counts
        else:
            probs = count_probabilities(players, strategy)
            table = probs[:, None, None, :] @ table.reshape(batch, kept, counts, -1)
    return table.reshape(batch, kept, -1)


def deviation_means(
    table: Floats, team_sizes: Sequence[int], strategies: Sequence[Floats], team: int
) -> Floats:
    """The table's mean when one player of `team` plays each action. Shape (B, A_team, K)."""
    mates, strategy = team_sizes[team] - 1, strategies[team]
    by_count = own_count_means(table, team_sizes, strategies, team)
    joined = by_count[:, one_more(mates, strategy.shape[-1])]
    return np.einsum("bc,bcak->bak", count_probabilities(mates, strategy), joined)


def lone_payoffs(
    table: Floats, team_sizes: Sequence[int], strategies: Sequence[Floats], team: int
) -> Floats:
    """What one player gets from each action (B, A_team), by its team's shared or own payoffs."""
    means = deviation_means(table, team_sizes, strategies, team)
    return means[..., 0] if means.shape[2] == 1 else means.diagonal(axis1=1, axis2=2).copy()
