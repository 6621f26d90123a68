"""Fitting the flow critic, whose stage games have a strategy for each time and own state.

A large team's shares are all but fixed by the time. So the actors are not shown them, and the
equilibrium is one in which agents act on their own state and the time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor

from rllib_delac.critics.base import REPLAY_SETTINGS, Critic, Targets
from rllib_delac.critics.flows.equilibria import FlowEquilibria
from rllib_delac.critics.flows.games import FlowGames
from rllib_delac.critics.flows.module import FlowModule
from rllib_delac.critics.flows.network import FlowNet, sparsemax
from rllib_delac.critics.flows.views import CompiledFlows, Flows, PlainFlows
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.transitions import CRITIC, Columns, Transitions
from rllib_delac.rllib.learner import Loss
from rllib_delac.rllib.per_module import custom_spec
from rllib_delac.rllib.settings import spread_batches
from team_symmetric_envs.envs.spec import EnvSpec

ERROR_FLOOR = 0.02
MEAN_RATE = 0.1  # An update's weight in the critic's running mean.
STARTS_KEPT, MAX_FLOWS = 256, 20_000


@dataclass
class FlowSteps(Columns):
    state: np.ndarray  # (B, T): the time as a one-hot.
    flows: np.ndarray  # (B, K, C): the share of its team on each cell's branches.
    rewards: np.ndarray  # (B, m)


class FlowCritic(Critic):
    """It is told the number of states and the horizon. All else comes from played steps."""

    SAVED, READS = ("replay", "starts", "equilibria"), REPLAY_SETTINGS
    EXPLORES_BY_ROW, MIXES_SIZES, ACTOR_DELAY = True, True, 6
    DEFAULTS = {
        "critic_lr": 5e-3,
        "train_batch_size": spread_batches,
        "minibatch_size": 256,
        "num_epochs": 8,
        "epsilon": 0.9,
        "replay_capacity": 50_000,
    }

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        config = self.config
        capacity = config.replay_capacity or config.total_train_batch_size
        self.replay = ReplayBuffer(FlowSteps, capacity, config.replay_bytes)
        self.starts = np.zeros((0, sum(self.spec.own_states)), np.float32)
        horizon, self._seen, start = self.module.horizon, [], []
        for module, team in zip(learner.team_modules, self.spec.teams):
            time, state = np.divmod(np.arange(horizon * team.own_states), team.own_states)
            seen = np.eye(team.width, dtype=np.float32)[[state, team.own_states + time]].sum(axis=0)
            self._seen.append(seen[:, None])
            start.append(module.network().strategies(seen).reshape(horizon, -1))
        self.equilibria = FlowEquilibria(np.hstack(start))

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        if not (spec.has_flows and spec.horizon) or spec.whole:
            return "it needs own states, a horizon, the array sampler, and every team to learn"
        if np.dot(spec.own_states, spec.roster.num_actions) * max(spec.own_states) > MAX_FLOWS:
            return f"its size limit is {MAX_FLOWS:,} moves from a state, by an action, to a state"
        if any(custom_spec(config, module) for module in config.env_info.module_ids):
            return "its actors must ignore the shares, which rl_module_spec's module may not"
        if config.critic_targets != "bootstrap" or config.normalise_observations is True:
            return "it takes neither Monte Carlo targets nor normalised observations"
        return None

    @classmethod
    def module_spec(cls, spec: EnvSpec, config: Any) -> RLModuleSpec:
        shape = {"own_states": spec.own_states, "num_actions": spec.roster.num_actions}
        settings = config.critic_model_config() | shape | {"horizon": spec.horizon}
        return RLModuleSpec(FlowModule, spec.state_space, model_config=settings)

    def observe(self, batch: Transitions) -> None:
        clock, shares = np.split(batch.state, [self.module.horizon], axis=1)
        self.starts = np.vstack([self.starts, shares[clock[:, 0] == 1]])[-STARTS_KEPT:]
        known, sizes = self.module.branches, (x.sum(axis=(1, 2)) for x in batch.counts)
        teams = zip(batch.flows, sizes)
        flows = self.module.by_branch([(x.T / n.astype(np.float32)).T for x, n in teams])
        steps = FlowSteps(clock, flows.astype(np.float32), batch.team_rewards)
        if more := self.module.branches - known:
            wider = (0, 0), (0, more), (0, 0)
            self.replay.rewrite(lambda old: replace(old, flows=np.pad(old.flows, wider)))
        if self.learner.steps < self._warm_up:  # Then targets stand still.
            self.track_rewards(batch.team_rewards)
        self._test_critic(steps)
        self.replay.add(steps)

    def view(self, net: FlowNet) -> Flows:
        if self.learner.compiled:
            return CompiledFlows(self.module, net, self.learner.compiled)
        return PlainFlows(self.module, net, self.learner.tensor)

    def fit(self) -> None:
        view = self.view(self.module.net)
        for _ in range(self.config.num_epochs):
            steps = self.replay.sample(self.config.minibatch_steps, self.rng)
            self.descend(self.error(view, steps))
        self.update_mean_net(MEAN_RATE)

    def stage_games(self) -> FlowGames:
        flows = self.view(self.module.mean_net)
        return FlowGames(self.module, flows, self.spec, self.config.gamma, self.starts)

    def solve(self, games: FlowGames) -> list[Targets]:
        self.equilibria.advance(games, self.progress, self.rng)
        return [
            Targets(seen, x.reshape(len(seen), -1), np.ones((len(seen), 1)))
            for seen, x in zip(self._seen, games.by_team(self.equilibria.strategies))
        ]

    def regret(self, games: FlowGames) -> float:
        return float(self.equilibria.regret)

    @torch.no_grad()
    def actor_batch(self, targets: list[Targets]) -> list[Targets]:
        """The shares' weights get no gradient from these, and so stay zero."""
        for module, states in zip(self.learner.team_modules, self.spec.own_states):
            module.net[0].weight[:, states + self.module.horizon :] = 0
        return targets

    def error(self, view: Flows, steps: FlowSteps) -> Loss:
        paid, shares = self.module.scale.to_outputs(steps.rewards), steps.flows.sum(axis=1)
        if isinstance(view, CompiledFlows):
            view.refresh()
            rewards, scores, back = view.trace(steps.state, shares)
            errors = (rewards - paid).astype(np.float32)
            sizes = np.sqrt(np.square(errors).mean(axis=0) + ERROR_FLOOR**2)
            back(errors / (len(errors) * sizes), _move_grads(scores, steps.flows))
            return float(sizes.sum())
        outputs = self.module.predict(
            *map(self.learner.tensor, (steps.state, shares)), self.module.net
        )
        wanted = self.learner.tensor(paid), self.learner.tensor(steps.flows)
        return self.learner_loss(outputs, wanted)

    def loss(self, predicted: tuple[Tensor, Tensor], wanted: tuple[Tensor, Tensor]) -> Tensor:
        """The rewards' root mean squared error, plus the flows' sparsemax loss."""
        (paid, flows), (rewards, scores) = wanted, predicted
        errors = ((rewards - paid).square().mean(dim=0) + ERROR_FLOOR**2).sqrt()
        grads = self.learner.tensor(_move_grads(scores.numpy(force=True), flows.numpy(force=True)))
        return errors.sum() + (grads * (scores - scores.detach())).sum()

    @property
    def _warm_up(self) -> int:
        """The steps in which the first games reach their end, and so every time is seen."""
        config = self.config
        return max(config.num_envs_per_env_runner * self.module.horizon, 1024)

    def _test_critic(self, fresh: FlowSteps) -> None:
        outputs, *_ = self.view(self.module.mean_net).trace(fresh.state, fresh.flows.sum(axis=1))
        errors = self.module.scale.to_values(outputs) - fresh.rewards
        worst = np.sqrt(np.square(errors).mean(axis=0)).max()
        self.learner.metrics.log_value((CRITIC, "held_out_error"), float(worst))


def _move_grads(scores: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The sparsemax loss's gradient in a score is the miss in its probability. All are (B, K, C).

    A deviator may go where few do, so a thin cell counts for more than its share.
    """
    shares = flows.sum(axis=1, keepdims=True)
    return (shares * sparsemax(scores) - flows) / (len(flows) * np.sqrt(shares + 1e-12))
