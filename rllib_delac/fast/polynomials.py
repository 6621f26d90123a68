"""The smooth critic's loss."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import vectorised


@vectorised
def polynomial_error(
    coefficients: np.ndarray,
    index: np.ndarray,
    terms: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """`squared_error`, where a value is its `coefficients` (D, m, C) times its `terms` (N, C)."""
    loss, grads = 0.0, np.zeros_like(coefficients)
    for n in range(len(index)):
        for team in range(targets.shape[1]):
            own, by_own = coefficients[index[n], team], grads[index[n], team]
            error = np.float32(-targets[n, team])
            for c in range(len(own)):
                error += own[c] * terms[n, c]
            loss += weights[n] * error * error
            grad = np.float32(2 * weights[n] * error)
            for c in range(len(own)):
                by_own[c] += grad * terms[n, c]
    return loss, grads
