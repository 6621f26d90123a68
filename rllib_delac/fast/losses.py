"""Losses, each with its gradients by the network's outputs. PPO's and DQN's are RLlib's."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled


@compiled
def _softmax(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities (D, A), and their logarithms."""
    probs, logs = np.empty(logits.shape), np.empty(logits.shape)
    for d in range(logits.shape[0]):
        top, total = -np.inf, 0.0
        for a in range(logits.shape[1]):
            top = max(top, logits[d, a])
        for a in range(logits.shape[1]):
            probs[d, a] = np.exp(logits[d, a] - top)
            total += probs[d, a]
        for a in range(logits.shape[1]):
            probs[d, a] /= total
            logs[d, a] = logits[d, a] - top - np.log(total)
    return probs, logs


@compiled
def cross_entropy(logits: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the sum of `weights` (D, A) times the log probabilities."""
    (probs, logs), loss, grads = _softmax(logits), 0.0, np.empty_like(logits)
    for d in range(logits.shape[0]):
        total = 0.0
        for a in range(logits.shape[1]):
            total += weights[d, a]
            loss -= weights[d, a] * logs[d, a]
        for a in range(logits.shape[1]):
            grads[d, a] = total * probs[d, a] - weights[d, a]
    return loss, grads


@compiled
def squared_error(
    outputs: np.ndarray, index: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The sum of `weights` (N,) times the squared errors from `targets` (N, m)."""
    loss, grads = 0.0, np.zeros_like(outputs)
    for n in range(len(index)):
        for team in range(targets.shape[1]):
            error = outputs[index[n], team] - targets[n, team]
            loss += weights[n] * error * error
            grads[index[n], team] += 2 * weights[n] * error
    return loss, grads


@compiled
def clipped_surrogate(
    logits: np.ndarray,
    index: np.ndarray,
    actions: np.ndarray,
    old_logs: np.ndarray,
    advantages: np.ndarray,
    clip: float,
    entropy_coeff: float,
    kl_coeff: float,
) -> tuple[float, float, float, np.ndarray]:
    """The means of PPO's policy loss, the entropy, and the KL from `old_logs` (N, A) if it counts.

    The gradients are those of loss - entropy_coeff * entropy + kl_coeff * KL.
    """
    (probs, logs), share = _softmax(logits), 1 / len(index)
    pulls, visits = np.zeros(logits.shape), np.zeros(len(logits))  # Gradients by `logs`.
    loss = entropy = divergence = 0.0
    for n in range(len(index)):
        d, a = index[n], actions[n]
        ratio = np.exp(logs[d, a] - old_logs[n, a])
        free, held = advantages[n] * ratio, advantages[n] * min(max(ratio, 1 - clip), 1 + clip)
        loss -= share * min(free, held)
        pulls[d, a] -= 0.0 if free > held else share * free
        visits[d] += share
        for other in range(logits.shape[1] if kl_coeff else 0):
            old = share * np.exp(old_logs[n, other])
            divergence += old * (old_logs[n, other] - logs[d, other])
            pulls[d, other] -= kl_coeff * old
    grads = np.empty_like(logits)
    for d in range(len(logits)):
        total = 0.0
        for a in range(logits.shape[1]):
            term = visits[d] * probs[d, a] * logs[d, a]
            entropy -= term
            pulls[d, a] += entropy_coeff * term
            total += pulls[d, a]
        for a in range(logits.shape[1]):
            grads[d, a] = pulls[d, a] - total * probs[d, a]
    return loss, entropy, divergence, grads


@compiled
def value_error(
    values: np.ndarray, index: np.ndarray, targets: np.ndarray, clip: float
) -> tuple[float, float, float, np.ndarray]:
    """The mean squared error of `values` (D, 1), each held to `clip`.

    Also gives the same with no such limit, and the explained share of the targets' variance.
    """
    share, grads = 1 / len(index), np.zeros(values.shape)
    held = free = bias = mean = variance = 0.0
    for n in range(len(index)):
        error = values[index[n], 0] - targets[n]
        held += share * min(error * error, clip)
        free += share * error * error
        bias += share * error
        mean += share * targets[n]
        grads[index[n], 0] += 0.0 if error * error > clip else 2 * share * error
    for n in range(len(index)):
        variance += share * (targets[n] - mean) ** 2
    explained = max(-1.0, 1 - (free - bias * bias) / (variance + 1e-6))
    return held, free, explained, grads.astype(np.float32)


@compiled
def td_error(
    q: np.ndarray, targets: np.ndarray, weights: np.ndarray, huber: bool
) -> tuple[float, float, np.ndarray]:
    """The mean weighted loss of `q` (N,), by squares or Huber's, and its mean absolute error."""
    share, loss, size, grads = 1 / len(q), 0.0, 0.0, np.empty(len(q))
    for n in range(len(q)):
        error = q[n] - targets[n]
        grad = min(max(error, -1.0), 1.0) if huber else 2 * error
        loss += share * weights[n] * (grad * (error - grad / 2) if huber else error * error)
        size += share * abs(error)
        grads[n] = share * weights[n] * grad
    return loss, size, grads
