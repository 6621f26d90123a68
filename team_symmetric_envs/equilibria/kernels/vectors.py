"""Small operations on flat profiles, and a linear solver that reports its determinant's sign.

They are plain loops because Numba compiles those many times faster than array expressions.
"""

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.games.counts import Floats, Ints


@compiled
def assign(target: Floats, source: Floats) -> None:
    for a in range(len(source)):
        target[a] = source[a]


@compiled
def distance(x: Floats, y: Floats) -> float:
    """The largest difference in any entry."""
    largest = 0.0
    for a in range(len(x)):
        largest = max(largest, abs(x[a] - y[a]))
    return largest


@compiled
def normalise(blocks: Ints, x: Floats) -> None:
    for k in range(len(blocks) - 1):
        total = 0.0
        for a in range(blocks[k], blocks[k + 1]):
            total += x[a]
        for a in range(blocks[k], blocks[k + 1]):
            x[a] /= total


@compiled
def leaders(blocks: Ints, values: Floats, out: Ints) -> None:
    """Set `out[a]` to the position of the largest value in a's block."""
    for k in range(len(blocks) - 1):
        best = blocks[k]
        for a in range(blocks[k], blocks[k + 1]):
            if values[a] > values[best]:
                best = a
        for a in range(blocks[k], blocks[k + 1]):
            out[a] = best


@compiled
def shortfalls(blocks: Ints, x: Floats, payoffs: Floats, out: Floats) -> float:
    """Set `out[a]` to how far action `a` is from a best reply. Returns the worst block's regret."""
    worst = 0.0
    for k in range(len(blocks) - 1):
        best, regret = -np.inf, 0.0
        for a in range(blocks[k], blocks[k + 1]):
            best = max(best, payoffs[a])
        for a in range(blocks[k], blocks[k + 1]):
            out[a] = best - payoffs[a]
            regret += x[a] * out[a]
        worst = max(worst, regret) if regret >= 0 else np.inf  # A NaN must never look solved.
    return worst


@compiled
def eliminate(system: Floats, size: int, smallest_pivot: float) -> int:
    """Solve in place: the first `size` columns are the matrix, and the next two right-hand sides.

    Returns the sign of the determinant, or 0 if a pivot is too small.
    """
    sign, stop = 1, np.uint64(size + 2)
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if abs(system[row, k]) > abs(system[best, k]):
                best = row
        if not abs(system[best, k]) > smallest_pivot:
            return 0
        if best != k:
            sign = -sign
            for c in range(k, size + 2):
                system[k, c], system[best, c] = system[best, c], system[k, c]
        if system[k, k] < 0:
            sign = -sign
        for row in range(k + 1, size):
            factor = system[row, k] / system[k, k]
            if abs(factor) > 1e-30:
                for column in range(np.uint64(k + 1), stop):
                    system[row, column] -= factor * system[k, column]
    for side in range(size, size + 2):
        for k in range(size - 1, -1, -1):
            total = system[k, side]
            for c in range(k + 1, size):
                total -= system[k, c] * system[c, side]
            system[k, side] = total / system[k, k]
    return sign
