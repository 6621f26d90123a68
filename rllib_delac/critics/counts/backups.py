"""The critic's bootstrapped targets, as pure functions of arrays."""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from rllib_delac.critics.counts.replay import Experience
from team_symmetric_envs.games.counts import cell_counts
from team_symmetric_envs.games.roster import Roster

# Pooling works on dense (states, cells) arrays, and is skipped where those would be large.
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
    """The mean of r + discount * v in each (state, cell) that has been visited.

    `v_t` (U, m) holds each state's value. Steps into one whose value is not `known` are
    skipped. With `pool_over`, the noisy second term is pooled across each state's cells.
    """
    cells = _Cells(experience, known)
    targets = cells.mean(experience.rewards.T * cells.usable)
    if discount > 0:
        ahead = _values_ahead(experience.successor, discount * v_t * known[:, None])
        future = cells.mean(ahead * cells.row_visits)
        if pool_over is not None and _poolable(pool_over, len(v_t)):
            future = _pool_cells(cells, ahead, future, pool_over, len(v_t))
        targets += future
    return CellTargets(cells.origin, cells.cell, targets.T, cells.visits)


class _Cells:
    """The R rows of an Experience, grouped into the K (state, cell) pairs that they left."""

    def __init__(self, experience: Experience, known: np.ndarray) -> None:
        origin, cell = experience.origin, experience.cell
        starts = np.append(True, (origin[1:] != origin[:-1]) | (cell[1:] != cell[:-1]))
        self.origin, self.cell, self.of_row = origin[starts], cell[starts], starts.cumsum() - 1
        # Successor -1, the end of the game, reads the entry appended here.
        self.usable = np.append(known, True)[experience.successor]
        self.row_visits = experience.visits * self.usable
        self.visits = np.bincount(self.of_row, self.row_visits)

    def mean(self, totals: np.ndarray) -> np.ndarray:
        """Each row's total over its visits (m, R) -> each cell's mean for one visit (m, K)."""
        sums = np.stack([np.bincount(self.of_row, team) for team in totals])
        return sums / np.maximum(self.visits, 1)


def _values_ahead(successor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The value (m, R) of each row's successor, which is zero where the game ended."""
    return np.vstack([values, np.zeros(values.shape[1])]).T.take(successor, axis=1)


def _pool_cells(
    cells: _Cells, ahead: np.ndarray, means: np.ndarray, roster: Roster, num_states: int
) -> np.ndarray:
    """`pooled`, for the `means` (m, K) of `ahead` (m, R) in the visited cells."""
    deviations = ahead - means.take(cells.of_row, axis=1)
    squares = cells.mean(deviations**2 * cells.row_visits) * cells.visits
    dense = np.zeros((1 + 2 * len(means), num_states, roster.num_cells))
    dense[:, cells.origin, cells.cell] = np.vstack([cells.visits, means, squares])
    dense_means, dense_squares = np.split(dense[1:], 2)
    trend = _quadratics(roster.team_sizes, roster.num_actions)
    return pooled(dense[0], dense_means, dense_squares, trend)[:, cells.origin, cells.cell]


def pooled(
    visits: np.ndarray, means: np.ndarray, squares: np.ndarray, trend: np.ndarray
) -> np.ndarray:
    """Shrink each cell's mean toward a trend over its state's cells, as far as noise explains.

    `visits` is (U, C). `means` and `squares`, the summed squared deviations within each cell, are
    (m, U, C). `trend` (C, F) holds regression features. This is a random-effects estimate: where
    cells truly differ from the trend, or are well sampled, their means stay as they are.
    """
    residuals, leverage = _fit_trend(visits, means, trend)
    noise, real = _split_variance(visits, residuals, squares, leverage)
    shrink = noise[..., None] / np.maximum(noise[..., None] + visits * real[..., None], 1e-300)
    return means - shrink * residuals


def _fit_trend(
    visits: np.ndarray, means: np.ndarray, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares in each state: residuals (m, U, C), and leverages (U, C)."""
    features, total = trend.shape[1], np.maximum(visits.sum(axis=1, keepdims=True), 1)
    products = (trend[:, :, None] * trend[:, None, :]).reshape(len(trend), -1)
    gram = (visits @ products).reshape(-1, features, features)
    inverse = np.linalg.inv(gram + 1e-6 * np.eye(features))
    centred = means - (visits * means).sum(axis=2, keepdims=True) / total
    coefficients = np.einsum("ufg,mug->muf", inverse, (visits * centred) @ trend)
    return centred - coefficients @ trend.T, visits * (
        inverse.reshape(len(visits), -1) @ products.T
    )


def _split_variance(
    visits: np.ndarray, residuals: np.ndarray, squares: np.ndarray, leverage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of one visit's noise, and that of the cells' real gaps. Each is (m, U)."""
    cells = (visits > 0).sum(axis=1)
    noise = squares.sum(axis=2) / np.maximum(visits.sum(axis=1) - cells, 1)
    excess = (visits * residuals**2).sum(axis=2) - noise * (cells - leverage.sum(axis=1))
    return noise, np.maximum(excess, 0) / np.maximum((visits * (1 - leverage)).sum(axis=1), 1e-9)


def _poolable(roster: Roster, num_states: int) -> bool:
    shares = sum(roster.num_actions) - roster.num_teams
    return num_states * roster.num_cells <= MAX_POOLED_ENTRIES and shares <= MAX_POOLED_SHARES


@lru_cache(maxsize=4)
def _quadratics(team_sizes: tuple[int, ...], num_actions: tuple[int, ...]) -> np.ndarray:
    """Every product of up to two action shares, at each cell. Shape (C, F)."""
    cells = np.arange(Roster(team_sizes, num_actions).num_cells)
    counts = cell_counts(cells, team_sizes, num_actions)
    shares = [np.ones(len(cells)), *(s for c, n in zip(counts, team_sizes) for s in c.T[1:] / n)]
    return np.stack([a * b for a, b in combinations_with_replacement(shares, 2)], axis=1)
