"""Telling equal observations from different ones, without comparing them."""

from __future__ import annotations

from functools import cache

import numpy as np


def observation_keys(obs: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each observation, the same in every process. Shape (..., d) -> (...)."""
    bits = np.ascontiguousarray(obs, np.float32).view(np.uint32)
    return np.einsum("...d,d->...", bits, _multipliers(obs.shape[-1]))


def leaders(obs: np.ndarray) -> np.ndarray:
    """For each row, the first row of its step that saw the same. Shape (B, R, d) -> (B, R)."""
    keys = observation_keys(obs) + _multipliers(len(obs))[:, None] ** 2
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return first[inverse].reshape(keys.shape) % keys.shape[1]


@cache
def _multipliers(width: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(width) | np.uint64(1)
