"""Projected extragradient, with a step for each state and a game that sharpens as it goes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from team_symmetric_envs.equilibria.sampled.field import Field
from team_symmetric_envs.games.counts import Floats

EARLY_DRAWS, BACKUPS = 16, 5
# Shares of the iterations: blocs have become players, draws rise, and averaging begins.
SHARP, LATE, AVERAGED = 0.55, 0.65, 0.75
FIRST_BLOCS = 8
FIRST_STEP, LONGEST_STEP = 0.2, 10.0
# A step is right when its correction is half as long as itself.
CORRECTION = 0.5


def extragradient(
    field: Field, profile: Floats, iterations: int, draws: int, blurred: bool
) -> Floats:
    """The mean of the last iterates from `profile` (S, N).

    A large team's equilibrium often sits on a kink of the rules, where only tiny steps are stable.
    If `blurred`, players at first move in a few blocs, which rounds the kinks, and then in ever
    more. Each stage leaves the next only a short way to go.
    """
    values = field.values(field.sample(profile, EARLY_DRAWS, field.seed()), profile)
    steps, total, averaged = np.full((len(profile), 1), FIRST_STEP), 0 * profile, 0
    growth = max(field.sizes.max() / FIRST_BLOCS, 1)
    for progress in np.arange(iterations) / iterations:
        sharp = progress >= SHARP or not blurred
        blocs = math.inf if sharp else FIRST_BLOCS * growth ** (progress / SHARP)
        same_draws = draws if progress >= LATE else EARLY_DRAWS, field.seed(), blocs
        sample = field.sample(profile, *same_draws)
        for _ in range(BACKUPS):
            values = field.backed_up(sample, profile, values)
        gains_at = partial(_gains_at, field, values, same_draws)
        gains = field.gains(sample, values)
        profile, steps = extragradient_step(field, profile, steps, gains, gains_at)
        if progress >= AVERAGED:
            total, averaged = total + profile, averaged + 1
    return total / averaged


def extragradient_step(
    field: Field,
    profile: Floats,
    steps: Floats,
    gains: Floats,
    gains_at: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """The next profile, and each state's next step (U, 1). `gains_at` uses the draws of `gains`."""
    trial = field.project(profile + steps * gains)
    corrected = field.project(profile + steps * gains_at(trial))
    ratio = _lengths(corrected - trial) / (_lengths(trial - profile) + 1e-12)
    steps = np.minimum(steps / np.clip(ratio / CORRECTION, 2 / 3, 3), LONGEST_STEP)
    return np.where(ratio < 1, corrected, profile), steps


def _gains_at(field: Field, values: Floats, draws: tuple[int, int, float], trial: Floats) -> Floats:
    return field.gains(field.sample(trial, *draws), values)


def _lengths(moves: Floats) -> Floats:
    return np.linalg.norm(moves, axis=1, keepdims=True)
