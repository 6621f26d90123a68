"""Returns and target statistics, as pure functions of arrays."""

from __future__ import annotations

import numpy as np


def lambda_returns(
    r_t: np.ndarray, discount_t: np.ndarray, v_t: np.ndarray, last: np.ndarray, lambda_: float
) -> np.ndarray:
    """G = r + discount * ((1 - lambda) * v + lambda * G of the next row), with G = v past `last`.

    `r_t` and `v_t`, the value of the state that each step reached, have shape (B, k). `discount_t`
    is 0 where the game ended, and `last` marks rows whose successor is not the next row.
    """
    follow = np.where(last, 0.0, lambda_)
    returns = r_t + (discount_t * (1 - follow))[:, None] * v_t
    carry, span = discount_t * follow, 1
    while carry.any():  # Each pass doubles the steps summed.
        returns[:-span] += carry[:-span, None] * returns[span:]
        carry[:-span] *= carry[span:]
        span *= 2
    return returns


def weighted_moments(targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column. `weights` sums to 1."""
    mean = weights @ targets
    return mean, np.sqrt(weights @ (targets - mean) ** 2)
