"""Pivots at which one agent decides where many go. That is too large a change for first order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.equilibria.own_states.effects import arrivals, in_each_cell, with_one
from team_symmetric_envs.equilibria.own_states.episodes import NEGLECTED, played
from team_symmetric_envs.equilibria.sampled.draws import Stratified
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules, Play

FEWEST_REPEATS, _STEPS = 4, 2**12


class MassMoves(NamedTuple):
    """At N pivots, some cells lead to another outcome than the first cell does."""

    games: Ints  # (N,)
    cells: np.ndarray  # (N, X, A)
    arrivals: list[Floats]  # (N, X_i): how many more that outcome brings to each state.
    returns: Floats  # (N, m): how much more each team then earns, in episodes played out.


def mass_moves(
    rules: OwnStateRules,
    play: Play,
    team: int,
    times: Sequence[int],
    others: Sequence[Ints],
    rng: np.random.Generator,
) -> MassMoves | None:
    """Among B games at the first of the remaining `times`."""
    blocks = (
        arrivals(rules.outcomes(np.full(len(games), times[0]), counts)[1], counts)
        for games, _, counts in in_each_cell(team, others)
    )
    shape = len(others[team]), others[team][0].size, -1
    more = [x - x[:, :1] for x in (np.concatenate(own).reshape(shape) for own in zip(*blocks))]
    # A move of many is past the noise in a team's counts, and past the agent's own move.
    noise = np.sqrt(rules.roster.team_sizes) / 2 + (np.arange(len(more)) == team)
    moved = np.max([np.abs(x).sum(axis=2) / 2 / own for x, own in zip(more, noise)], axis=0)
    if not len(games := np.flatnonzero(moved.max(axis=1) > 1)):
        return None
    moved, farthest = moved[games], moved[games].argmax(axis=1)
    repeats = max(_STEPS // (len(games) * len(rules.times(NEGLECTED))), FEWEST_REPEATS)

    def returns(cells: Ints) -> Floats:
        counts = with_one(team, others, games.repeat(repeats), cells.repeat(repeats))
        _, states = rules.step(np.full(len(counts[0]), times[0]), counts, even := Stratified(rng))
        steps = enumerate(played(rules, play, times[1:], states, even))
        total = np.sum([rules.discount**t * step.rewards for t, step in steps], axis=0)
        return total.reshape(len(games), repeats, -1).mean(axis=1)

    cells = (moved > moved.max(axis=1, keepdims=True) / 2).reshape(-1, *others[team].shape[1:])
    gained = returns(farthest) - returns(0 * farthest)
    return MassMoves(games, cells, [x[games, farthest] for x in more], gained)
