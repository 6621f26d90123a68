"""Sweeps that cost too much stop only where the rules jump, and at a few random places."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.equilibria.own_states.sweeps import Sweeps
from team_symmetric_envs.games.counts import Floats, Ints

PIVOTS, DRAWN, BRANCHES = 4, 2, 8
REAL = 1 / 16  # Of the largest jump. A smaller step is still sought, and has no allowance.

# From one team's counts (B, K, X, A) to measures (B, K, k), in units of their largest jumps.
Measure = Callable[[Ints], Floats]


class Thinned(NamedTuple):
    counts: Ints  # (B, K, X, A)
    used: np.ndarray  # (B, K)
    rates: Floats  # (B, L)
    missed: Floats  # (B,): the chance of pivots that the line has and the draws do not.
    crowded: np.ndarray  # (B,): whether there may be more pivots than were sought.


def thinned(
    sweeps: Sweeps, index: int, players: int, measure: Measure, rng: np.random.Generator
) -> Thinned:
    """The search runs along a line on which each side of the set has its mean shares."""
    mass, cells, line = sweeps.mass[:, index], sweeps.sets[index], partial(sweeps.line, index)
    pivots, found, steps = _steepest(lambda x: measure(line(x, players)), sweeps.lengths[:, index])
    games, sure = np.arange(len(mass))[:, None], np.zeros(mass.shape, bool)
    np.logical_or.at(sure, (games, pivots), found)
    rest = (mass * ~sure).cumsum(axis=1)
    quantiles = rest[:, -1:] * (np.arange(DRAWN) + rng.random((len(mass), 1))) / DRAWN
    drawn = (rest[:, None] < quantiles[..., None]).sum(axis=2)
    counts = sweeps.counts(index, np.hstack([pivots, drawn]), rng)
    used = np.hstack([found, quantiles > 0])
    rates = np.where(sure, 1, DRAWN * mass / (rest[:, -1:] + 1e-300))

    # A threshold that weighs the set's cells differently is elsewhere in each draw.
    lacking = players - counts[:, :PIVOTS].sum(axis=(2, 3))
    ends = (measure(counts[:, :PIVOTS] + sweeps.typical(lacking, x)) for x in (cells, ~cells))
    real = found & (steps > REAL)
    lost = real & (lacking > 0) & (np.abs(np.subtract(*ends)).max(axis=2) < steps / 2)
    missed = (lost * steps * mass[games, pivots]).sum(axis=1)
    return Thinned(counts, used, rates, missed, real.all(axis=1))


def _steepest(along: Callable[[Ints], Floats], lengths: Ints) -> tuple[Ints, np.ndarray, Floats]:
    """Zooms in on the most unusual steps (B, P): their places, whether they exist, their sizes."""
    low, width, usual = np.zeros((len(lengths), 1), int), lengths[:, None], None
    while True:
        edges = low[..., None] + width[..., None] * np.arange(BRANCHES + 1) // BRANCHES
        values = along(edges.reshape(len(low), -1)).reshape(*edges.shape, -1)
        low, width = (x.reshape(len(low), -1) for x in (edges[..., :-1], np.diff(edges)))
        change = np.diff(values, axis=2).reshape(*low.shape, -1)
        if usual is None:
            usual = np.median(change / width[..., None].clip(min=1), axis=1, keepdims=True)
        unusual = np.where(width > 0, np.abs(change - usual * width[..., None]).max(axis=2), -1)
        best = np.argsort(-unusual, axis=1, kind="stable")[:, :PIVOTS]
        low, width, unusual = (np.take_along_axis(x, best, axis=1) for x in (low, width, unusual))
        if width.max() <= 1:
            return low.clip(max=lengths[:, None] - 1), width > 0, unusual
