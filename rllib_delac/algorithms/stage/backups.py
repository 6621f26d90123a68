"""The critic's bootstrapped targets, as pure functions of arrays."""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from rllib_delac.sampling.experience import Experience
from team_symmetric_envs.games.counts import cell_counts
from team_symmetric_envs.games.roster import Roster

# Pooling works on dense (situations, cells) arrays, and is skipped where those would be large.
MAX_POOLED_ENTRIES = 100_000
MAX_POOLED_SHARES = 8


class CellTargets(NamedTuple):
    origin: np.ndarray  # (K,)
    cell: np.ndarray  # (K,)
    targets: np.ndarray  # (K, m)
    visits: np.ndarray  # (K,)


def cell_targets(
    experience: Experience,
    v_t: np.ndarray,
    known: np.ndarray,
    discount: float,
    pool_over: Roster | None = None,
) -> CellTargets:
    """The mean of r + discount * v in each (situation, cell) that has been visited.

    `v_t` (U, m) holds each situation's value. Steps into one whose value is not `known` are
    skipped. With `pool_over`, the noisy second term is pooled across each situation's cells.
    """
    origin, cell, successor = experience.origin, experience.cell, experience.successor
    starts = np.append(True, (origin[1:] != origin[:-1]) | (cell[1:] != cell[:-1]))
    first, group = np.flatnonzero(starts), starts.cumsum() - 1
    # Successor -1, the end of the game, reads the entries appended here.
    usable = np.append(known, True)[successor]
    row_visits = experience.visits * usable
    visits = np.bincount(group, row_visits)

    def means(totals: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(group, team) for team in totals]) / np.maximum(visits, 1)

    targets = means(experience.rewards.T * usable)
    if discount > 0:
        ahead = np.vstack([discount * v_t * known[:, None], np.zeros(v_t.shape[1])]).T
        rows = ahead.take(successor, axis=1)
        future = means(rows * row_visits)
        if pool_over is not None and _poolable(pool_over, len(v_t)):
            squares = means((rows - future.take(group, axis=1)) ** 2 * row_visits) * visits
            where, shape = (origin[first], cell[first]), (len(v_t), pool_over.num_cells)
            dense = np.zeros((1 + 2 * len(future), *shape))
            dense[:, *where] = np.vstack([visits, future, squares])
            trend = _quadratics(pool_over.team_sizes, pool_over.num_actions)
            futures, spreads = np.split(dense[1:], 2)
            future = pooled(dense[0], futures, spreads, trend)[:, *where]
        targets += future
    return CellTargets(origin[first], cell[first], targets.T, visits)


def pooled(
    visits: np.ndarray, means: np.ndarray, squares: np.ndarray, trend: np.ndarray
) -> np.ndarray:
    """Shrink each cell's mean toward a trend over its situation's cells, as far as noise explains.

    `visits` is (U, C). `means` and `squares`, the summed squared deviations within each cell, are
    (m, U, C). `trend` (C, F) holds regression features. This is a random-effects estimate: where
    cells truly differ from the trend, or are well sampled, their means stay as they are.
    """
    cells, features = (visits > 0).sum(axis=1), trend.shape[1]
    products = (trend[:, :, None] * trend[:, None, :]).reshape(len(trend), -1)
    inverse = np.linalg.inv(
        (visits @ products).reshape(-1, features, features) + 1e-6 * np.eye(features)
    )
    centre = (visits * means).sum(axis=2, keepdims=True) / np.maximum(visits.sum(axis=1), 1)[
        :, None
    ]
    slopes = np.einsum("ufg,mug->muf", inverse, (visits * (means - centre)) @ trend)
    residuals = means - centre - slopes @ trend.T
    leverage = visits * (inverse.reshape(len(visits), -1) @ products.T)
    noise = squares.sum(axis=2) / np.maximum(visits.sum(axis=1) - cells, 1)
    excess = (visits * residuals**2).sum(axis=2) - noise * (cells - leverage.sum(axis=1))
    real = np.maximum(excess, 0) / np.maximum((visits * (1 - leverage)).sum(axis=1), 1e-9)
    shrink = noise[..., None] / np.maximum(noise[..., None] + visits * real[..., None], 1e-300)
    return means - shrink * residuals


def _poolable(roster: Roster, situations: int) -> bool:
    shares = sum(roster.num_actions) - roster.num_teams
    return situations * roster.num_cells <= MAX_POOLED_ENTRIES and shares <= MAX_POOLED_SHARES


@lru_cache(maxsize=4)
def _quadratics(team_sizes: tuple[int, ...], num_actions: tuple[int, ...]) -> np.ndarray:
    """Every product of up to two action shares, at each cell. Shape (C, F)."""
    cells = np.arange(Roster(team_sizes, num_actions).num_cells)
    counts = cell_counts(cells, team_sizes, num_actions)
    shares = [np.ones(len(cells)), *(s for c, n in zip(counts, team_sizes) for s in c.T[1:] / n)]
    return np.stack([a * b for a, b in combinations_with_replacement(shares, 2)], axis=1)
