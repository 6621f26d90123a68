"""Replay with a ring for each state, so that common states never push out rare ones."""

from __future__ import annotations

from typing import Any

import numpy as np


class StateReplay:
    """Each step is one row of `width` numbers."""

    def __init__(self, states: int, width: int, capacity: int, max_bytes: int) -> None:
        self._slots = max(1, min(capacity, max_bytes // (4 * width)) // states)
        self._rows = np.zeros((states, self._slots, width), dtype=np.float32)
        self.visits = np.zeros(states, dtype=np.int64)

    def __getstate__(self) -> dict[str, Any]:
        """Empty slots stay out of checkpoints."""
        return vars(self) | {"_rows": self._rows[self._filled()]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._rows = np.zeros((len(self.visits), self._slots, self._rows.shape[1]), np.float32)
        self._rows[self._filled()] = state["_rows"]

    def take_over(self, saved: StateReplay) -> None:
        """Hold a restored replay's steps, or as many of each state's as there are slots for."""
        slots = min(self._slots, saved._slots)
        self._rows[:, :slots] = saved._rows[:, :slots]
        self.visits = saved.visits if self._slots == saved._slots else saved.visits.clip(max=slots)

    def _filled(self) -> np.ndarray:
        return np.arange(self._slots) < self.visits[:, None]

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
