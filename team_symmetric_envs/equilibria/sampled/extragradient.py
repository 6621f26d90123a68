"""Projected extragradient, with a step for each state and a game that sharpens as it goes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from team_symmetric_envs.equilibria.sampled.field import BaseField, Field
from team_symmetric_envs.games.counts import Floats

EARLY_DRAWS, BACKUPS = 16, 5
# Shares of the iterations: blocs have become players, draws rise, and averaging begins.
SHARP, LATE, AVERAGED = 0.55, 0.65, 0.75
FIRST_BLOCS = 8
FIRST_STEP = 0.2
# A step is right when its correction is half as long as itself.
CORRECTION = 0.5


class StepControl(NamedTuple):
    """How an extragradient step's length adapts."""

    longest: float = 10.0
    least_divisor: float = 2 / 3
    greatest_divisor: float = 3.0
    axis: int | None = 1  # With None, all states share one step.
    same_team: Floats | None = None  # With this (N, N), each team has its own step in each state.

    def length(self, moves: Floats) -> Floats:
        if self.same_team is None:
            return np.linalg.norm(moves, axis=self.axis, keepdims=True)
        return np.sqrt(np.square(moves) @ self.same_team)


BY_STATE = StepControl()


def extragradient(
    field: Field, profile: Floats, iterations: int, draws: int, blurred: bool, apart: bool = False
) -> Floats:
    """The mean of the last iterates from `profile` (S, N).

    A large team's equilibrium often sits on a kink of the rules, where only tiny steps are stable.
    If `blurred`, players at first move in a few blocs, which rounds the kinks, and then in ever
    more. Each stage leaves the next only a short way to go.

    If `apart`, each team has its own step. One that sits on a threshold needs a tiny one, and would
    hold back another that has a long, flat way to go.
    """
    values = field.values(field.sample(profile, EARLY_DRAWS, field.seed()), profile)
    steps = steps_aside = np.full((len(profile), 1), FIRST_STEP)
    total, averaged = 0 * profile, 0
    control = StepControl(same_team=field.same_team if apart else None)
    for progress in np.arange(iterations) / iterations:
        blocs = blocs_at(progress / SHARP, field.sizes.max()) if blurred else math.inf
        same_draws = draws if progress >= LATE else EARLY_DRAWS, field.seed(), blocs
        sample = field.sample(profile, *same_draws)
        for _ in range(BACKUPS):
            values = field.backed_up(sample, profile, values)
        gains_at = partial(_gains_at, field, values, same_draws)
        gains = field.gains(sample, values)
        profile, steps = extragradient_step(field.project, profile, steps, gains, gains_at, control)
        profile, steps_aside = step_aside(field, profile, steps_aside, gains_at, control)
        if progress >= AVERAGED:
            total, averaged = total + profile, averaged + 1
    return total / averaged


def blocs_at(sharpness: float, largest_team: int, first: int = FIRST_BLOCS) -> float:
    """The blocs that a team moves in. At a `sharpness` of 1, each player is its own."""
    return first * max(largest_team / first, 1) ** sharpness if sharpness < 1 else math.inf


def extragradient_step(
    project: Callable[[Floats], Floats],
    profile: Floats,
    steps: Floats,
    gains: Floats,
    gains_at: Callable[[Floats], Floats],
    control: StepControl = BY_STATE,
) -> tuple[Floats, Floats]:
    """The next profile, and each state's next step. `gains_at` uses the draws of `gains`."""
    trial = project(profile + steps * gains)
    corrected = project(profile + steps * gains_at(trial))
    ratio = control.length(corrected - trial) / (control.length(trial - profile) + 1e-12)
    divisor = np.clip(ratio / CORRECTION, control.least_divisor, control.greatest_divisor)
    return np.where(ratio < 1, corrected, profile), np.minimum(steps / divisor, control.longest)


def step_aside(
    field: BaseField,
    profile: Floats,
    steps: Floats,
    gains_at: Callable[[Floats], Floats],
    control: StepControl,
) -> tuple[Floats, Floats]:
    """A step among the actions with no threshold. It can be far longer than one across it."""
    if not field.has_choices_aside:
        return profile, steps
    project = partial(field.project_aside, profile)
    return extragradient_step(project, profile, steps, gains_at(profile), gains_at, control)


def _gains_at(field: Field, values: Floats, draws: tuple[int, int, float], trial: Floats) -> Floats:
    return field.gains(field.sample(trial, *draws), values)
