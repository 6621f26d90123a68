"""DelAC: Lee and Hung, "A Multi-agent Reinforcement Learning of Team-Symmetric Stochastic Games".

One delegate actor per team is trained toward the equilibrium of a central critic's stage game.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import xlogy
from torch import Tensor, nn

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.algorithms.base.config import PAPER_ACTOR_CRITIC
from rllib_delac.algorithms.base.learner import Group
from rllib_delac.algorithms.base.modules import TeamModule, mlp
from rllib_delac.algorithms.base.settings import Setting, one_of
from rllib_delac.algorithms.base.targets import lambda_returns
from rllib_delac.algorithms.stage.config import StageConfig
from rllib_delac.algorithms.stage.learner import StageLearner
from rllib_delac.algorithms.stage.solutions import Solutions
from rllib_delac.sampling.experience import Experience, Memory, merge
from rllib_delac.sampling.transitions import Transitions

ACTOR_BETAS = (0.8, 0.95)
STAKE_FLOOR = 0.2


class DelegateActor(TeamModule):
    def setup(self) -> None:
        hidden = self.model_config["fcnet_hiddens"]
        self.net = mlp(
            self.observation_space.shape[0], hidden, self.model_config["fcnet_activation"]
        )
        self.net.append(nn.Linear(hidden[-1], int(self.action_space.n)))
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.net]


class DelACLearner(StageLearner):
    SAVED = (*StageLearner.SAVED, "memory", "selection")

    def learn(self, batch: Transitions) -> None:
        """Algorithm 1, from the point where a batch has been sampled and its actions counted."""
        self.check_common_payoffs(batch)
        experience, merged = self._recall(batch)

        targets = self.critic_batch(experience, merged)
        for _ in range(self.config.num_epochs):
            self.descend(self.critic_loss(targets))

        equilibria = self.solve(experience.situations)

        self._fit_actors(experience, equilibria, merged)
        self.estimate_regret(experience.situations)

    def build(self) -> None:
        super().build()
        self.memory = Memory(self.info.roster, self.config.replay_capacity)

    def parameter_groups(self) -> Iterable[Group]:
        yield from super().parameter_groups()
        betas = ACTOR_BETAS if self.config.standardise else (0.9, 0.999)
        for module in self.info.module_ids:
            yield Group(module, "actor", list(self.module[module].parameters()), "lr", betas)

    def _recall(self, batch: Transitions) -> tuple[Experience, bool]:
        """The steps to learn from, and whether they are a tally of the whole run."""
        if self.config.critic_targets == "monte_carlo":
            # Each step is paid its return to the episode's end, with nothing to bootstrap from.
            r_t, discount_t = batch.team_rewards, np.full(len(batch), self.config.gamma)
            returns = lambda_returns(r_t, discount_t, np.zeros_like(r_t), batch.last, 1.0)
            rewards = np.hsplit(returns, returns.shape[1])
            batch = replace(batch, rewards=rewards, terminated=np.ones(len(batch), dtype=bool))
        elif self.config.replay_capacity > 0:
            self.memory.add(batch, self.rng)
            return self.memory.sample(2 * len(batch), self.rng), self.memory.merged
        return merge(batch, self.info.roster), False

    def _fit_actors(self, experience: Experience, equilibria: Solutions, merged: bool) -> None:
        """Minimise KL(equilibrium || actor), averaged over the situations that were solved."""
        situations = experience.situations
        visits = np.bincount(experience.origin, experience.visits, len(situations))
        if merged and len(situations) > 1:
            # The worst state sets regret, however rare it is, so weight goes where the actors lose
            # most. That also quiets states with tied actions, whose equilibria are mere noise.
            regrets = self.stage_regrets(situations) / self.critic.scale.numbers()[1]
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


class DelACConfig(StageConfig):
    """The default is our most accurate form. `.preset("paper")` is Algorithm 1 as published."""

    MODULE, LEARNER = DelegateActor, DelACLearner
    SETTINGS = {"critic_targets": Setting("bootstrap", one_of("bootstrap", "monte_carlo"))}
    PAPER = {
        **PAPER_ACTOR_CRITIC,
        "critic": "counts",
        "critic_targets": "monte_carlo",
        "steady_selection": False,
        "epsilon_start": 0.0,
        "epsilon": 0.0,
        "replay_capacity": 0,
    }

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class or DelAC)

    def bound(self) -> Self:
        config = super().bound()
        if config.critic_targets == "monte_carlo":
            config.batch_mode = "complete_episodes"
        return config


class DelAC(TeamAlgorithm):
    CONFIG = DelACConfig
