"""A ring of the latest steps."""

from __future__ import annotations

import numpy as np

from rllib_delac.sampling.transitions import Transitions, combine, concatenate


class ReplayBuffer:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._rows: Transitions | None = None
        self._size = self._next = 0

    def __len__(self) -> int:
        return self._size

    def add(self, batch: Transitions) -> None:
        batch = batch[-self._capacity :]
        needed = min(self._capacity, self._size + len(batch))
        if self._rows is None:
            self._rows = combine(np.copy, batch)
        while len(self._rows) < needed:
            # Doubling keeps short runs, and their checkpoints, small.
            self._rows = concatenate([self._rows, self._rows[: self._capacity - len(self._rows)]])
        slots = (self._next + np.arange(len(batch))) % self._capacity
        combine(lambda stored, new: stored.__setitem__(slots, new), self._rows, batch)
        self._size, self._next = needed, (self._next + len(batch)) % self._capacity

    def sample(self, steps: int, rng: np.random.Generator) -> Transitions:
        assert self._rows is not None
        rows = rng.integers(self._size, size=steps)
        return combine(lambda stored: stored.take(rows, axis=0), self._rows)
