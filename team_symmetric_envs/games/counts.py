"""Count vectors: how many of a team's players play each action.

A team's count vectors are ordered descending lexicographically: (2,0), (1,1), (0,2).
A *cell* is one count vector per team. Cells are numbered in row-major order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from team_symmetric_envs.errors import GameError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Strategies = tuple[Floats, ...]

MAX_ENTRIES = 10**8


def num_counts(players: int, actions: int) -> int:
    """How many count vectors a team has."""
    return math.comb(players + actions - 1, actions - 1)


def count_vectors(players: int, actions: int) -> Ints:
    """Every count vector of a team, in table order. Shape (C, actions), read-only."""
    whole = isinstance(players, Integral) and isinstance(actions, Integral)
    if not (whole and players >= 0 and actions >= 1):
        raise GameError(
            "count_vectors takes whole numbers, at least 0 players and 1 action, "
            f"not {players!r} and {actions!r}."
        )
    players, actions = int(players), int(actions)
    # With this many of both there are over 10^17 vectors, and counting them would itself be slow.
    if min(players, actions) > 30 or num_counts(players, actions) * actions > MAX_ENTRIES:
        raise GameError(
            f"The count vectors of {players:,} players with {actions:,} actions are past the size "
            f"limit of {MAX_ENTRIES:,} numbers. Use fewer, or a Scenario, which needs no table."
        )
    return _count_vectors(players, actions)


@lru_cache(maxsize=64)
def _count_vectors(players: int, actions: int) -> Ints:
    vectors = np.empty((num_counts(players, actions), actions), dtype=np.int64)
    rank = np.arange(len(vectors))
    left = np.full(len(vectors), players)
    for action in range(actions - 1):
        before = _ranks_before(players, actions)[action]
        rest = np.searchsorted(before, rank, side="right") - 1
        vectors[:, action] = left - rest
        rank, left = rank - before[rest], rest
    vectors[:, -1] = left
    vectors.setflags(write=False)
    return vectors


@lru_cache(maxsize=64)
def _ranks_before(players: int, actions: int) -> Ints:
    """Entry [a, r]: the ways to leave fewer than `r` players to the actions after `a`."""
    table = np.empty((actions - 1, players + 1 if actions > 1 else 0), dtype=np.int64)
    row = np.arange(table.shape[1])
    for action in reversed(range(actions - 1)):
        table[action] = row
        row = np.cumsum(row)
    return table


def count_index(counts: Ints, players: int) -> Ints:
    """The table positions of count vectors. Shape (..., A) -> (...)."""
    if (actions := counts.shape[-1]) == 2:  # The commonest case needs no table.
        return np.subtract(players, counts[..., 0], dtype=np.int64)
    rest = players - np.cumsum(counts[..., :-1], axis=-1)
    return _ranks_before(players, actions)[np.arange(actions - 1), rest].sum(axis=-1)


def cell_index(counts: Sequence[Ints], team_sizes: Sequence[int]) -> Ints:
    """The cell numbers of one (..., A_i) count array per team."""
    cell = count_index(counts[0], team_sizes[0])
    for team, players in zip(counts[1:], team_sizes[1:]):
        cell = cell * num_counts(players, team.shape[-1]) + count_index(team, players)
    return cell


def cell_counts(
    cells: Ints, team_sizes: Sequence[int], num_actions: Sequence[int]
) -> tuple[Ints, ...]:
    """The inverse of `cell_index`."""
    vectors = [count_vectors(n, a) for n, a in zip(team_sizes, num_actions)]
    positions = np.unravel_index(cells, [len(v) for v in vectors])
    return tuple(v[p] for v, p in zip(vectors, positions))


@lru_cache(maxsize=64)
def log_multinomials(players: int, actions: int) -> Floats:
    """The log of each count vector's multinomial coefficient. Shape (C,)."""
    return gammaln(players + 1) - gammaln(count_vectors(players, actions) + 1).sum(axis=1)


@lru_cache(maxsize=64)
def one_more(players: int, actions: int) -> Ints:
    """Entry [c, a]: where count vector `c` lands when one more player joins and plays `a`."""
    vectors = count_vectors(players, actions)
    units = np.eye(actions, dtype=np.int64)
    return np.stack([count_index(vectors + unit, players + 1) for unit in units], axis=1)


def count_probabilities(players: int, strategy: Floats) -> Floats:
    """The probability of each count vector when all play `strategy`. Shape (..., A) -> (..., C)."""
    actions = strategy.shape[-1]
    logs = xlogy(count_vectors(players, actions), strategy[..., None, :]).sum(axis=-1)
    probs = np.exp(logs + log_multinomials(players, actions))
    return probs / probs.sum(axis=-1, keepdims=True)
