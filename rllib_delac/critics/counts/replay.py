"""Steps reduced to what a critic over counts needs, with repeated steps merged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.data.keys import distinct_rows
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.state import Stateful, to_plain
from rllib_delac.data.transitions import States, Transitions, concatenate
from team_symmetric_envs.games.counts import cell_index
from team_symmetric_envs.games.roster import Roster

# Every update solves each modelled state. No table within the size limit has more states.
MAX_STATES, MAX_MODEL_PAYOFFS = 5000, 10_000_000
_ALWAYS_MODELLED = 512


@dataclass
class Experience:
    """R kinds of step, sorted by origin and cell.

    Row r left state `origin[r]` by the counts numbered `cell[r]`, `visits[r]` times. It led to
    `successor[r]`, which is -1 if the game ended, and paid `rewards[r]` in all.
    """

    states: States
    origin: np.ndarray
    cell: np.ndarray
    successor: np.ndarray
    visits: np.ndarray
    rewards: np.ndarray  # (R, m)
    merged: bool = False  # Whether the rows are the whole empirical model, and not a sample.


class EmpiricalModel(Stateful):
    """Every step so far, as one row per (state, cell, successor)."""

    SAVED = ("_base", "_numbers", "_states", "_keys", "_sums")

    def __init__(self, roster: Roster, max_states: int, max_bytes: float = np.inf) -> None:
        self._sizes, self._cells = roster.team_sizes, roster.num_cells
        self._base, self._max_bytes = max_states + 1, max_bytes
        self._numbers: dict[bytes, int] = {}
        self._states: States | None = None
        self._keys = np.zeros(0, dtype=np.int64)
        self._sums = np.zeros((0, 1 + roster.num_teams))  # Visits, then rewards.

    def add(self, batch: Transitions) -> bool:
        """False, with nothing added, if the batch has too many new states."""
        going = ~batch.terminated
        seen = States(batch.state, batch.obs)
        if going.any():
            seen = concatenate([seen, States(batch.new_state, batch.new_obs)[going]])
        distinct, kind = distinct_rows(seen.flat())
        names = [row.tobytes() for row in distinct]
        new = {name: k for k, name in enumerate(names) if name not in self._numbers}
        known = len(self._numbers) + len(new)
        # A state is held twice: as arrays, and as the key that finds it.
        if known >= self._base or 2 * known * len(names[0]) > self._max_bytes:
            return False
        if new:
            self._numbers |= {name: n for n, name in enumerate(new, len(self._numbers))}
            examples = np.empty(len(names), np.int64)
            examples[kind] = np.arange(len(kind))
            added = seen[examples[list(new.values())]]
            self._states = concatenate([self._states, added]) if self._states else added
        numbers = np.array(list(map(self._numbers.__getitem__, names)))[kind]
        cells = cell_index(batch.team_counts(), self._sizes)
        keys = (numbers[: len(batch)] * self._cells + cells) * self._base
        keys[going] += numbers[len(batch) :] + 1

        rows = self._keys.searchsorted(keys)
        if len(self._keys) == 0:
            self._keys = np.unique(keys)
            self._sums = np.zeros((len(self._keys), self._sums.shape[1]))
            rows = self._keys.searchsorted(keys)
        elif len(unseen := keys[self._keys.take(rows, mode="clip") != keys]):
            unseen = np.unique(unseen)
            at = self._keys.searchsorted(unseen)
            self._keys = np.insert(self._keys, at, unseen)
            self._sums = np.insert(self._sums, at, 0, axis=0)
            rows = self._keys.searchsorted(keys)
        for column, amounts in zip(self._sums.T, (1.0, *batch.team_rewards.T)):
            np.add.at(column, rows, amounts)  # It is many times faster in one dimension.
        return True

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._states = state["states"] and States(**to_plain(state["states"]))

    def trim(self, capacity: int, rng: np.random.Generator) -> None:
        """Past `capacity` rows, forget whole cells at random, the least visited first."""
        if len(self._keys) > capacity:
            _, group = np.unique(self._keys // self._base, return_inverse=True)
            visits = np.bincount(group, self._sums[:, 0])
            score = (visits + rng.random(len(visits)))[group]
            keep = score >= np.quantile(score, 1 - 0.9 * capacity / len(score))
            self._keys, self._sums = self._keys[keep], self._sums[keep]

    def experience(self, merged: bool) -> Experience:
        assert self._states is not None
        pair = self._keys // self._base
        origin = pair // self._cells
        cell, successor = pair - origin * self._cells, self._keys - pair * self._base - 1
        visits, rewards = self._sums[:, 0], self._sums[:, 1:]
        return Experience(self._states, origin, cell, successor, visits, rewards, merged)


def merge(batch: Transitions, roster: Roster) -> Experience:
    """One batch alone."""
    model = EmpiricalModel(roster, 2 * len(batch))
    model.add(batch)
    return model.experience(merged=False)


class CountsReplay(Stateful):
    """At most `capacity` rows: an empirical model while states repeat, or else the latest steps.

    `payoffs` is the size of one state's stage game.
    """

    def __init__(
        self, roster: Roster, capacity: int, max_bytes: int, merged: bool = True, payoffs: int = 1
    ) -> None:
        states = min(MAX_STATES, max(_ALWAYS_MODELLED, MAX_MODEL_PAYOFFS // payoffs))
        self._roster, self._capacity, self._max_bytes = roster, capacity, max_bytes
        self._model = EmpiricalModel(roster, states, max_bytes) if merged else None
        self._replay = ReplayBuffer(Transitions, capacity, max_bytes)

    def add(self, batch: Transitions, rng: np.random.Generator) -> None:
        if self._model is not None and self._model.add(batch):
            self._model.trim(self._capacity, rng)
        else:
            self._model = None
            self._replay.add(batch)

    def get_state(self) -> dict[str, Any]:
        return to_plain({"model": self._model, "replay": self._replay})

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._model = state["model"] and EmpiricalModel(self._roster, 0, self._max_bytes)
        if self._model:
            self._model.set_state(state["model"])
        self._replay.set_state(state["replay"])

    def sample(self, steps: int, rng: np.random.Generator) -> Experience:
        """The whole empirical model, or a sample of this many steps."""
        if self._model is not None:
            return self._model.experience(merged=True)
        return merge(self._replay.sample(steps, rng), self._roster)
