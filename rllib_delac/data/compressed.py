"""Replay for steps with frames, which are mostly background and so compress many times."""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic

import lz4.block
import numpy as np

from rllib_delac.data.replay import drawn_runs, too_large
from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import Batch, concatenate


class CompressedReplay(Stateful, Generic[Batch]):
    """As `ReplayBuffer`, but `max_bytes` counts compressed steps. `join` makes them one batch."""

    def __init__(
        self,
        kind: type[Batch],
        capacity: int,
        max_bytes: int,
        join: Callable[[Sequence[Batch]], Batch] = concatenate,
    ) -> None:
        self._kind, self._capacity, self._max_bytes, self._join = kind, capacity, max_bytes, join
        self.clear()

    def clear(self) -> None:
        self._steps: deque[bytes] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, batch: Batch) -> None:
        steps = (vars(batch[k : k + 1]) for k in range(len(batch)))
        self._keep(lz4.block.compress(pickle.dumps(step)) for step in steps)

    def sample(self, steps: int, rng: np.random.Generator, run: int = 1) -> Batch:
        drawn = (self._steps[k] for k in drawn_runs(len(self), steps, run, rng))
        return self._join([self._kind(**pickle.loads(lz4.block.decompress(x))) for x in drawn])

    def get_state(self) -> dict[str, Any]:
        return {"steps": list(self._steps)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Hold the stored steps, or as many of the latest as this buffer's limits allow."""
        self.clear()
        self._keep(state["steps"])

    def _keep(self, steps: Iterable[bytes]) -> None:
        for step in steps:
            if len(step) > self._max_bytes:
                raise too_large(len(step))
            self._steps.append(step)
            self._bytes += len(step)
            while self._bytes > self._max_bytes or len(self) > self._capacity:
                self._bytes -= len(self._steps.popleft())
