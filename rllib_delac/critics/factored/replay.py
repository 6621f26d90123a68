"""Replay with a ring for each state, so that common states never push out rare ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rllib_delac.data.state import Stateful


class StateReplay(Stateful):
    """Each step is one row of `width` numbers."""

    def __init__(self, states: int, width: int, capacity: int, max_bytes: int) -> None:
        self._slots = max(1, min(capacity, max_bytes // (4 * width)) // states)
        self._rows = np.zeros((states, self._slots, width), dtype=np.float32)
        self.visits = np.zeros(states, dtype=np.int64)

    def get_state(self) -> dict[str, Any]:
        """Empty slots are left out."""
        rows = self._rows[np.arange(self._slots) < self.visits[:, None]]
        return {"slots": self._slots, "visits": self.visits.copy(), "rows": rows}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Hold the stored steps, or as many of each state's as there are slots for."""
        stored, visits = state["slots"], state["visits"]
        states, slots = np.nonzero(np.arange(stored) < visits[:, None])
        kept = slots < self._slots
        self._rows[states[kept], slots[kept]] = state["rows"][kept]
        self.visits = visits.clip(max=None if stored == self._slots else min(stored, self._slots))

    def add(self, states: np.ndarray, rows: np.ndarray) -> None:
        order = np.argsort(states, kind="stable")
        states = states[order]
        earlier = np.arange(len(states)) - states.searchsorted(states)
        self._rows[states, (self.visits[states] + earlier) % self._slots] = rows[order]
        self.visits += np.bincount(states, minlength=len(self.visits))

    def sample(self, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """States and rows. The worst state sets regret, so rare ones get more than their share."""
        held = np.minimum(self.visits, self._slots)
        running = np.sqrt(held).cumsum()
        states = running.searchsorted(rng.random(steps) * running[-1], side="right")
        return states, self._rows[states, rng.integers(held[states])]
