"""A ring of the latest steps."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from operator import methodcaller
from typing import Any, Generic

import numpy as np

from rllib_delac.data.state import Stateful, to_plain
from rllib_delac.data.transitions import Batch, combine
from rllib_delac.errors import SetupError


class ReplayBuffer(Stateful, Generic[Batch]):
    """Holds `capacity` steps of this `kind`, or fewer if they would take more than `max_bytes`."""

    def __init__(self, kind: type[Batch], capacity: int, max_bytes: int) -> None:
        self._kind, self._limits = kind, (capacity, max_bytes)
        self.clear()

    def clear(self) -> None:
        self._capacity, self._max_bytes = self._limits
        self._rows: Batch | None = None
        self._size = self._next = 0

    def __len__(self) -> int:
        return self._size

    def add(self, batch: Batch) -> None:
        if self._rows is None:
            step_bytes = batch[:1].nbytes
            if step_bytes > self._max_bytes:
                raise too_large(step_bytes)
            self._capacity = min(self._capacity, self._max_bytes // step_bytes)
            self._rows = batch[:0]
        batch = batch[-self._capacity :]
        needed = min(self._capacity, self._size + len(batch))
        if len(self._rows) < needed:
            # A late doubling would hold two large copies. Rows not yet written take no memory.
            early = 8 * needed < self._capacity
            length = max(needed, 2 * len(self._rows)) if early else self._capacity
            self._rows = combine(lambda stored: _lengthened(stored, length), self._rows)
        slots: slice | np.ndarray = slice(self._next, self._next + len(batch))
        if self._next + len(batch) > self._capacity:
            slots = (self._next + np.arange(len(batch))) % self._capacity
        combine(lambda stored, new: stored.__setitem__(slots, new), self._rows, batch)
        self._size, self._next = needed, (self._next + len(batch)) % self._capacity

    def get_state(self) -> dict[str, Any]:
        ring = {"capacity": self._capacity, "size": self._size, "next": self._next}
        rows = self._rows and to_plain(self._rows[: self._size])
        return ring | {"limits": self._limits, "rows": rows}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Hold the stored steps, or as many of the latest as this buffer's limits allow."""
        self.clear()
        if state["rows"] is None:
            return
        self._rows = combine(np.copy, self._kind(**state["rows"]))
        self._capacity, self._size, self._next = state["capacity"], state["size"], state["next"]
        # A version 1 buffer had no limit in bytes.
        if state.get("limits", (self._capacity, self._max_bytes)) != self._limits:
            steps = self.oldest_first()
            self.clear()
            self.add(steps)

    def rewrite(self, change: Callable[[Batch], Batch]) -> None:
        if self._rows is not None:
            self._rows = change(self._rows)

    def sample(self, steps: int, rng: np.random.Generator, run: int = 1) -> Batch:
        return self._take(drawn_runs(self._size, steps, run, rng))

    def oldest_first(self) -> Batch:
        return self._take((self._next + np.arange(self._size)) % self._size)

    def _take(self, rows: np.ndarray) -> Batch:
        assert self._rows is not None
        return combine(methodcaller("take", rows, 0), self._rows)


class NumberedRing(ReplayBuffer[Batch]):
    """Its rows are numbered from 1 as they come. One that it does not hold reads as zeros."""

    def __init__(self, kind: type[Batch], capacity: int) -> None:
        super().__init__(kind, capacity, sys.maxsize)
        self.total = 0

    def numbered(self, batch: Batch) -> np.ndarray:
        """Add these rows, and give their numbers."""
        if len(batch):
            self.add(batch)
        self.total += len(batch)
        return np.arange(self.total - len(batch), self.total) + 1

    def holds(self, numbers: np.ndarray) -> np.ndarray:
        return numbers > self.total - self._size

    def column(self, name: str, numbers: np.ndarray) -> np.ndarray:
        slots = (numbers + (self._next - 1 - self.total)) % self._size
        found = getattr(self._rows, name).take(slots, axis=0)
        found[~self.holds(numbers)] = 0
        return found

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"total": self.total}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self.total = state["total"]


def drawn_runs(size: int, steps: int, run: int, rng: np.random.Generator) -> np.ndarray:
    """This many of `size` places, drawn `run` in a row."""
    if run == 1:
        return rng.integers(size, size=steps)
    firsts = run * rng.integers(-(-size // run), size=(-(-steps // run), 1))
    return (firsts + np.arange(run)).ravel()[:steps] % size


def too_large(step_bytes: int) -> SetupError:
    return SetupError(f"One step takes {step_bytes:,} bytes, more than replay_bytes. Raise that.")


def _lengthened(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
