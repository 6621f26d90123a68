"""DelAC with a critic over counts, whose stage games are tables that the exact solver solves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import xlogy
from torch import Tensor

from rllib_delac.algorithms.base.targets import lambda_returns
from rllib_delac.algorithms.delac.learner import DelACLearner
from rllib_delac.algorithms.stage.learner import StageLearner
from rllib_delac.algorithms.stage.solutions import Solutions
from rllib_delac.sampling.experience import Experience, merge
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.equilibria.stage_game import TableGames

STAKE_FLOOR = 0.2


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
        situations = steps.situations
        visits = np.bincount(steps.origin, steps.visits, len(situations))
        if steps.merged and len(situations) > 1:
            # The worst state sets regret, however rare it is, so weight goes where the actors lose
            # most. That also quiets states with tied actions, whose equilibria are mere noise.
            regrets = self.stage_regrets(games, situations) / self.critic.scale.numbers()[1]
            stakes = regrets.max(axis=1).clip(min=0) + 1e-12
            visits = (visits > 0) * (stakes + STAKE_FLOOR * stakes.mean())
        weights = visits * equilibria.solved
        if not weights.any():
            return
        weights = (weights / weights.sum())[:, None]
        teams = [
            (name, self.tensor(obs), self.tensor((weights * -x)[:, None] / obs.shape[1]))
            for name, obs, x in zip(self.info.module_ids, situations.obs, equilibria.strategies)
        ]
        for _ in range(self.config.num_epochs):
            losses = {name: self._cross_entropy(name, obs, x) for name, obs, x in teams}
            self.descend(losses)
        for (name, loss), x in zip(losses.items(), equilibria.strategies):
            divergence = loss.item() + (weights * xlogy(x, x)).sum()
            self.metrics.log_value((name, "actor_kl"), max(float(divergence), 0.0))

    def _cross_entropy(self, module: str, obs: Tensor, weighted_targets: Tensor) -> Tensor:
        logs = self.module[module].scores(obs.flatten(0, 1)).log_softmax(dim=-1)
        return (weighted_targets * logs.view(*obs.shape[:2], -1)).sum()
