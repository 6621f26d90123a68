"""A ring of the latest steps."""

from __future__ import annotations

from collections.abc import Callable
from operator import methodcaller
from typing import Generic

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.sampling.transitions import Batch, combine


class ReplayBuffer(Generic[Batch]):
    """Holds `capacity` steps, or fewer if they would take more than `max_bytes`."""

    _max_bytes = 2**62  # A buffer from a version 1 checkpoint has no budget of its own.

    def __init__(self, capacity: int, max_bytes: int) -> None:
        self._capacity, self._max_bytes = self._limits = capacity, max_bytes
        self._rows: Batch | None = None
        self._size = self._next = 0

    def __len__(self) -> int:
        return self._size

    def add(self, batch: Batch) -> None:
        if self._rows is None:
            step_bytes = batch[:1].nbytes
            if step_bytes > self._max_bytes:
                raise SetupError(
                    f"One step takes {step_bytes:,} bytes, more than replay_bytes. Raise that."
                )
            self._capacity = min(self._capacity, self._max_bytes // step_bytes)
            self._rows = batch[:0]
        batch = batch[-self._capacity :]
        needed = min(self._capacity, self._size + len(batch))
        if len(self._rows) < needed:
            # Doubling keeps short runs, and their checkpoints, small.
            length = min(self._capacity, max(needed, 2 * len(self._rows)))
            self._rows = combine(lambda stored: _lengthened(stored, length), self._rows)
        slots: slice | np.ndarray = slice(self._next, self._next + len(batch))
        if self._next + len(batch) > self._capacity:
            slots = (self._next + np.arange(len(batch))) % self._capacity
        combine(lambda stored, new: stored.__setitem__(slots, new), self._rows, batch)
        self._size, self._next = needed, (self._next + len(batch)) % self._capacity

    def take_over(self, saved: ReplayBuffer[Batch]) -> None:
        """Hold a restored buffer's steps, or as many of the latest as these limits allow."""
        capacity, max_bytes = self._limits
        if vars(saved).get("_limits", (saved._capacity, max_bytes)) == self._limits:
            vars(self).update(vars(saved))
            return
        vars(self).update(vars(ReplayBuffer(capacity, max_bytes)))
        if len(saved):
            self.add(saved.oldest_first())

    def rewrite(self, change: Callable[[Batch], Batch]) -> None:
        if self._rows is not None:
            self._rows = change(self._rows)

    def sample(self, steps: int, rng: np.random.Generator) -> Batch:
        return self._take(rng.integers(self._size, size=steps))

    def oldest_first(self) -> Batch:
        return self._take((self._next + np.arange(self._size)) % self._size)

    def _take(self, rows: np.ndarray) -> Batch:
        assert self._rows is not None
        return combine(methodcaller("take", rows, 0), self._rows)


def _lengthened(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
