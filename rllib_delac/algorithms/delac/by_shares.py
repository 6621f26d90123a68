"""DelAC with the factored critic, whose stage games are sampled at the teams' real sizes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from rllib_delac.algorithms.delac.learner import TrailingActors
from rllib_delac.algorithms.factored.learner import FactoredLearner
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.equilibria.sampled.field import Field

MAX_FITTED_STATES = 1024
STAKE_FLOOR = 0.3


class FactoredDelACLearner(TrailingActors, FactoredLearner):
    SAVED = FactoredLearner.SAVED

    def recall(self, batch: Transitions) -> Iterable[Transitions]:
        self.remember(batch)
        return [batch]

    def fit_critic(self, steps: Transitions) -> None:
        self.fit_outcomes()

    def critic_games(self, steps: Transitions) -> Field:
        return self.stage_games()

    def equilibria(self, games: Field, steps: Transitions) -> Sequence[np.ndarray]:
        return self.solve(games)

    def critic_regret(self, games: Field, steps: Transitions) -> float:
        return self.mean_regret(games)

    def fit_actors(
        self, games: Field, equilibria: Sequence[np.ndarray], steps: Transitions
    ) -> None:
        """The worst state sets regret, so weight goes where the actors are furthest off."""
        stakes = np.abs(self.policy() - np.hstack(equilibria)).sum(axis=1) + 1e-12
        stakes += STAKE_FLOOR * stakes.mean()
        states, weights = np.arange(len(stakes)), stakes[:, None] / stakes.sum()
        if len(states) > MAX_FITTED_STATES:
            states = self.rng.choice(states, MAX_FITTED_STATES, p=weights[:, 0])
            weights = np.full((len(states), 1), 1 / len(states))
        seen, teams = self.observations[states, None], len(equilibria)
        self.imitate([seen] * teams, [x[states] for x in equilibria], [weights] * teams)
