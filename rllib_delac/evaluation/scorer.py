"""Scoring a policy as it trains."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from rllib_delac.evaluation.metrics import NearestEquilibrium, kl_divergence, payoff_mse
from rllib_delac.evaluation.model import find_model
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.rollouts import make_rollouts
from team_symmetric_envs import TeamGame, regret
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.policies.networks import Network

logger = logging.getLogger(__name__)

PLAY_STEPS = 4096
# Finding the nearest equilibrium of a larger game after every iteration would slow training.
_MAX_COMPARED_CELLS = 10_000


class Scorer:
    def __init__(self, info: EnvInfo) -> None:
        self._info, self.roster, self.model = info, info.roster, find_model(info)
        self._nearest = NearestEquilibrium(self.model.game) if self.model.game else None

    def strategies(self, networks: Sequence[Network]) -> Strategies:
        return self.model.strategies(networks)

    def score(self, networks: Sequence[Network]) -> dict[str, Any]:
        """Exact regret and, for a small one-shot game, KL and MSE. Empty with no exact model."""
        return self.score_profile(self.strategies(networks))

    def score_profile(self, strategies: Strategies) -> dict[str, Any]:
        game = self.model.game
        if game is None or self._nearest is None:
            return {}
        regrets = regret(game, strategies)
        scores = {"regret": float(regrets.max()), "team_regret": self.by_team(regrets)}
        small = isinstance(game, TeamGame) and game.num_cells <= _MAX_COMPARED_CELLS
        if small and (nearest := self._nearest(strategies)):
            scores["kl"] = kl_divergence(nearest.strategies, strategies, game.team_sizes)
            scores["mse"] = payoff_mse(game, nearest, strategies)
        return scores

    def play(self, networks: Sequence[Network], longest: int) -> Floats:
        """Each team's mean undiscounted return without exploration, over whole episodes."""
        rollouts = make_rollouts(self._info, 4, PLAY_STEPS)
        returns = rollouts.episode_returns(networks, PLAY_STEPS, longest, np.random.default_rng(0))
        rollouts.close()
        if len(returns):
            return returns.mean(axis=0)
        logger.warning(
            "An episode had not ended after %d steps, so the returns are NaN. Give the env a time "
            "limit, or raise the setting longest_episode.",
            longest,
        )
        return np.full(self.roster.num_teams, np.nan)

    def by_team(self, numbers: Floats) -> dict[str, float]:
        return dict(zip(self.roster.team_names, numbers.tolist()))
