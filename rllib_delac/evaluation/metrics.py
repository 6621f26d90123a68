"""The paper's two metrics, each measured against the nearest equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from team_symmetric_envs import (
    Equilibrium,
    GameError,
    SolveError,
    TeamGame,
    solve,
    solve_all,
    values,
)
from team_symmetric_envs.equilibria.enumeration.supports import Equilibria
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.tables import Game

# A greedy policy gives zero probability to actions that an equilibrium may play. Flooring it keeps
# the KL finite: one such action adds at most 18.4 times its equilibrium probability.
PROBABILITY_FLOOR = 1e-8
_MAX_ENUMERATED_CELLS = 128


def with_uniform(
    uniform: Sequence[Floats], played: Sequence[Floats], frozen: Sequence[int]
) -> Strategies:
    """Uniform play for the teams that learn, against the `frozen` ones as they played."""
    return tuple(x if team in frozen else u for team, (u, x) in enumerate(zip(uniform, played)))


def kl_divergence(
    equilibrium: Sequence[Floats], policy: Sequence[Floats], team_sizes: Sequence[int]
) -> float:
    """KL(equilibrium || policy), averaged over players and states."""
    per_team = [
        (xlogy(x, x) - x * np.log(np.maximum(p, PROBABILITY_FLOOR))).sum(axis=-1).mean()
        for x, p in zip(equilibrium, policy)
    ]
    return max(0.0, float(np.dot(per_team, team_sizes) / sum(team_sizes)))


def payoff_mse(game: Game, equilibrium: Equilibrium, policy: Sequence[Floats]) -> float:
    """The squared gap between expected payoffs, averaged over teams and states."""
    return float(np.mean((values(game, policy) - equilibrium.values) ** 2))


class NearestEquilibrium:
    """The equilibrium of least KL: of all a small game's, and the one solved near the policy."""

    def __init__(self, game: Game) -> None:
        self._game = game

    @cached_property
    def _listed(self) -> Equilibria:
        game = self._game
        if isinstance(game, TeamGame) and game.num_cells <= _MAX_ENUMERATED_CELLS:
            with suppress(GameError):  # Too many supports.
                return solve_all(game)
        return Equilibria()

    def __call__(self, policy: Sequence[Floats]) -> Equilibrium | None:
        """None if the game is past the solver's limits."""
        candidates = list(self._listed)
        if self._listed.continuum or not self._listed.exhaustive:
            with suppress(GameError, SolveError):
                candidates.append(solve(self._game, near=policy))
        sizes = self._game.team_sizes
        return min(
            candidates, key=lambda e: kl_divergence(e.strategies, policy, sizes), default=None
        )
