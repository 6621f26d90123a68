"""A damped Newton's method on fixed draws. It also reaches equilibria that repel gradient steps."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.sampled.field import BaseField, GainsAt, share_deviation
from team_symmetric_envs.games.counts import Floats

SLOPE_DRAWS, SLOPES_EVERY = 64, 3
_SUPPORT_TRIES = 6


def newton(field: BaseField, profile: Floats, iterations: int, draws: int) -> Floats:
    """Each state takes the steps that lower its one-step regret, and shortens the others."""
    seed, damping = field.seed(), np.full(len(profile), 0.1)
    for iteration in range(iterations):
        gains, gains_at = field.around(profile, draws, seed)
        if iteration % SLOPES_EVERY == 0:
            jacobian = _jacobian(field, profile, gains_at, min(SLOPE_DRAWS, draws), seed)
        trial = implicit_step(
            field, profile, gains / damping[:, None], jacobian / damping[:, None, None]
        )
        after = gains_at(trial, draws, seed)
        better = field.gaps(trial, after) <= field.gaps(profile, gains)
        profile = np.where(better[:, None], trial, profile)
        damping = np.clip(np.where(better, damping / 4, damping * 4), 1e-3, 1e4)
    return profile


def _jacobian(
    field: BaseField, profile: Floats, gains_at: GainsAt, draws: int, seed: int
) -> Floats:
    """Entry [s, a, b]: how the gain of `a` changes as the team of `b` moves toward `b`."""
    base, columns = gains_at(profile, draws, seed), []
    for action, (team, players) in enumerate(zip(field.same_team, field.sizes)):
        share = profile[:, action, None]
        # Half the counts' own spread: a shorter move would shift too few of the draws.
        length = share_deviation(share, players) / 2
        reach = np.minimum(length / np.maximum(1 - share, 1e-9), 1)
        moved = profile + reach * team * (np.eye(len(team))[action] - profile)
        columns.append((gains_at(moved, draws, seed) - base) / reach)
    return np.stack(columns, axis=2)


def implicit_step(field: BaseField, profile: Floats, gains: Floats, jacobian: Floats) -> Floats:
    """Solve y = project(profile + gains + jacobian @ (y - profile)), by guessing supports."""
    support, same, unit = profile > 0, field.same_team, np.eye(profile.shape[1])
    for _ in range(_SUPPORT_TRIES):
        even = support / (support @ same)
        # Within the support, a move is a centred gain. Outside it, all the mass is given up.
        centring = support[:, :, None] * (unit - same * even[:, None, :])
        dropped = profile * ~support
        wanted = np.matvec(centring, gains) - dropped + even * (dropped @ same)
        move = np.matvec(np.linalg.pinv(unit - centring @ jacobian), wanted)
        guess, support = support, field.project(profile + gains + np.matvec(jacobian, move)) > 0
        if np.array_equal(guess, support):
            break
    return field.project(profile + move)
