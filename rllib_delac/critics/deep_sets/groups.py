"""Finding the agents who see the same thing, so that work is per observation and not per agent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from rllib_delac.data.keys import observation_keys
from team_symmetric_envs.envs.spec import MANY_ACTIONS


@dataclass(frozen=True)
class ObservationGroups:
    """One team in B steps, over the K distinct observations that its agents had."""

    seen: np.ndarray  # (K, d)
    index: np.ndarray  # (B, R): which of them each row saw.
    sizes: np.ndarray  # (B, R): the agents in each row.

    @classmethod
    def of(cls, obs: np.ndarray, keys: np.ndarray, sizes: np.ndarray) -> ObservationGroups:
        """Empty rows are left out of `seen`, unless there are no others."""
        rows = np.flatnonzero(sizes) if sizes.any() else np.zeros(1, dtype=np.int64)
        _, first, inverse = np.unique(keys.ravel()[rows], return_index=True, return_inverse=True)
        index = np.zeros(sizes.size, dtype=np.int64)
        index[rows] = inverse
        seen = obs.reshape(sizes.size, -1).take(rows[first], axis=0)
        return cls(seen, index.reshape(sizes.shape), sizes)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over all the agents who had each observation. Shape (B, R, A) -> (K, A)."""
        return _sums(
            self.index, self.sizes[..., None].astype(values.dtype) * values, len(self.seen)
        )

    @property
    def agents(self) -> np.ndarray:
        """How many had each observation. Shape (K, 1)."""
        return np.bincount(self.index.ravel(), self.sizes.ravel(), len(self.seen))[:, None]


def merge_rows(obs: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join each step's rows that saw the same thing, and drop its empty ones.

    From shapes (B, R, d) and (B, R, k) come the observations, their keys and their counts, with
    as many rows as the most varied step needs.
    """
    step, row = np.nonzero(counts.any(axis=2))
    keys = observation_keys(obs)[step, row]
    order = np.lexsort((keys, step))
    step, row, keys = step[order], row[order], keys[order]
    leads = np.ones(len(step), dtype=bool)
    leads[1:] = (step[1:] != step[:-1]) | (keys[1:] != keys[:-1])
    group = leads.cumsum() - 1
    slot = group - group[step.searchsorted(step)]
    shape = len(obs), int(slot.max(initial=0)) + 1
    kept_obs, kept_keys = np.zeros((*shape, obs.shape[2]), obs.dtype), np.zeros(shape, np.uint64)
    kept_obs[step[leads], slot[leads]] = obs[step[leads], row[leads]]
    kept_keys[step, slot] = keys
    sums = _sums(step * shape[1] + slot, counts[step, row], kept_keys.size)
    return kept_obs, kept_keys, sums.astype(np.int32).reshape(*shape, -1)


def _sums(index: np.ndarray, values: np.ndarray, length: int) -> np.ndarray:
    """Add up `values` (..., k) by `index` (...). Shape (length, k)."""
    width = values.shape[-1]
    if width > MANY_ACTIONS:
        members = csc_array(
            (np.ones(index.size, np.float32), index.ravel(), np.arange(index.size + 1)),
            (length, index.size),
        )
        return members @ values.reshape(-1, width).astype(np.float32, copy=False)
    cells = index[..., None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), length * width).reshape(length, width)
