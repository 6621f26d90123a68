"""Telling equal observations from different ones."""

from __future__ import annotations

from functools import cache

import numpy as np


def observation_keys(obs: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each observation, the same in every process. Shape (..., d) -> (...)."""
    bits = obs if obs.dtype == np.uint8 else np.ascontiguousarray(obs, np.float32).view(np.uint32)
    return np.einsum("...d,d->...", bits, _multipliers(obs.shape[-1]))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (N, d), in order of appearance, and which of them each row is (N,)."""
    rows = np.ascontiguousarray(rows)
    if rows[0].tobytes() == rows[-1].tobytes() and (rows == rows[0]).all():  # As in a matrix game.
        return rows[:1].copy(), np.zeros(len(rows), dtype=np.int64)
    # Wider numbers are hashed by their bits, since rounding to 32 would merge some.
    lead = _first_equal(observation_keys(rows.view(np.float32) if rows.itemsize > 4 else rows))
    leads = lead == np.arange(len(rows))
    return rows.compress(leads, axis=0), (leads.cumsum() - 1).take(lead)


def leaders(obs: np.ndarray) -> np.ndarray:
    """For each row, the first row of its step that saw the same. Shape (B, R, d) -> (B, R)."""
    keys = observation_keys(obs) + _multipliers(len(obs))[:, None] ** 2
    return _first_equal(keys.ravel()).reshape(keys.shape) % keys.shape[1]


def _first_equal(keys: np.ndarray) -> np.ndarray:
    """Where each key (N,) first stands. `np.unique` needs a stable sort, which is slower."""
    order = keys.argsort()
    ordered, first = keys.take(order), np.empty_like(order)
    new = np.ones(len(keys), dtype=bool)
    new[1:] = ordered[1:] != ordered[:-1]
    first[order] = np.minimum.reduceat(order, np.flatnonzero(new)).take(new.cumsum() - 1)
    return first


@cache
def _multipliers(width: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(width) | np.uint64(1)
