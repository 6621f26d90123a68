"""Returns and target statistics, as pure functions of arrays."""

from __future__ import annotations

import numpy as np


def lambda_returns(
    r_t: np.ndarray, discount_t: np.ndarray, v_t: np.ndarray, last: np.ndarray, lambda_: float
) -> np.ndarray:
    """G = r + discount * ((1 - lambda) * v + lambda * G of the next row), with G = v past `last`.

    `r_t` and `v_t`, the value of the state that each step reached, have shape (B, k). `discount_t`
    is 0 where the game ended, and `last` marks rows whose successor is not the next row. Those two
    have shape (B,) or (B, k).
    """
    follow = np.where(last, 0.0, lambda_).reshape(len(r_t), -1)
    discount_t = discount_t.reshape(len(r_t), -1)
    returns = r_t + (discount_t * (1 - follow)) * v_t
    carry, span = discount_t * follow, 1
    while carry.any():  # Each pass doubles the steps summed.
        returns[:-span] += carry[:-span] * returns[span:]
        carry[:-span] *= carry[span:]
        span *= 2
    return returns


def weighted_moments(targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column. `weights` sums to 1."""
    mean = weights @ targets
    return mean, np.sqrt(weights @ (targets - mean) ** 2)


def n_step_returns(
    r_t: np.ndarray, discount_t: np.ndarray, last: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's discounted sum of `n` rewards, or of fewer where `last` (B,) cuts its run.

    Also gives the discount that is left, of shape (B, k) like the others, and the sum's final row.
    """
    returns, discounts, final = r_t.astype(float), discount_t.astype(float), np.arange(len(r_t))
    for _ in range(n - 1):
        if not len(going := np.flatnonzero(~last[final])):
            break
        final[going] += 1
        returns[going] += discounts[going] * r_t[final[going]]
        discounts[going] *= discount_t[final[going]]
    return returns, discounts, final
