"""A game's shape and numbers, in the flat arrays that the kernels read."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.games.counts import (
    Floats,
    Ints,
    count_vectors,
    log_multinomials,
    num_counts,
    one_more,
)

# The rows of `shape`. Each has one column per team, and the offset rows end with the total.
PLAYERS = 0
FIRST_ACTION = 1  # Offset of the team's block in one state's profile.
FIRST_COUNT = 2  # Offset of its count vectors among all teams'.
MATES = 3  # Count vectors of its n - 1 players.
REST = 4  # Count vectors of its n - 2 players.
JOIN_MATES = 5  # Offset in `indices` of `one_more(n - 1)`.
JOIN_REST = 6  # Offset in `indices` of `one_more(n - 2)`, which `count_vectors(n - 2)` follows.


class Problem(NamedTuple):
    shape: Ints
    indices: Ints
    log_ways: Floats  # Log multinomial coefficients for n - 2 players, at FIRST_COUNT.
    # (S, m * k, cells), scaled to [0, 1] for each team. A team has one row, or one for each action.
    rewards: Floats
    transitions: Floats  # (S, cells, S). Not read when the discount is 0.
    discount: float
    blocks: Ints  # Block k of a profile is x[blocks[k]:blocks[k + 1]].


@lru_cache(maxsize=32)
def layout(team_sizes: tuple[int, ...], num_actions: tuple[int, ...]) -> tuple[Ints, Ints, Floats]:
    """The first three fields of a `Problem`."""
    shape = np.zeros((7, len(team_sizes) + 1), dtype=np.int64)
    shape[PLAYERS, :-1] = team_sizes
    shape[FIRST_ACTION, 1:] = np.cumsum(num_actions)
    shape[FIRST_COUNT, 1:] = np.cumsum([num_counts(n, a) for n, a in zip(team_sizes, num_actions)])
    log_ways = np.zeros(shape[FIRST_COUNT, -1])
    parts: list[Ints] = []
    for team, (n, a) in enumerate(zip(team_sizes, num_actions)):
        shape[MATES, team] = num_counts(n - 1, a)
        shape[JOIN_MATES, team] = sum(part.size for part in parts)
        parts.append(one_more(n - 1, a))
        if n > 1:
            shape[REST, team] = num_counts(n - 2, a)
            shape[JOIN_REST, team] = sum(part.size for part in parts)
            parts += [one_more(n - 2, a), count_vectors(n - 2, a)]
            log_ways[shape[FIRST_COUNT, team] :][: shape[REST, team]] = log_multinomials(n - 2, a)
    return shape, np.concatenate([part.ravel() for part in parts]), log_ways
