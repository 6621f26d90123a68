"""What each agent has seen in its episode, kept as sequences for a recurrent actor to learn from.

An *entry* is one observation, linked to the one before it. Agents with the same history share their
entries. A Learner puts an entry's number, its *pointer*, in front of the observation. Replay and
critics then treat steps as they always do, and only a network's `Recall` layer follows pointers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.replay import NumberedRing
from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import Columns, Transitions
from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.games.counts import Ints

POINTER = 5  # Its digits in base 256, which are exact among bytes and among floats.
_DIGITS = 256 ** np.arange(POINTER)
# A history's key has these three numbers. They are zero before the first observation.
HASH, PARENT, LENGTH = range(3)
_ODD = np.int64(0x2545F4914F6CDD1D)


def extended(keys: Ints, seen: np.ndarray) -> Ints:
    """The keys (N, 3) of these histories, one observation (N, d) later."""
    mixed = (keys[:, HASH] + observation_keys(seen).view(np.int64) + 1) * _ODD
    return np.column_stack([mixed ^ (mixed >> 29), keys[:, HASH], keys[:, LENGTH] + 1])


def as_pointers(numbers: Ints) -> Ints:
    return numbers[..., None] // _DIGITS % 256


def as_numbers(pointers: np.ndarray) -> Ints:
    return pointers.astype(np.int64) @ _DIGITS


@dataclass
class Entries(Columns):
    state: np.ndarray  # (N, d): the observation, without its mask.
    previous: np.ndarray  # (N,): an entry's number, or 0.
    age: np.ndarray  # (N,): how many came before it.
    stored: np.ndarray  # (N,): the number of the actor's state after it, or 0.


@dataclass
class StoredStates(Columns):
    state: np.ndarray  # (N, 2 H)


class Sequences(NamedTuple):
    obs: np.ndarray  # (T, S, d), padded at the end.
    start: np.ndarray  # (S, 2 H)
    where: Ints  # (N,): each entry that was asked for, among the T * S.


class Histories(Stateful):
    """One team's. As in R2D2 (Kapturowski et al., 2019), an episode is cut into sequences.

    Each begins `burn_in` steps early, from the state that the actor had there as it played.
    """

    SAVED = ("_entries", "_states", "_open")

    def __init__(self, team: TeamSpec, rows: int, steps: int, length: int, burn_in: int) -> None:
        """It holds at least the latest `steps`, each with that many `rows` of agents."""
        self._team, self._length, self._burn_in = team, length, burn_in
        self._stored_age = (-burn_in - 1) % length
        entries = 2 * rows * steps  # An episode's last observation may be one more.
        self._entries = NumberedRing(Entries, entries)
        self._states = NumberedRing(StoredStates, entries // (1 + self._stored_age) + rows)
        self._open = np.zeros((0, 2), np.int64)  # The hashes and numbers of unfinished histories.

    def add(self, batch: Transitions, index: int) -> list[np.ndarray]:
        """Keep the steps of the batch's team `index`. Gives `obs` and `new_obs`, with pointers."""
        team, width = self._team, width_of(self._team.observation)
        each = np.s_[:, :: team.rows_each]
        obs, new_obs, keys = (x[index][each] for x in (batch.obs, batch.new_obs, batch.histories))
        reads = team.reading(obs, batch.agents_per_row(index)[each])
        reads_next = team.reading(new_obs, batch.new_agents[index][each])
        new_keys = keys * ((batch.new_agents[index] > 0) & ~batch.ended[index])[each][..., None]
        new_keys[reads_next] = extended(new_keys[reads_next], new_obs[reads_next])

        found = np.vstack([keys[reads], new_keys[reads_next]])
        hashes, first = np.unique(found[:, HASH], return_index=True)
        fresh = np.column_stack([hashes, self._entries.total + 1 + np.arange(len(first))])
        ages, stored = found[first, LENGTH] - 1, np.zeros(len(first), np.int64)
        keeps = (ages % self._length == self._stored_age) & (first < reads.sum())
        states = batch.memories[index][each][reads][first[keeps]]
        stored[keeps] = self._states.numbered(StoredStates(states))
        seen = np.vstack([obs[reads], new_obs[reads_next]])[first, :width]
        # A batch's last observations come with no state, so their older entries are preferred.
        previous = _numbers_of(found[first, PARENT], self._open, fresh)
        self._entries.numbered(Entries(seen, previous, ages, stored))

        now, later = (_numbers_of(x[..., HASH], fresh, self._open) for x in (keys, new_keys))
        going = (batch.last & ~batch.done)[:, None] & (now > 0)
        self._open = np.column_stack([keys[going][:, HASH], now[going]])
        return [
            np.dstack([as_pointers(numbers).repeat(team.rows_each, axis=1).astype(x.dtype), x])
            for numbers, x in ((now, batch.obs[index]), (later, batch.new_obs[index]))
        ]

    def holds(self, numbers: Ints) -> np.ndarray:
        return self._entries.holds(numbers)

    def sequences(self, numbers: Ints, state_width: int) -> Sequences:
        """The fewest that have these entries, which must be distinct and still held."""
        entries, ages = self._entries, self._entries.column("age", numbers)
        own = ages % self._length + 1
        lengths = np.minimum(own + self._burn_in, ages + 1)
        chains = [numbers]
        for _ in range(lengths.max()):
            chains.append(entries.column("previous", chains[-1]))
        back, depth = np.array(chains), np.arange(len(chains))[:, None]
        last = ~np.isin(numbers, back[1:][depth[1:] < own])
        back, own, lengths = back[:, last], own[last], lengths[last]
        in_order = np.take_along_axis(back, (lengths - depth[1:]).clip(min=0), axis=0)
        stored = entries.column("stored", back[lengths, np.arange(len(own))])
        start = np.zeros((len(own), state_width), np.float32)
        if stored.any():
            start = self._states.column("state", stored)
        places = (lengths - 1 - depth) * len(own) + np.arange(len(own))
        where = _numbers_of(numbers, np.column_stack([back[depth < own], places[depth < own]]))
        return Sequences(entries.column("state", in_order), start, where)


def _numbers_of(keys: Ints, *tables: Ints) -> Ints:
    """From the first table (K, 2) that has each key, or else 0."""
    table = np.vstack([*tables, [[0, 0]]])
    known, first = np.unique(table[:, 0], return_index=True)
    at = known.searchsorted(keys).clip(max=len(known) - 1)
    return table[first[at], 1] * (known[at] == keys)
