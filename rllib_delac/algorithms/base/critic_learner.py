"""What the Learners of all four kinds of central critic share."""

from __future__ import annotations

from collections.abc import Iterable

from rllib_delac.algorithms.base.learner import Group, TeamLearner
from rllib_delac.algorithms.base.modules import follow
from rllib_delac.sampling.env_info import CRITIC


class CriticLearner(TeamLearner):
    def build(self) -> None:
        super().build()
        self.critic = self.module[CRITIC]

    def parameter_groups(self) -> Iterable[Group]:
        parameters = list(self.module[CRITIC].net.parameters())
        yield Group(CRITIC, "critic", parameters, "critic_lr", self.config.critic_betas)

    def average_critic(self, rate: float) -> None:
        """Give this update the weight `rate` in the critic's running mean, or more early on."""
        follow(self.critic.mean_net, self.critic.net, max(rate, min(1, 10 / self.updates)))
