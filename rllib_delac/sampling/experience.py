"""Steps reduced to what a critic over counts needs, with repeated steps merged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rllib_delac.sampling.keys import distinct_rows
from rllib_delac.sampling.replay import ReplayBuffer
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.games.counts import cell_index
from team_symmetric_envs.games.roster import Roster

# Every update solves each tallied situation. No table within the size limit has more states.
MAX_SITUATIONS, MAX_TALLIED_PAYOFFS = 5000, 10_000_000
_ALWAYS_TALLIED = 512


@dataclass
class Situations:
    """U distinct moments: the critic's state (U, d), and each team's observations (U, k, d_i)."""

    states: np.ndarray
    obs: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: np.ndarray) -> Situations:
        return Situations(self.states[rows], [team[rows] for team in self.obs])

    def __add__(self, other: Situations) -> Situations:
        obs = [np.concatenate(pair) for pair in zip(self.obs, other.obs)]
        return Situations(np.concatenate([self.states, other.states]), obs)

    def flat(self) -> np.ndarray:
        return np.hstack([self.states, *(team.reshape(len(self), -1) for team in self.obs)])

    def keys(self) -> list[bytes]:
        flat = self.flat()
        return flat.view(f"V{flat[0].nbytes}").ravel().tolist()


@dataclass
class Experience:
    """R kinds of step, sorted by origin and cell.

    Row r left situation `origin[r]` by the counts numbered `cell[r]`, `visits[r]` times. It led to
    `successor[r]`, which is -1 if the game ended, and paid `rewards[r]` in all.
    """

    situations: Situations
    origin: np.ndarray
    cell: np.ndarray
    successor: np.ndarray
    visits: np.ndarray
    rewards: np.ndarray  # (R, m)
    merged: bool = False  # Whether the rows are a tally of the whole run, and not a sample.


class Tally:
    """Every step so far, as one row per (situation, cell, successor)."""

    _max_bytes = float("inf")  # For a tally from a version 1 checkpoint.

    def __init__(self, roster: Roster, max_situations: int, max_bytes: float = np.inf) -> None:
        self._max_bytes = max_bytes
        self._sizes, self._cells, self._base = (
            roster.team_sizes,
            roster.num_cells,
            max_situations + 1,
        )
        self._numbers: dict[bytes, int] = {}
        self._situations: Situations | None = None
        self._keys = np.zeros(0, dtype=np.int64)
        self._sums = np.zeros((0, 1 + roster.num_teams))  # Visits, then rewards.

    def add(self, batch: Transitions) -> bool:
        """False, with nothing added, if the batch has too many new situations."""
        going = ~batch.terminated
        moments = Situations(batch.state, batch.obs)
        if going.any():
            moments += Situations(batch.new_state, batch.new_obs)[going]
        distinct, kind = distinct_rows(moments.flat())
        names = [row.tobytes() for row in distinct]
        new = {name: k for k, name in enumerate(names) if name not in self._numbers}
        known = len(self._numbers) + len(new)
        # A situation is held twice: as arrays, and as the key that finds it.
        if known >= self._base or 2 * known * len(names[0]) > self._max_bytes:
            return False
        if new:
            self._numbers |= {name: n for n, name in enumerate(new, len(self._numbers))}
            examples = np.empty(len(names), np.int64)
            examples[kind] = np.arange(len(kind))
            added = moments[examples[list(new.values())]]
            self._situations = added if self._situations is None else self._situations + added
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

    def trim(self, capacity: int, rng: np.random.Generator) -> None:
        """Past `capacity` rows, forget whole cells at random, the least visited first."""
        if len(self._keys) > capacity:
            _, group = np.unique(self._keys // self._base, return_inverse=True)
            visits = np.bincount(group, self._sums[:, 0])
            score = (visits + rng.random(len(visits)))[group]
            keep = score >= np.quantile(score, 1 - 0.9 * capacity / len(score))
            self._keys, self._sums = self._keys[keep], self._sums[keep]

    def experience(self, merged: bool) -> Experience:
        assert self._situations is not None
        pair = self._keys // self._base
        origin = pair // self._cells
        cell, successor = pair - origin * self._cells, self._keys - pair * self._base - 1
        visits, rewards = self._sums[:, 0], self._sums[:, 1:]
        return Experience(self._situations, origin, cell, successor, visits, rewards, merged)


def merge(batch: Transitions, roster: Roster) -> Experience:
    """One batch alone."""
    tally = Tally(roster, 2 * len(batch))
    tally.add(batch)
    return tally.experience(merged=False)


class Memory:
    """At most `capacity` rows: a tally while situations repeat, or else the latest steps.

    `payoffs` is the size of one situation's stage game.
    """

    def __init__(
        self, roster: Roster, capacity: int, max_bytes: int, merged: bool = True, payoffs: int = 1
    ) -> None:
        situations = min(MAX_SITUATIONS, max(_ALWAYS_TALLIED, MAX_TALLIED_PAYOFFS // payoffs))
        self._roster, self._capacity = Roster(roster.team_sizes, roster.num_actions), capacity
        self._tally = Tally(roster, situations, max_bytes) if merged else None
        self._replay: ReplayBuffer[Transitions] = ReplayBuffer(capacity, max_bytes)

    def add(self, batch: Transitions, rng: np.random.Generator) -> None:
        if self._tally is not None and self._tally.add(batch):
            self._tally.trim(self._capacity, rng)
        else:
            self._tally = None
            self._replay.add(batch)

    def take_over(self, saved: Memory) -> None:
        """Hold a restored memory's steps, within these limits."""
        self._tally = saved._tally
        self._replay.take_over(saved._replay)

    def sample(self, steps: int, rng: np.random.Generator) -> Experience:
        """The whole tally, or a sample of this many steps."""
        if self._tally is not None:
            return self._tally.experience(merged=True)
        return merge(self._replay.sample(steps, rng), self._roster)
