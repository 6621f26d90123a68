"""Finding thresholds in a game's rules: counts at which one player changes the outcome a lot."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.games.counts import Floats, Ints

FEWEST_PLAYERS = 16  # A smaller team's counts are few, so draws meet them.
STEEP = 25  # A jump is this many times one player's part of what its whole team can change.
LINES, POINTS = 24, 129
ROUNDING = 1e-6  # Of a jump.

# From a line's number and each team's counts (B, C_i) to some measures of the outcome (B, k).
Measure = Callable[[int, Sequence[Ints]], Floats]


class Jump(NamedTuple):
    """Between two neighbouring counts on a line, one measure changes by `size`."""

    team: int
    line: int
    measure: int
    size: float
    ends: list[Ints]  # Each team's counts (2, C_i).


def largest_jumps(sizes: Sequence[int], cells: Sequence[int], measure: Measure) -> Floats:
    """The largest jump in each measure (k,), or 0 where it has none. With no jump, k is 1."""
    largest = np.zeros(1)
    for jump in find_jumps(sizes, cells, measure):
        measures = measure(jump.line, jump.ends).shape[1]
        largest = np.maximum(largest, jump.size * np.eye(measures)[jump.measure])
    return largest


def find_jumps(
    sizes: Sequence[int], cells: Sequence[int], measure: Measure, lines: int = LINES
) -> Iterator[Jump]:
    """Up to one for each line and measure. A cell is a way to play.

    Along a line, one cell's count runs from 0 to its whole team. The rest of the team keeps random
    shares of the other cells, and the other teams stand still at random counts.
    """
    rng = np.random.default_rng(0)
    for team, players in enumerate(sizes):
        if players < FEWEST_PLAYERS or cells[team] == 1:
            continue
        found, paths = [], []
        for line, cell in enumerate(np.resize(rng.permutation(cells[team]), lines).tolist()):
            others = [rng.multinomial(n, rng.dirichlet(np.ones(c))) for n, c in zip(sizes, cells)]
            shares = rng.dirichlet(np.ones(cells[team] - 1))
            paths.append(partial(_counts_on_line, others, team, cell, shares))
            found.append(_steepest(partial(measure, line), paths[-1], players))
        steps, places, spans, scales = np.swapaxes(found, 0, 1)
        least = min(STEEP / players, 0.5) * spans.max(axis=0) + 1e-9 * scales.max(axis=0)
        for line, k in np.argwhere(steps > least).tolist():
            ends = paths[line](int(places[line, k]) + np.arange(2))
            yield Jump(team, line, k, steps[line, k], ends)


def merged(counts: Ints, action: int) -> Ints:
    """Counts (B, A) in which all who do not play `action` play alike."""
    alike = np.zeros_like(counts)
    alike[:, action] = counts[:, action]
    alike[:, action - 1] += counts.sum(axis=1) - counts[:, action]
    return alike


def _counts_on_line(
    others: Sequence[Ints], team: int, cell: int, shares: Floats, own: Ints
) -> list[Ints]:
    counts = [np.tile(fixed, (len(own), 1)) for fixed in others]
    edges = np.outer(others[team].sum() - own, shares.cumsum()).round().astype(np.int64)
    counts[team] = np.insert(np.diff(edges, prepend=0), cell, own, axis=1)
    return counts


def _steepest(
    measure: Callable[[Sequence[Ints]], Floats],
    counts_at: Callable[[Ints], list[Ints]],
    players: int,
) -> tuple[Floats, Ints, Floats, Floats]:
    """Each measure's largest step of one player, where it starts, its range, and its size.

    On a long line, it zooms in where some measure's slope differs most from its usual one.
    """
    low, high, whole = 0, players, None
    while True:
        own = np.linspace(low, high, min(POINTS, high - low + 1)).round().astype(np.int64)
        values = measure(counts_at(own))
        whole = values if whole is None else whole
        slopes, span = np.diff(values, axis=0) / np.diff(own)[:, None], np.ptp(whole, axis=0)
        if len(own) == high - low + 1:
            steps = np.abs(slopes)
            return steps.max(axis=0), own[steps.argmax(axis=0)], span, np.abs(whole).max(axis=0)
        unusual = np.abs(slopes - np.median(slopes, axis=0)) / (span + 1e-300)
        low, high = own[unusual.max(axis=1).argmax() :][:2].tolist()
