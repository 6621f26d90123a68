"""Every extreme equilibrium of a two-player game, ties included."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from team_symmetric_envs.games.counts import Floats

TIE = 1e-10


def extreme_equilibria(row: Floats, column: Floats) -> tuple[Floats, bool]:
    """Flat profiles for two payoff matrices in [0, 1], and whether they span a continuum."""
    xs, column_loses = _vertices(column + 1)
    ys, row_loses = _vertices(row.T + 1)
    clashes = 1.0 * (xs > 0) @ row_loses.T + column_loses @ (1.0 * (ys > 0)).T
    i, j = np.nonzero(clashes == 0)
    # Two equilibria that share one player's strategy are joined by a segment of equilibria.
    return np.hstack([xs[i], ys[j]]), len(set(i)) < len(i) or len(set(j)) < len(j)


def _vertices(payoffs: Floats) -> tuple[Floats, np.ndarray]:
    """Strategies on k actions that tie k of the opponent's best replies, and its other replies."""
    own, other = payoffs.shape
    found = []
    for k in range(1, min(own, other) + 1):
        supports = np.array(list(combinations(range(own), k)))
        replies = np.array(list(combinations(range(other), k)))
        i, j = np.divmod(np.arange(len(supports) * len(replies)), len(replies))
        systems = payoffs[supports[i][:, None, :], replies[j][:, :, None]]
        regular = np.linalg.svd(systems, compute_uv=False)[:, -1] > 1e-12
        x = np.zeros((regular.sum(), own))
        solutions = np.linalg.solve(systems[regular], np.ones(k))
        np.put_along_axis(x, supports[i[regular]], solutions, axis=1)
        found.append(x[(x > -TIE).all(axis=1) & (x @ payoffs < 1 + TIE).all(axis=1)])
    x = np.vstack(found)
    x[x < TIE] = 0
    loses = x @ payoffs < 1 - TIE
    _, distinct = np.unique(np.hstack([x > 0, loses]), axis=0, return_index=True)
    return (x / x.sum(axis=1, keepdims=True))[distinct], loses[distinct]
