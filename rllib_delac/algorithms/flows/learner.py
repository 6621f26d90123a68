"""Fitting the flow critic to played steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.critic_learner import CriticLearner
from rllib_delac.algorithms.flows.network import sparsemax
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.replay import ReplayBuffer
from rllib_delac.sampling.transitions import Columns, Transitions

MISFIT_FLOOR = 0.02
MEAN_RATE = 0.1  # An update's weight in the critic's running mean.
STARTS_KEPT = 256


@dataclass
class FlowSteps(Columns):
    state: np.ndarray  # (B, T): the time as a one-hot.
    flows: np.ndarray  # (B, K, C): the share of its team on each cell's branches.
    rewards: np.ndarray  # (B, m)


class FlowLearner(CriticLearner):
    """It is told the number of states and the horizon. All else comes from played steps."""

    SAVED = (*CriticLearner.SAVED, "replay", "starts")

    def build(self) -> None:
        super().build()
        config = self.config
        capacity = config.replay_capacity or config.total_train_batch_size
        self.replay: ReplayBuffer[FlowSteps] = ReplayBuffer(capacity, config.replay_bytes)
        self.starts = np.zeros((0, sum(self.info.own_states)), np.float32)

    def remember(self, batch: Transitions) -> None:
        clock, shares = np.split(batch.state, [self.critic.horizon], axis=1)
        self.starts = np.vstack([self.starts, shares[clock[:, 0] == 1]])[-STARTS_KEPT:]
        known, sizes = self.critic.branches, self.info.roster.team_sizes
        flows = self.critic.by_branch([x / np.float32(n) for x, n in zip(batch.flows, sizes)])
        steps = FlowSteps(clock, flows.astype(np.float32), batch.team_rewards)
        if more := self.critic.branches - known:
            wider = (0, 0), (0, more), (0, 0)
            self.replay.rewrite(lambda old: replace(old, flows=np.pad(old.flows, wider)))
        if self.config.standardise and self.steps < self._warm_up:  # Then targets stand still.
            rewards = batch.team_rewards
            self.critic.scale.track(rewards.mean(axis=0), rewards.std(axis=0), 1 / self.updates)
        self._test_critic(steps)
        self.replay.add(steps)

    def fit_flows(self) -> None:
        for _ in range(self.config.num_epochs):
            steps = self.replay.sample(self.config.minibatch_steps, self.rng)
            flows = self.tensor(steps.flows)
            wanted = self.tensor(self.critic.scale.to_outputs(steps.rewards)), flows
            outputs = self.critic.predict(self.tensor(steps.state), flows.sum(1), self.critic.net)
            loss = self.compute_loss_for_module(batch=wanted, fwd_out=outputs)
            self.descend({CRITIC: loss})
        self.average_critic(MEAN_RATE)
        self.metrics.log_value((CRITIC, "critic_error"), loss)

    def compute_loss_for_module(
        self, *, batch: tuple[Tensor, Tensor], fwd_out: tuple[Tensor, Tensor], **_: object
    ) -> Tensor:
        """The rewards' root mean squared error, plus the flows' sparsemax loss."""
        (paid, flows), (rewards, scores) = batch, fwd_out
        errors = ((rewards - paid).square().mean(dim=0) + MISFIT_FLOOR**2).sqrt()
        shares, chances = flows.sum(dim=1, keepdim=True), sparsemax(scores.detach())
        # That loss's slope in a score is the miss in its chance. A deviator may go where few do,
        # so a thin cell counts for more than its share.
        misses = (shares * chances - flows) * (shares + 1e-12).rsqrt()
        return errors.sum() + (misses * (scores - scores.detach())).sum() / len(flows)

    @property
    def _warm_up(self) -> int:
        """The steps in which the first games reach their end, and so every time is seen."""
        config = self.config
        return max(config.num_envs_per_env_runner * self.critic.horizon, 1024)

    @torch.no_grad()
    def _test_critic(self, fresh: FlowSteps) -> None:
        shares = self.tensor(fresh.flows.sum(axis=1))
        outputs, _ = self.critic.predict(self.tensor(fresh.state), shares, self.critic.mean_net)
        errors = self.critic.scale.to_values(outputs.numpy(force=True)) - fresh.rewards
        worst = np.sqrt(np.square(errors).mean(axis=0)).max()
        self.metrics.log_value((CRITIC, "held_out_error"), float(worst))
