"""DelAC with a critic over counts, whose stage games are tables that the exact solver solves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rllib_delac.algorithms.delac.learner import DelACLearner
from rllib_delac.algorithms.stage.learner import StageLearner
from rllib_delac.algorithms.stage.solutions import Solutions
from rllib_delac.sampling.experience import Experience, merge
from rllib_delac.sampling.transitions import Transitions
from rllib_delac.targets import lambda_returns
from team_symmetric_envs.equilibria.stage_game import TableGames


class CountDelACLearner(DelACLearner, StageLearner):
    SAVED = (*StageLearner.SAVED, "memory", "selection", "held_out")

    def build(self) -> None:
        super().build()
        self.memory = self.new_memory()

    def recall(self, batch: Transitions) -> Iterable[Experience]:
        batch = self.with_full_teams(batch)
        if self.config.critic_targets == "monte_carlo":
            # Each step is paid its return to the episode's end, with nothing to bootstrap from.
            r_t, discount_t = batch.team_rewards, np.full(len(batch), self.config.gamma)
            returns = lambda_returns(r_t, discount_t, np.zeros_like(r_t), batch.last, 1.0)
            batch = replace(batch, team_rewards=returns, terminated=np.ones(len(batch), dtype=bool))
        self.test_critic(batch)
        if self.config.critic_targets == "bootstrap" and self.config.replay_capacity > 0:
            self.memory.add(batch, self.rng)
            return [self.memory.sample(2 * len(batch), self.rng)]
        return [merge(batch, self.info.roster)]

    def fit_critic(self, steps: Experience) -> None:
        targets = self.critic_batch(steps)
        for _ in range(self.config.num_epochs):
            self.descend(self.critic_loss(targets))

    def critic_games(self, steps: Experience) -> TableGames:
        return self.stage_games(steps.situations)

    def equilibria(self, games: TableGames, steps: Experience) -> Solutions:
        return self.solve(games, steps.situations)

    def critic_regret(self, games: TableGames, steps: Experience) -> float:
        return self.mean_regret(games, steps.situations)

    def fit_actors(self, games: TableGames, equilibria: Solutions, steps: Experience) -> None:
        """The KL is averaged over the situations that were solved."""
        weights = self.state_weights(steps) * equilibria.solved
        if weights.any():
            shares = [(weights / weights.sum())[:, None]] * len(steps.situations.obs)
            self.imitate(steps.situations.obs, equilibria.strategies, shares)

    def state_weights(self, steps: Experience) -> np.ndarray:
        """The worst state sets regret, however rare it is, so all of a tally's count alike."""
        visits = np.bincount(steps.origin, steps.visits, len(steps.situations))
        return 1.0 * (visits > 0) if steps.merged else visits
