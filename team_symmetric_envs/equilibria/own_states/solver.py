"""An equilibrium among policies that read an agent's own state and the time, from draws.

The method is optimistic gradient ascent with AdaProx's step (Antonakopoulos et al., 2021). That
step shrinks only as fast as the gains change, and so suits smooth games and noisy ones alike.
Thresholds have their own methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.equilibria.own_states.budgets import episode_work, sweeping, usual_episodes
from team_symmetric_envs.equilibria.own_states.marginal import marginal_regret, mean_advantages
from team_symmetric_envs.equilibria.own_states.measures import (
    following,
    mean_returns,
    regret_of_play,
)
from team_symmetric_envs.equilibria.own_states.thresholds import threshold_methods
from team_symmetric_envs.equilibria.sampled.estimates import worst_of
from team_symmetric_envs.equilibria.sampled.solver import SHARE, allowed_share, gave_up
from team_symmetric_envs.equilibria.simplex import project
from team_symmetric_envs.games.counts import Strategies
from team_symmetric_envs.games.own_states import OwnStateRules

METHOD = "optimistic gradient"
STAGES = (200, 1), (400, 2), (800, 4), (1600, 4)  # Iterations, and a factor on their episodes.
FIRST_STEP = 0.3
EPISODES, _WORK = (2, 64), 2**18  # The fewest and the most, and what sets them in between.


def solve_own_states(rules: OwnStateRules, near: Strategies | None, seed: int) -> Equilibrium:
    """The search goes by marginal regret. The answer has its exact one, if that is affordable."""
    rng = np.random.default_rng(seed)
    best, method = search(rules, near, rng)
    regret, error = worst_of(*regret_of_play(rules, following(best), int(rng.integers(2**63))))
    return Equilibrium(best, mean_returns(rules, best, rng), regret, method, error)


def search(
    rules: OwnStateRules, near: Strategies | None, rng: np.random.Generator
) -> tuple[Strategies, str]:
    def checked(profile: Strategies) -> tuple[float, float]:
        return worst_of(*marginal_regret(rules, following(profile), rng, usual_episodes(rules)))

    shapes = zip(rules.num_states, rules.roster.num_actions)
    best = tuple(np.full((rules.horizon or 1, x, a), 1 / a) for x, a in shapes)
    (regret, error), method = checked(best), "uniform play"
    uniform, units = regret, _units(rules, best, rng)
    if near is not None:
        best, (regret, error), method = near, checked(near), "near"
    swept, rounding = sweeping(rules) is not None, 1e-13 * rules._thresholds.reward_spans.max()
    methods = threshold_methods(rules, units, rng) if swept else _ascents(rules, units, best, rng)
    for name, step in methods:
        # On a threshold, the error may be an allowance, or the noise of a tie that can be left.
        if regret <= max(SHARE * uniform, rounding if swept else error):
            return best, method
        if (found := checked(profile := step(best)))[0] < regret:
            best, (regret, error), method = profile, found, name
    if regret - error > allowed_share(rules.roster) * uniform:
        raise gave_up(rules.roster, uniform, best, regret)
    return best, method


def _ascents(
    rules: OwnStateRules, units: list[float], profile: Strategies, rng: np.random.Generator
) -> Iterator[tuple[str, Callable[[Strategies], Strategies]]]:
    """Each stage goes on from the last one's answer, even if an earlier one was better."""
    episodes = int(np.clip(_WORK // episode_work(rules), *EPISODES))

    def stage(iterations: int, factor: int, _: Strategies) -> Strategies:
        nonlocal profile
        step = FIRST_STEP / factor**2
        profile = _ascend(rules, profile, units, iterations, factor * episodes, step, rng)
        return profile

    return ((METHOD, partial(stage, *own)) for own in STAGES)


def _units(rules: OwnStateRules, uniform: Strategies, rng: np.random.Generator) -> list[float]:
    """Each team's typical gain, so that no team's payoff scale or size matters."""
    gains = mean_advantages(rules, following(uniform), rng, EPISODES[1] // 4)
    return [float(np.sqrt(np.square(team).mean())) or 1.0 for team in gains]


def _ascend(
    rules: OwnStateRules,
    profile: Strategies,
    units: list[float],
    iterations: int,
    episodes: int,
    step: float,
    rng: np.random.Generator,
) -> Strategies:
    """The mean of the last third's iterates."""

    def gains_at(x: Strategies) -> Strategies:
        found = mean_advantages(rules, following(x), rng, episodes)
        return tuple(team / unit for team, unit in zip(found, units))

    def moved(gains: Strategies) -> Strategies:
        return tuple(project(x + g / changes**0.5, np.True_) for x, g in zip(profile, gains))

    changes, gains, trials = step**-2, gains_at(profile), []
    for _ in range(iterations):
        trials.append(moved(gains))
        before, gains = gains, gains_at(trials[-1])
        profile = moved(gains)
        changes += max(np.square(b - a).sum(axis=2).mean() for a, b in zip(before, gains))
    return tuple(np.mean(team, axis=0) for team in zip(*trials[2 * iterations // 3 :]))
