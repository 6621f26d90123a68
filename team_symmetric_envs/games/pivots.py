"""Which agents a threshold counts, where agents have own states. A cell is a state and an action.

At a pivot, one more agent decides the outcome. The cells in which it does are the counted set.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.jumps import FEWEST_PLAYERS, LINES, STEEP, Jump, Measure, find_jumps

Cells = NDArray[np.bool_]
SUDDEN = 8  # A jump is this many times the median step near it.
SLIGHT = 3  # A jump for another team is this many times what one of its own agents changes.


class Thresholds(NamedTuple):
    in_rewards: Floats  # (m,): each team's largest jump, or 0.
    in_moves: Floats  # (m,): the same, in the number that shows where the team goes.
    reward_spans: Floats  # (m,): the range of each team's reward over random counts.
    sets: list[Cells]  # (S_i, X_i, A_i)


def find_thresholds(
    sizes: Sequence[int],
    shapes: Sequence[tuple[int, int]],
    times: int,
    means: Callable[[Ints, Sequence[Ints]], Floats],
) -> Thresholds:
    """`means` gives the measures (B, 2m) at a time (B,) and counts (B, X_i, A_i)."""
    cells = [x * a for x, a in shapes]

    def measure(line: int, counts: Sequence[Ints]) -> Floats:
        # Each round through the times starts at another, so a cell's lines meet several.
        time = np.full(len(counts[0]), (-1 - line - line // LINES) % times)
        return means(time, [c.reshape(-1, *shape) for c, shape in zip(counts, shapes)])

    def search(lines: int) -> list[tuple[Jump, Cells]]:
        jumps = (x for x in find_jumps(sizes, cells, measure, lines) if not _is_slight(x, measure))
        found = ((jump, _counted(jump, measure)) for jump in jumps)
        return [(jump, counted) for jump, counted in found if counted.any()]

    pivots, largest, sets = search(LINES), np.zeros(2 * len(sizes)), []
    if pivots and 2 * max(cells) > LINES:
        pivots += search(2 * max(cells))
    for jump, _ in pivots:
        largest[jump.measure] = max(largest[jump.measure], jump.size)
    for team, shape in enumerate(shapes):
        own = np.array([counted for jump, counted in pivots if jump.team == team], bool)
        sets.append(_simplest(own.reshape(-1, cells[team])).reshape(-1, *shape))
    rng, teams = np.random.default_rng(0), len(sizes)
    counts = [rng.multinomial(n, rng.dirichlet(np.full(c, 0.1), 64)) for n, c in zip(sizes, cells)]
    spans = np.ptp(np.vstack([measure(line, counts) for line in range(LINES)]), axis=0)
    return Thresholds(largest[:teams], largest[teams:], spans[:teams], sets)


def of_states(sets: Cells) -> NDArray[np.bool_]:
    """Whether each set (S, X, A) counts who is in some states, whatever they play."""
    return np.asarray((sets == sets[..., :1]).all(axis=(1, 2)))


def _values(jump: Jump, measure: Measure, team: int, own: Ints) -> Floats:
    """The measure that jumps (B,), with these counts (B, C) for one team."""
    counts = [own if i == team else c[:1].repeat(len(own), 0) for i, c in enumerate(jump.ends)]
    return measure(jump.line, counts)[:, jump.measure]


def _is_slight(jump: Jump, measure: Measure) -> bool:
    """Whether it is another large team's, and hardly more than what one agent of that team does."""
    team = jump.measure % len(jump.ends)
    own = jump.ends[team][0]
    if team == jump.team or own.sum() < FEWEST_PLAYERS:
        return False
    unit = np.eye(len(own), dtype=np.int64)
    moved = _values(jump, measure, team, own - unit[own.argmax()] + unit)
    return bool(jump.size <= SLIGHT * np.ptp(moved))


def _counted(jump: Jump, measure: Measure) -> Cells:
    """The side of the pivot with fewer agents. It is empty on a mere steep slope."""
    values = partial(_values, jump, measure, jump.team)
    # Between the ends, several agents may have moved. One of them made the jump.
    before, after = jump.ends[jump.team]
    unit = np.eye(len(before), dtype=np.int64)
    came, left = (unit.repeat(x.clip(min=0), axis=0) for x in (after - before, before - after))
    path = np.vstack([before, before + (came - left).cumsum(axis=0)])
    mover = np.abs(np.diff(values(path))).argmax()
    nearby = path[mover] + np.arange(-STEEP, STEEP + 2)[:, None] * (came - left)[mover]
    steps = np.sort(np.abs(np.diff(values(nearby[nearby.min(axis=1) >= 0]))))
    if len(steps) > 1 and steps[-1] <= SUDDEN * steps[(len(steps) - 1) // 2]:
        return np.zeros(len(before), bool)
    others = path[mover] - left[mover]
    found = values(others + unit)
    high = found > (found.min() + found.max()) / 2
    return min(high, ~high, key=lambda side: others @ side)


def _simplest(sets: Cells) -> Cells:
    """Without those that smaller ones make up, which is how two pivots at once look.

    A set and the rest are one threshold, for which the one with fewer cells stands.
    """
    kept = sets[:0]
    for cells in sorted(np.unique(sets, axis=0), key=np.sum):
        parts = kept[(kept <= cells).all(axis=1)]
        if (parts.any(axis=0) != cells).any() and not (kept == ~cells).all(axis=1).any():
            kept = np.vstack([kept, cells])
    return kept ^ (kept.mean(axis=1, keepdims=True) > 0.5)
