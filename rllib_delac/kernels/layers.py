"""A dense layer's work between its matrix products, and Adam."""

from __future__ import annotations

import math

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled, vectorised

LINEAR, TANH, RELU, SILU, ELU = range(5)
_ZERO, _ONE, _LIMIT = np.float32([0, 1, 16])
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


@vectorised
def activate(activation: int, sums: np.ndarray, bias: np.ndarray, gates: np.ndarray) -> None:
    """Add the bias to `sums` (D, H), and apply any activation but tanh. SiLU fills in `gates`."""
    for d in range(len(sums)):
        row = sums[d]
        for h in range(len(row)):
            row[h] += bias[h]
        if activation == RELU:
            for h in range(len(row)):
                row[h] = _ZERO if row[h] < _ZERO else row[h]
        elif activation == SILU:
            for h in range(len(row)):
                gates[d, h] = _ONE / (_ONE + _exp(-row[h]))
                row[h] *= gates[d, h]
        elif activation == ELU:
            for h in range(len(row)):
                row[h] = _exp(row[h]) - _ONE if row[h] < _ZERO else row[h]


@compiled
def through_activation(
    activation: int, slopes: np.ndarray, y: np.ndarray, gates: np.ndarray, bias_slopes: np.ndarray
) -> np.ndarray:
    """Slopes by a layer's outputs `y` (D, H) -> by its sums. Their total joins `bias_slopes`.

    Only SiLU reads `gates`, the sigmoids of the sums.
    """
    earlier = np.empty_like(slopes)
    for d in range(slopes.shape[0]):
        for h in range(slopes.shape[1]):
            if activation == TANH:
                gain = _ONE - y[d, h] * y[d, h]
            elif activation == RELU:
                gain = _ONE if y[d, h] > _ZERO else _ZERO
            elif activation == SILU:
                gain = gates[d, h] + y[d, h] * (_ONE - gates[d, h])
            elif activation == ELU:
                gain = min(y[d, h] + _ONE, _ONE)
            else:
                gain = _ONE
            earlier[d, h] = gain * slopes[d, h]
        for h in range(slopes.shape[1]):
            bias_slopes[h] += earlier[d, h]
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
        slope = factor * gradient[k]
        mean[k] += fast * (slope - mean[k])
        square[k] += slow * (slope * slope - square[k])
        weights[k] -= size * mean[k] / (np.sqrt(square[k]) + floor)
        gradient[k] = 0
