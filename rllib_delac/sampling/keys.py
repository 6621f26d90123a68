"""Telling equal observations from different ones."""

from __future__ import annotations

from functools import cache

import numpy as np


def observation_keys(obs: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each observation, the same in every process. Shape (..., d) -> (...)."""
    bits = np.ascontiguousarray(obs, np.float32).view(np.uint32)
    return np.einsum("...d,d->...", bits, _multipliers(obs.shape[-1]))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (N, d), in order of appearance, and which of them each row is (N,)."""
    rows = np.ascontiguousarray(rows)
    if rows[0].tobytes() == rows[-1].tobytes() and (rows == rows[0]).all():  # As in a matrix game.
        return rows[:1].copy(), np.zeros(len(rows), dtype=np.int64)
    keys = rows.view(f"V{rows[0].nbytes}").ravel().tolist()
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    index = np.array(list(map(numbers.__getitem__, keys)))
    distinct = np.empty((len(numbers), rows.shape[1]), rows.dtype)
    distinct[index] = rows
    return distinct, index


def leaders(obs: np.ndarray) -> np.ndarray:
    """For each row, the first row of its step that saw the same. Shape (B, R, d) -> (B, R)."""
    keys = observation_keys(obs) + _multipliers(len(obs))[:, None] ** 2
    _, first, inverse = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return first[inverse].reshape(keys.shape) % keys.shape[1]


@cache
def _multipliers(width: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(width) | np.uint64(1)
