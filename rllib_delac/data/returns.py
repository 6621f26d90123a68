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
    mixing = np.where(last, 0.0, lambda_).reshape(len(r_t), -1)
    discount_t = discount_t.reshape(len(r_t), -1)
    return discounted_sums(r_t + (discount_t * (1 - mixing)) * v_t, discount_t * mixing)


def discounted_sums(r_t: np.ndarray, discount_t: np.ndarray) -> np.ndarray:
    """G = r + discount * G of the next row. The final row's discount must be 0."""
    returns, carry, span = r_t.copy(), discount_t.copy(), 1
    while carry.any():  # Each pass doubles the steps summed.
        returns[:-span] += carry[:-span] * returns[span:]
        carry[:-span] *= carry[span:]
        span *= 2
    return returns


def flow_returns(
    r_t: np.ndarray,
    discount_t: np.ndarray,
    v_t: np.ndarray,
    flows: np.ndarray,
    last: np.ndarray,
    lambda_: float,
) -> np.ndarray:
    """The mean of `lambda_returns` over the agents of each row and action. Shape (B, R, A).

    `flows` (B, R, A, R) counts those who went on to each new row, whose values are `v_t` (B, R).
    `r_t` broadcasts to (B, R, A). The others have shape (B,), and the final step is a `last` one.
    """
    counts, r_t = flows.sum(axis=3), np.expand_dims(r_t, tuple(range(r_t.ndim, 3)))
    returns, means = np.zeros(counts.shape), np.zeros(v_t.shape)
    steps = np.flatnonzero(last)
    later = v_t[steps]
    while len(steps):
        arrived = np.einsum("bxay,by->bxa", flows[steps], later) / counts[steps].clip(min=1)
        returns[steps] = r_t[steps] + discount_t[steps, None, None] * arrived
        means[steps] = row_means(returns[steps], counts[steps])
        steps = steps[~last[steps - 1]] - 1
        later = (1 - lambda_) * v_t[steps] + lambda_ * means[steps + 1]
    return returns


def log_probs(logits: np.ndarray) -> np.ndarray:
    """The log softmax of each row. SciPy's costs more in its checks than in its work."""
    logs = logits - logits.max(axis=1, keepdims=True).astype(float)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


def probs_of(logits: np.ndarray) -> np.ndarray:
    """The softmax of each row, in the precision of `logits`."""
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def row_means(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean over each row's agents. Shapes (B, R, A) -> (B, R)."""
    return (values * counts).sum(axis=2) / counts.sum(axis=2).clip(min=1)


def greedy_values(scores: list[np.ndarray], double: bool) -> np.ndarray:
    """From online and target Q-values (N, A), the target's of the best action. Shape (N,).

    With `double`, the online ones say which is best.
    """
    q_t, target_t = scores
    return target_t[np.arange(len(q_t)), (q_t if double else target_t).argmax(axis=1)]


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
