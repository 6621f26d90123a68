"""Fitting the pooled critic to the value of the actors' play."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.learner import Group, TeamLearner
from rllib_delac.algorithms.base.modules import follow, track_inputs
from rllib_delac.algorithms.pooled.crowds import Crowd
from rllib_delac.algorithms.pooled.games import draw_counts
from rllib_delac.algorithms.pooled.steps import PooledSteps
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.transitions import Transitions

TARGET_RATE = 0.1
STATISTICS_RATE = 0.01
# A larger team's value is taken at its mean play. A draw would add more noise than it removes bias.
FEW_AGENTS = 8


class PooledLearner(TeamLearner):
    SAVED = (*TeamLearner.SAVED, "fits")

    def build(self) -> None:
        super().build()
        self.critic = self.module[CRITIC]
        self.critic.make_target_networks()
        self.fits = 0

    def parameter_groups(self) -> Iterable[Group]:
        parameters = list(self.module[CRITIC].net.parameters())
        yield Group(CRITIC, "critic", parameters, "critic_lr", self.config.critic_betas)

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        track_inputs(self.critic.net.state, batch.state)
        for team, features in enumerate(self.critic.net.teams):
            track_inputs(features.encoder, batch.seen(team))

    def fit_values(self, steps: PooledSteps) -> None:
        self.fits += 1
        net, rate = self.critic.net, max(1 / self.fits, STATISTICS_RATE)
        targets = steps.rewards
        if steps.discounts.any():
            targets = targets + steps.discounts * self.next_values(steps)
        pooled = net.pool(self._rows(steps.crowds(), steps.counts))
        if self.config.standardise:
            mean = targets.mean(axis=0)
            centre = self.critic.scale.numbers()[0] * (1 - rate) + rate * mean
            deviation = np.sqrt(np.square(targets - centre).mean(axis=0))
            self.critic.rescale(mean, deviation, rate, keep=self.fits > 1)
            net.track(pooled, rate)
        outputs = net.outputs(pooled, net.context(self.tensor(steps.state)))
        wanted = self.tensor(self.critic.scale.to_outputs(targets))
        loss = self.compute_loss_for_module(batch=wanted, fwd_out=outputs)
        self.descend({CRITIC: loss})
        self.metrics.log_value((CRITIC, "critic_error"), loss)
        follow(self.critic.target, net, TARGET_RATE if self.fits > 1 else 1.0)

    def compute_loss_for_module(self, *, batch: Tensor, fwd_out: Tensor, **_: object) -> Tensor:
        """The critic's mean squared error from the targets in `batch`, summed over teams."""
        return (fwd_out - batch).square().sum() / len(batch)

    @torch.no_grad()
    def next_values(self, steps: PooledSteps) -> np.ndarray:
        """The target network's value of what the actors would play next. Shape (B, m)."""
        crowds, counts = steps.new_crowds(), []
        for module, crowd, size in zip(self.team_modules, crowds, self.info.roster.team_sizes):
            x = strategies_of(module.scores(self.tensor(crowd.seen)))[crowd.index]
            few = size <= FEW_AGENTS
            counts.append(
                draw_counts(crowd.sizes, x, self.rng) if few else crowd.sizes[..., None] * x
            )
        batch = {"rows": self._rows(crowds, counts), "state": self.tensor(steps.new_state)}
        outputs = self.critic.forward_target(batch)["outputs"]
        return self.critic.scale.to_values(outputs.numpy(force=True))

    def _rows(self, crowds: Sequence[Crowd], counts: Sequence[np.ndarray]) -> list[list[Tensor]]:
        return [
            [self.tensor(array) for array in (crowd.seen, crowd.index, played / size)]
            for crowd, played, size in zip(crowds, counts, self.info.roster.team_sizes)
        ]


def strategies_of(logits: Tensor) -> np.ndarray:
    return logits.detach().double().softmax(dim=-1).numpy(force=True)
