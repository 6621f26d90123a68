"""The paper's Algorithm 1. Each kind of critic fills in its steps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from rllib_delac.algorithms.base.learner import Group, Loss, TeamLearner, number
from rllib_delac.algorithms.base.modules import TeamModule
from rllib_delac.kernels.losses import cross_entropy
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.transitions import Transitions


class DelACLearner(TeamLearner):
    def learn(self, batch: Transitions) -> None:
        """Algorithm 1, from the point where a batch has been sampled and its actions counted."""
        self.check_common_payoffs(batch)
        for steps in self.recall(batch):
            self.fit_critic(steps)
            games = self.critic_games(steps)
            equilibria = self.equilibria(games, steps)
            self.fit_actors(games, equilibria, steps)
        if not self.info.tabulated:  # There may be no exact model to score against.
            self.metrics.log_value((CRITIC, "critic_regret"), self.critic_regret(games, steps))

    def recall(self, batch: Transitions) -> Iterable[Any]:
        """Remember the batch, and give the steps that each round learns from."""
        raise NotImplementedError

    def fit_critic(self, steps: Any) -> None:
        """Move the critic toward the rewards, plus the value of what followed."""
        raise NotImplementedError

    def critic_games(self, steps: Any) -> Any:
        """The critic's `StageGames` at the moments that these steps left."""
        raise NotImplementedError

    def equilibria(self, games: Any, steps: Any) -> Any:
        """The strategies that the actors should play in each game."""
        raise NotImplementedError

    def fit_actors(self, games: Any, equilibria: Any, steps: Any) -> None:
        """Minimise KL(equilibrium || actor)."""
        raise NotImplementedError

    def imitate(
        self,
        obs: Sequence[np.ndarray],
        targets: Sequence[np.ndarray],
        weights: Sequence[np.ndarray],
    ) -> None:
        """Fit each team's actor to its targets (U, A_i) wherever it sees `obs` (U, k, d_i).

        Each team's `weights` (U, 1) sum to 1.
        """
        teams = {}
        for name, seen, x, weight in zip(self.info.module_ids, obs, targets, weights):
            rows = seen.shape[1]
            weighted = (weight * x / rows).repeat(rows, axis=0)
            teams[name] = self.module[name], seen.reshape(len(weighted), -1), weighted
        for _ in range(self.config.num_epochs):
            losses = {name: self.cross_entropy(*team) for name, team in teams.items()}
            self.descend(losses)
        for (name, loss), x, weight in zip(losses.items(), targets, weights):
            self.log_divergence(name, loss, x, weight)

    def cross_entropy(self, actor: TeamModule, obs: np.ndarray, weighted: np.ndarray) -> Loss:
        """Minus the sum of `weighted` (N, A) times the actor's log chances at `obs` (N, d)."""
        if not self.compiled:
            logs = actor.scores(self.tensor(obs)).log_softmax(dim=1)
            return (self.tensor(-weighted) * logs).sum()
        logits, back = self.compiled.scores(actor, obs)
        loss, slopes = cross_entropy(logits, weighted)
        back(slopes)
        return loss

    def log_divergence(self, name: str, loss: Loss, x: np.ndarray, weight: np.ndarray) -> None:
        divergence = number(loss) + (weight * xlogy(x, x)).sum()
        self.metrics.log_value((name, "actor_kl"), max(float(divergence), 0.0))

    def critic_regret(self, games: Any, steps: Any) -> float:
        """The worst team's mean one-step regret, as the critic sees it."""
        raise NotImplementedError

    def parameter_groups(self) -> Iterable[Group]:
        yield from super().parameter_groups()
        for module in self.info.module_ids:
            betas = self.config.get_config_for_module(module).actor_betas
            yield Group(module, "actor", self.module[module].actor_parameters(), "lr", betas)


class TrailingActors(DelACLearner):
    """Where equilibria have no noise and move until late, the actors' rate falls late."""

    DELAY = 6

    def learning_rate(self, module: str, setting: str) -> float:
        config = self.settings[module]
        if setting != "lr" or isinstance(config.lr, list | tuple):
            return super().learning_rate(module, setting)
        delayed = config.schedule_steps * config.progress(self.steps) ** self.DELAY
        return config.rate_at(config.lr, delayed)
