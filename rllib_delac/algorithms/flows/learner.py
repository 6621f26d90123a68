"""Fitting the flow critic to played steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from rllib_delac.algorithms.base.critic_learner import CriticLearner
from rllib_delac.algorithms.base.learner import Loss
from rllib_delac.algorithms.flows.network import FlowNet, sparsemax
from rllib_delac.algorithms.flows.views import CompiledFlows, Flows, PlainFlows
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

    def view(self, net: FlowNet) -> Flows:
        if self.compiled:
            return CompiledFlows(self.critic, net, self.compiled)
        return PlainFlows(self.critic, net, self.tensor)

    def fit_flows(self) -> None:
        view = self.view(self.critic.net)
        for _ in range(self.config.num_epochs):
            loss = self.flow_error(view, self.replay.sample(self.config.minibatch_steps, self.rng))
            self.descend({CRITIC: loss})
        self.average_critic(MEAN_RATE)
        self.metrics.log_value((CRITIC, "critic_error"), loss)

    def flow_error(self, view: Flows, steps: FlowSteps) -> Loss:
        paid, shares = self.critic.scale.to_outputs(steps.rewards), steps.flows.sum(axis=1)
        if isinstance(view, CompiledFlows):
            view.refresh()
            rewards, scores, back = view.trace(steps.state, shares)
            errors = (rewards - paid).astype(np.float32)
            sizes = np.sqrt(np.square(errors).mean(axis=0) + MISFIT_FLOOR**2)
            back(errors / (len(errors) * sizes), _move_slopes(scores, steps.flows))
            return float(sizes.sum())
        outputs = self.critic.predict(*map(self.tensor, (steps.state, shares)), self.critic.net)
        wanted = self.tensor(paid), self.tensor(steps.flows)
        return self.compute_loss_for_module(batch=wanted, fwd_out=outputs)

    def compute_loss_for_module(
        self, *, batch: tuple[Tensor, Tensor], fwd_out: tuple[Tensor, Tensor], **_: object
    ) -> Tensor:
        """The rewards' root mean squared error, plus the flows' sparsemax loss."""
        (paid, flows), (rewards, scores) = batch, fwd_out
        errors = ((rewards - paid).square().mean(dim=0) + MISFIT_FLOOR**2).sqrt()
        slopes = self.tensor(_move_slopes(scores.numpy(force=True), flows.numpy(force=True)))
        return errors.sum() + (slopes * (scores - scores.detach())).sum()

    @property
    def _warm_up(self) -> int:
        """The steps in which the first games reach their end, and so every time is seen."""
        config = self.config
        return max(config.num_envs_per_env_runner * self.critic.horizon, 1024)

    def _test_critic(self, fresh: FlowSteps) -> None:
        outputs, *_ = self.view(self.critic.mean_net).trace(fresh.state, fresh.flows.sum(axis=1))
        errors = self.critic.scale.to_values(outputs) - fresh.rewards
        worst = np.sqrt(np.square(errors).mean(axis=0)).max()
        self.metrics.log_value((CRITIC, "held_out_error"), float(worst))


def _move_slopes(scores: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The sparsemax loss's slope in a score is the miss in its chance. All are (B, K, C).

    A deviator may go where few do, so a thin cell counts for more than its share.
    """
    shares = flows.sum(axis=1, keepdims=True)
    return (shares * sparsemax(scores) - flows) / (len(flows) * np.sqrt(shares + 1e-12))
