"""The order in which methods are tried on a stochastic game.

The logit path over all states always leads to an equilibrium, but a fold in one state makes the
others retrace their steps, so with many states it can be very long. Value iteration is quick, but
can cycle. Each covers for the other: the path gets a budget, and then restarts from value
iteration's profile, where most states are settled already.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from team_symmetric_envs.equilibria.engine import MAX_STEPS, RESTARTS, attempt_batch, run, split
from team_symmetric_envs.equilibria.kernels.search import METHODS
from team_symmetric_envs.equilibria.regret import values
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.tables import StochasticTeamGame

ROUNDS = 12
SWEEPS = 100


def candidates(
    game: StochasticTeamGame, near: Strategies | None
) -> Iterator[tuple[Strategies, str]]:
    """Profiles for the caller to certify, each with the name of the method that made it."""
    unknowns = game.num_states * sum(game.num_actions)
    steps = int(np.clip(2e7 / unknowns**2, 150, MAX_STEPS))
    profile, method = _all_states(game, near, 0, steps)
    yield profile, method
    rng, profile = np.random.default_rng(0), near or profile
    for attempt in range(ROUNDS):
        profile = _value_iteration(game, profile)
        yield _all_states(game, profile, 0, steps * (1 + attempt))[0], "value iteration"
        profile = tuple(rng.dirichlet(np.ones(a), game.num_states) for a in game.num_actions)
    yield _all_states(game, None, RESTARTS // 4, MAX_STEPS)


def stage_tables(game: StochasticTeamGame, value: Floats) -> Floats:
    """Each state's one-shot game, if the next states are worth `value` (S, m)."""
    ahead = game.discount * np.moveaxis(game.transitions @ value, -1, 1)
    return game.rewards + (ahead[..., None] if game.own_payoffs else ahead)


def _all_states(
    game: StochasticTeamGame, near: Strategies | None, restarts: int, steps: int
) -> tuple[Strategies, str]:
    states = game.num_states
    profiles, _, report = run(
        game.team_sizes,
        game.num_actions,
        game.rewards[None],
        near,
        game.transitions.reshape(states, -1, states),
        game.discount,
        (restarts, steps),
    )
    return split(profiles.reshape(states, -1), game.num_actions), METHODS[int(report[0, 2])]


def _value_iteration(game: StochasticTeamGame, profile: Strategies) -> Strategies:
    """Damped backups, with each stage game solved near its last answer."""
    value = values(game, profile)
    for _ in range(SWEEPS):
        stages = stage_tables(game, value)
        found, _ = attempt_batch(game.team_sizes, game.num_actions, stages, profile)
        change, profile = found.values - value, found.strategies
        value = value + change / 2
        # A change that is the same in every state moves no stage equilibrium.
        if (np.ptp(change, axis=0) <= 1e-6 * game.spread * (1 - game.discount)).all():
            break
    return profile
