"""Fitting the pooled critic to the value of the actors' play."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.critic_learner import CriticLearner
from rllib_delac.algorithms.base.learner import Loss
from rllib_delac.algorithms.base.modules import follow, track_inputs
from rllib_delac.algorithms.pooled.crowds import Crowd
from rllib_delac.algorithms.pooled.steps import PooledSteps
from rllib_delac.algorithms.pooled.views import CompiledView, PlainView, TeamRows
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.transitions import Transitions, draw_counts
from rllib_delac.targets import log_chances

TARGET_RATE = 0.1
STATISTICS_RATE = 0.01
# A larger team's value is taken at its mean play. A draw would add more noise than it removes bias.
FEW_AGENTS = 8


class PooledLearner(CriticLearner):
    SAVED = (*CriticLearner.SAVED, "fits")

    def build(self) -> None:
        super().build()
        self.critic.make_target_networks()
        self.view, self.target_view = (
            CompiledView(net, self.compiled) if self.compiled else PlainView(net, self.tensor)
            for net in (self.critic.net, self.critic.target)
        )
        self.fits = 0

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        track_inputs(self.critic.net.state, batch.state)
        for team, features in enumerate(self.critic.net.teams):
            track_inputs(features.encoder, batch.seen(team))

    def fit_values(self, steps: PooledSteps) -> None:
        self.fits += 1
        rate, targets = max(1 / self.fits, STATISTICS_RATE), steps.rewards
        if steps.discounts.any():
            targets = targets + steps.discounts * self.next_values(steps)
        if self.config.standardise:
            mean = targets.mean(axis=0)
            centre = self.critic.scale.numbers()[0] * (1 - rate) + rate * mean
            deviation = np.sqrt(np.square(targets - centre).mean(axis=0))
            self.critic.rescale(mean, deviation, rate, keep=self.fits > 1)
        loss = self.value_error(steps, self.critic.scale.to_outputs(targets), rate)
        self.descend({CRITIC: loss})
        self.metrics.log_value((CRITIC, "critic_error"), loss)
        follow(self.critic.target, self.critic.net, TARGET_RATE if self.fits > 1 else 1.0)

    def value_error(self, steps: PooledSteps, wanted: np.ndarray, rate: float) -> Loss:
        """On the way, the statistics of the teams' means move by `rate`."""
        net, rows = self.critic.net, self._rows(steps.crowds(), steps.counts)
        if isinstance(self.view, CompiledView):
            means, unpool = self.view.trace_pool(rows)
            if self.config.standardise:
                net.track(torch.from_numpy(means), rate)
            values, back = self.view.trace_outputs(means, steps.state)
            errors = values - wanted
            unpool(back(errors * (2 / len(errors))))
            return float(np.square(errors).sum() / len(errors))
        pooled = net.pool([list(map(self.tensor, team)) for team in rows])
        if self.config.standardise:
            net.track(pooled, rate)
        outputs = net.outputs(pooled, net.context(self.tensor(steps.state)))
        return self.compute_loss_for_module(batch=self.tensor(wanted), fwd_out=outputs)

    def compute_loss_for_module(self, *, batch: Tensor, fwd_out: Tensor, **_: object) -> Tensor:
        """The critic's mean squared error from the targets in `batch`, summed over teams."""
        return (fwd_out - batch).square().sum() / len(batch)

    def next_values(self, steps: PooledSteps) -> np.ndarray:
        """The target network's value of what the actors would play next. Shape (B, m)."""
        crowds, counts, target = steps.new_crowds(), [], self.target_view
        for module, crowd, size in zip(self.team_modules, crowds, self.info.roster.team_sizes):
            x = strategies_of(self.scores(module, crowd.seen))[crowd.index]
            few = size <= FEW_AGENTS
            counts.append(
                draw_counts(crowd.sizes, x, self.rng) if few else crowd.sizes[..., None] * x
            )
        pooled = target.pool(self._rows(crowds, counts))
        return self.critic.scale.to_values(target.outputs(pooled, target.context(steps.new_state)))

    def _rows(self, crowds: Sequence[Crowd], counts: Sequence[np.ndarray]) -> list[TeamRows]:
        return [
            TeamRows(crowd.seen, crowd.index, played / size)
            for crowd, played, size in zip(crowds, counts, self.info.roster.team_sizes)
        ]


def strategies_of(logits: np.ndarray) -> np.ndarray:
    return np.exp(log_chances(logits))
