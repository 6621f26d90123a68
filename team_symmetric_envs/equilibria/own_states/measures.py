"""Regret and values in a scenario with own states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from team_symmetric_envs.equilibria.own_states.budgets import plain_episodes, usual_episodes
from team_symmetric_envs.equilibria.own_states.episodes import NEGLECTED
from team_symmetric_envs.equilibria.own_states.exact import MAX_WORK, exact_regret, work
from team_symmetric_envs.equilibria.own_states.marginal import marginal_regret
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.own_states import OwnStateRules, Play

VALUE_EPISODES = 8  # Times those of a regret, which cost far more each.


def checked_profile(
    rules: OwnStateRules, strategies: Sequence[ArrayLike], name: str = "strategies"
) -> Strategies:
    """For each team, a strategy at each time and own state (T, X_i, A_i). An endless T is 1."""
    shapes = [(rules.horizon or 1, *own) for own in zip(rules.num_states, rules.roster.num_actions)]
    return checks.shaped_profile(strategies, shapes, "times, own states, actions", name)


def following(profile: Strategies) -> Play:
    """Play that does not watch the shares."""
    return lambda time, states, _: [
        np.broadcast_to(x[time], (len(states[0]), *x.shape[1:])) for x in profile
    ]


def regret_of_play(
    rules: OwnStateRules, play: Play, seed: int, effort: float = 1.0
) -> tuple[Floats, Floats]:
    """Each team's regret and half its 95% interval: exact where that is affordable."""
    if work(rules) > MAX_WORK:
        episodes = round(effort * usual_episodes(rules))
        return marginal_regret(rules, play, np.random.default_rng(seed), episodes)
    regrets = np.array([exact_regret(rules, play, team) for team in range(rules.roster.num_teams)])
    return regrets, 0 * regrets


def mean_returns(rules: OwnStateRules, profile: Strategies, rng: np.random.Generator) -> Floats:
    """Each team's, from the start, over sampled episodes. Shape (m,)."""
    episodes, total = plain_episodes(rules), np.zeros(len(profile))
    for _ in range(VALUE_EPISODES):
        states = rules.reset(episodes, rng)
        for step, time in enumerate(rules.times(NEGLECTED)):
            counts = [rng.multinomial(n, x[time]) for n, x in zip(states, profile)]
            rewards, states = rules.step(np.full(episodes, time), counts, rng)
            total += rules.discount**step * rewards.mean(axis=0)
    return total / VALUE_EPISODES
