"""QMIX's mixing network, for B steps of n agents.

A row of `weights` (D, n W + 2 W + 1) has the first layer's weights and biases, then the second's.
"""

from __future__ import annotations

import numpy as np

from rllib_delac.fast.layers import ELU, activate
from team_symmetric_envs.equilibria.kernels.jit import vectorised


@vectorised
def first_layer(q: np.ndarray, weights: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Signed Q-values (B, n) -> the hidden ELUs (B, W)."""
    agents, width = q.shape[1], (weights.shape[1] - 1) // (q.shape[1] + 2)
    sums = np.empty((len(q), width), np.float32)
    for b in range(len(q)):
        own, biases = sums[b], weights[index[b], agents * width :]
        for w in range(width):
            own[w] = biases[w]
        for agent in range(agents):
            first, value = weights[index[b], agent * width :], q[b, agent]
            for w in range(width):
                own[w] += value * abs(first[w])
    activate(ELU, sums, np.zeros(width, np.float32), sums)
    return sums


@vectorised
def second_layer(hidden: np.ndarray, weights: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The hidden units (B, W) -> the team's values (B,)."""
    width, values = hidden.shape[1], np.empty(len(hidden), np.float32)
    for b in range(len(hidden)):
        second = weights[index[b], -width - 1 :]
        total = second[width]
        for w in range(width):
            total += hidden[b, w] * abs(second[w])
        values[b] = total
    return values


@vectorised
def mixer_grads(
    grads: np.ndarray, q: np.ndarray, hidden: np.ndarray, weights: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients by the values (B,) -> by `q`, and by `weights`."""
    agents, width, one = q.shape[1], hidden.shape[1], np.float32(1)
    by_q, by_weights, by_sums = np.empty_like(q), np.zeros_like(weights), np.empty_like(hidden[0])
    for b in range(len(q)):
        grad, row, by_row = np.float32(grads[b]), weights[index[b]], by_weights[index[b]]
        second = row[-width - 1 :]
        by_second = by_row[-width - 1 :]
        by_biases = by_row[-2 * width - 1 :]
        by_second[width] += grad
        for w in range(width):
            by_second[w] += grad * hidden[b, w] * _sign(second[w])
            by_sums[w] = grad * abs(second[w]) * min(hidden[b, w] + one, one)
            by_biases[w] += by_sums[w]
        for agent in range(agents):
            first, by_first, total = row[agent * width :], by_row[agent * width :], np.float32(0)
            for w in range(width):
                total += by_sums[w] * abs(first[w])
                by_first[w] += by_sums[w] * q[b, agent] * _sign(first[w])
            by_q[b, agent] = total
    return by_q, by_weights


@vectorised
def _sign(x: np.float32) -> np.float32:
    return np.float32(x > 0) - np.float32(x < 0)
