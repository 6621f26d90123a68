"""The decision problem that one player faces while all others follow a profile."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from team_symmetric_envs.equilibria.sampled.draws import Points, Quantiles
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import Rules, SizeError

MAX_MOVES = 20_000_000
GAMES_AT_ONCE = 16_384  # Small enough for the processor's cache.


@dataclass(frozen=True)
class Deviations:
    """What follows each of the teams' N actions in U states, when one player plays it.

    The actions of all teams lie side by side, and `owner` (N,) has the team of each.
    """

    rewards: Floats  # (U, N, m): what every team is paid, and for its own the player.
    moves: sparse.csr_array  # (U * N, S)
    owner: Ints

    def returns(self, values: Floats, discount: float) -> Floats:
        """Every team's return (U, N, m), if the next states have these values (S, m)."""
        return self.rewards + discount * (self.moves @ values).reshape(self.rewards.shape)

    def payoffs(self, values: Floats, discount: float) -> Floats:
        """The deviating player's own return. Shape (U, N)."""
        return self.returns(values, discount)[:, np.arange(len(self.owner)), self.owner]


def deviations(
    rules: Rules,
    profile: Floats,
    points: Points,
    seed: int,
    blocs: float = math.inf,
    states: Ints | None = None,
) -> Deviations:
    """`profile` (U, N) has the teams' strategies side by side. One `seed` gives the same draws."""
    roster, rng = rules.roster, np.random.default_rng(seed)
    states = np.arange(rules.num_states) if states is None else states
    owner = np.repeat(np.arange(roster.num_teams), roster.num_actions)
    at_once = max(1, GAMES_AT_ONCE // (len(owner) * points.draws))
    rewards, moves, entries = [], [], 0
    for start in range(0, len(states), at_once):
        some = slice(start, start + at_once)
        quantiles = points.shifted(len(states[some]), rng)
        counts = _with_one_deviating(roster, profile[some], quantiles, blocs)
        outcomes = rules.outcomes(states[some].repeat(len(owner) * points.draws), counts)
        paid = outcomes.rewards
        if outcomes.own is not None:
            lone = np.tile(np.arange(len(owner)).repeat(points.draws), len(states[some]))
            paid = outcomes.for_deviator(owner[lone], lone - owner.searchsorted(owner)[lone])
        rewards.append(paid.reshape(roster.num_teams, -1, points.draws).mean(axis=2).T)
        moves.append(mean_moves(outcomes, rules.sizes, points.draws))
        check_moves(entries := entries + moves[-1].nnz)
    paid = np.concatenate(rewards).reshape(len(states), len(owner), -1)
    return Deviations(paid, moves[0] if len(moves) == 1 else sparse.vstack(moves, "csr"), owner)


def check_moves(entries: int) -> None:
    if entries > MAX_MOVES:
        raise SizeError(
            f"The scenario is past the size limit of {MAX_MOVES:,} moves from a state, by an "
            "action, to a next state. Use fewer states, or fewer branches in their next levels."
        )


def _with_one_deviating(
    roster: Roster, profile: Floats, quantiles: list[Quantiles], blocs: float
) -> list[Ints]:
    """Each team's counts (U * N * D, A_i). Every action meets the same draws of the others."""
    counts = []
    edges = pairwise(accumulate(roster.num_actions, initial=0))
    for players, own, (first, stop) in zip(roster.team_sizes, quantiles, edges):
        whole, mates = (
            own.counts(n, profile[:, first:stop], blocs) for n in (players, players - 1)
        )
        # Actions run down the first axis in memory, which is how rules read them.
        team = np.empty((stop - first, *profile.shape, whole.shape[1]), dtype=np.int64)
        team[:] = whole.transpose(2, 0, 1)[:, :, None]
        team[:, :, first:stop] = mates.transpose(2, 0, 1)[:, :, None]
        for action in range(stop - first):
            team[action, :, first + action] += 1
        counts.append(team.reshape(stop - first, -1).T)
    return counts
