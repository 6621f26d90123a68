"""A last step toward the best response, for an equilibrium that sits on a threshold.

There, too few volunteers cost a player far more than too many. Gradient methods aim at the tie
itself, and the noise of their draws leaves half of the states on its costly side.
"""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.sampled.field import BaseField, share_deviation
from team_symmetric_envs.games.counts import Floats

# In deviations of the team's share of the response's action.
LENGTHS = np.append(0, 2.0 ** np.arange(-9, 2))
CUTS = 1 - 4.0 ** -np.arange(1, 8)  # Of an action that far too many play.
REPLICATES = 4


def line_search(field: BaseField, profile: Floats, draws: int) -> Floats:
    """Each team in each state takes the step with its least mean regret over separate draws."""
    _, gains_at = field.around(profile, draws, field.seed())
    seeds, same = [field.seed() for _ in range(REPLICATES)], field.same_team

    def advantages(trial: Floats) -> Floats:
        gains = np.array([gains_at(trial, draws, seed) for seed in seeds])
        return gains - (trial * gains) @ same

    def best_of(gains: Floats) -> Floats:
        parts = split(gains, field.num_actions)
        return np.hstack([np.eye(own.shape[1])[own.argmax(axis=1)] for own in parts])

    def regrets(trial: Floats) -> Floats:
        return np.mean([best_of(gains) * gains for gains in advantages(trial)], axis=0) @ same

    # The action that some draw says would gain most is the one that the team is short of.
    response = best_of((found := advantages(profile)).max(axis=0))
    deviation = share_deviation((response * profile) @ same, field.sizes)
    trials = profile + np.multiply.outer(LENGTHS, deviation).clip(max=1) * (response - profile)
    # Away steps, for an action that a threshold on another holds back from its own.
    wasted = profile * best_of(-profile * found.mean(axis=0))
    fewer = profile - np.multiply.outer(CUTS, wasted)
    trials = np.concatenate([trials, fewer / (fewer @ same)])
    chosen = np.argmin(list(map(regrets, trials)), axis=0)
    return np.take_along_axis(trials, chosen[None], axis=0)[0]
