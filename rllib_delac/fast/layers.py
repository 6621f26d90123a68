"""A dense layer's work between its matrix products, and Adam."""

from __future__ import annotations

import math

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled, vectorised

LINEAR, TANH, RELU, SILU, ELU = range(5)
_ZERO, _ONE, _LIMIT = np.float32(0), np.float32(1), np.float32(16)
_SERIES = tuple(np.float32(1 / math.factorial(k)) for k in range(6, -1, -1))


@vectorised
def _exp(x: np.float32) -> np.float32:
    """e^x to about one part in a million near 0, and flat past +-16, where sigmoids are too.

    It is the 16th power of a short series. Unlike libm's, it compiles to vector instructions.
    """
    small, power = min(max(x, -_LIMIT), _LIMIT) / _LIMIT, _ZERO
    for coefficient in _SERIES:
        power = power * small + coefficient
    for _ in range(4):
        power *= power
    return power


@compiled
def activate(activation: int, sums: np.ndarray, bias: np.ndarray, gates: np.ndarray) -> None:
    """Add the bias to `sums` (D, H), and apply any activation but tanh. SiLU fills in `gates`."""
    for d in range(sums.shape[0]):
        for h in range(sums.shape[1]):
            sums[d, h] += bias[h]
    x, gate = sums.reshape(-1), gates.reshape(-1)
    if activation == RELU:
        for k in range(len(x)):
            x[k] *= np.float32(x[k] > 0)
    elif activation == SILU:
        for k in range(len(x)):
            gate[k] = _ONE / (_ONE + _exp(-x[k]))
            x[k] *= gate[k]
    elif activation == ELU:
        for k in range(len(x)):
            x[k] = x[k] * np.float32(x[k] > 0) + (_exp(min(x[k], _ZERO)) - _ONE)


@compiled
def through_activation(
    activation: int, grads: np.ndarray, y: np.ndarray, gates: np.ndarray, bias_grads: np.ndarray
) -> np.ndarray:
    """Gradients by a layer's outputs `y` (D, H) -> by its sums. Their total joins `bias_grads`.

    Only SiLU reads `gates`, the sigmoids of the sums.
    """
    earlier = grads.copy()
    x, output, gate = earlier.reshape(-1), y.reshape(-1), gates.reshape(-1)
    if activation == TANH:
        for k in range(len(x)):
            x[k] *= _ONE - output[k] * output[k]
    elif activation == RELU:
        for k in range(len(x)):
            x[k] *= np.float32(output[k] > 0)
    elif activation == SILU:
        for k in range(len(x)):
            x[k] *= gate[k] + output[k] * (_ONE - gate[k])
    elif activation == ELU:
        for k in range(len(x)):
            x[k] *= min(output[k] + _ONE, _ONE)
    for d in range(earlier.shape[0]):
        for h in range(earlier.shape[1]):
            bias_grads[h] += earlier[d, h]
    return earlier


@compiled
def adam(
    weights: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    square: np.ndarray,
    shrink: float,
    first: float,
    second: float,
    rate: float,
    epsilon: float,
) -> None:
    """One step along `shrink * gradient`, which is then zeroed. The caller undoes Adam's bias."""
    factor, size, floor = np.float32(shrink), np.float32(rate), np.float32(epsilon)
    fast, slow = np.float32(1 - first), np.float32(1 - second)
    for k in range(len(weights)):
        grad = factor * gradient[k]
        mean[k] += fast * (grad - mean[k])
        square[k] += slow * (grad * grad - square[k])
        weights[k] -= size * mean[k] / (np.sqrt(square[k]) + floor)
        gradient[k] = 0
