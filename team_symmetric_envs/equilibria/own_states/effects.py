"""What one more agent changes in a step, for each state and action that it could be in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Moves, OwnStateRules

_BLOCK_NUMBERS = 2**20


class Effects(NamedTuple):
    teams: Floats  # (B, X, A, m): on each team's return, less the mean over the cells.
    lands: Floats  # (B, X, A, X): the agent's own move.
    paid: Floats | None  # (B, X, A): its own reward, if it has such.


def without_one(agents: Ints, rng: np.random.Generator) -> Ints:
    """Counts (B, ...) less a random agent."""
    own = agents.reshape(len(agents), -1).copy()
    own[np.arange(len(own)), draw(own.astype(float), rng)] -= 1
    return own.reshape(agents.shape)


def effects(
    rules: OwnStateRules, team: int, time: int, others: Sequence[Ints], worth: Sequence[Floats]
) -> Effects:
    """Later steps count through `worth` (B, X_i, m): what one more agent in each state brings."""
    episodes, states, actions = others[team].shape
    parts, paid = [], []
    for game, cell, counts in in_each_cell(team, others):
        effect, moves = rules.outcomes(np.full(len(game), time), counts)
        shared = any(move.paid is None for move in moves)  # Only such a team reads the worth.
        for arriving, values in zip(arrivals(moves, counts), worth) if shared else ():
            effect += rules.discount * np.einsum("bx,bxm->bm", arriving, values[game])
        parts.append((effect, moves[team].of(cell)))
        if (own := moves[team].paid) is not None:
            paid.append(own[np.arange(len(game)), cell])
    total, lands = (np.concatenate(x).reshape(episodes, states, actions, -1) for x in zip(*parts))
    own = np.concatenate(paid).reshape(others[team].shape) if paid else None
    return Effects(total - total.mean(axis=(1, 2), keepdims=True), lands, own)


def in_each_cell(team: int, others: Sequence[Ints]) -> Iterator[tuple[Ints, Ints, list[Ints]]]:
    """Each game with one more agent in each cell, in blocks of games, cells and counts."""
    episodes, cells = len(others[team]), others[team][0].size
    block = max(1, _BLOCK_NUMBERS // sum(c[0].size for c in others))
    for first in range(0, episodes * cells, block):
        game, cell = np.divmod(np.arange(first, min(first + block, episodes * cells)), cells)
        yield game, cell, with_one(team, others, game, cell)


def with_one(team: int, others: Sequence[Ints], games: Ints, cells: Ints) -> list[Ints]:
    counts = [c[games] for c in others]
    counts[team][np.arange(len(games)), *np.divmod(cells, others[team].shape[2])] += 1
    return counts


def arrivals(moves: Sequence[Moves], counts: Sequence[Ints]) -> list[Floats]:
    """How many of each team are expected in each state (B, X_i)."""
    return [move.expected(own.reshape(len(own), -1)) for move, own in zip(moves, counts)]
