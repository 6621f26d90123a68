"""Fitting the factored critic and following its equilibria: the part that DelAC and NashQ share."""

from __future__ import annotations

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.critic_learner import CriticLearner
from rllib_delac.algorithms.base.held_out import HeldOut
from rllib_delac.algorithms.base.learner import Loss
from rllib_delac.algorithms.factored.compiled import CompiledOutcomes
from rllib_delac.algorithms.factored.critic import log_loss, move_loss
from rllib_delac.algorithms.factored.replay import StateReplay
from rllib_delac.algorithms.factored.stages import StageEquilibria
from rllib_delac.algorithms.stage.solutions import SWITCH_DISTANCE
from rllib_delac.kernels.moves import LEAK, LEAST_LUCK, RARE, SURPRISE, USUAL_LUCK, branch_loss
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.envs.scenario import level_features
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.sampled.field import Field
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from team_symmetric_envs.games.rules import Rules

REWARD_WEIGHT, MISFIT_FLOOR = 0.7, 0.02
PLACED = 0.5  # By this share of the schedule, the branches have found their places.
MEAN_RATE = 0.02  # An update's weight in the critic's running mean.


class Steps(NamedTuple):
    rewards: Tensor  # (m, B), standardised.
    reached: Tensor  # (V, B): each variable's next level.


class FactoredLearner(CriticLearner):
    """It is told how many levels each variable has. All else comes from played steps."""

    SAVED = (*CriticLearner.SAVED, "replay", "stages", "held_out")

    def build(self) -> None:
        super().build()
        config, roster, sizes = self.config, self.info.roster, self.info.levels
        self._net, mean_net = (
            CompiledOutcomes(net, self.compiled) if self.compiled else None
            for net in (self.critic.net, self.critic.mean_net)
        )
        self.rules = Rules(roster, config.gamma, sizes, partial(self.critic.outcomes, net=mean_net))
        self.observations = np.hstack(level_features(sizes), dtype=np.float32)
        width = sum(roster.num_actions) + roster.num_teams + len(sizes)
        capacity = config.replay_capacity or config.total_train_batch_size
        self.replay = StateReplay(len(self.observations), width, capacity, config.replay_bytes)
        self.stages = StageEquilibria(self.policy(), roster.num_teams)
        self.held_out = HeldOut(roster)

    def remember(self, batch: Transitions) -> None:
        tops = np.array(self.rules.sizes) - 1
        before, after = (
            (seen[:, : len(tops)] * tops).round().astype(np.int64)
            for seen in (batch.state, batch.new_state)
        )
        states, following = (np.ravel_multi_index(x.T, self.rules.sizes) for x in (before, after))
        counts = batch.team_counts()
        if self.held_out.is_due(self.updates):
            self._test_critic(states, counts, batch.team_rewards, following)
        self.held_out.report(self)
        self.replay.add(states, np.hstack([self.critic.encode(counts), batch.team_rewards, after]))
        if self.config.standardise and self.updates <= 4:  # Then they stand still, as targets do.
            rewards = batch.team_rewards
            self.critic.scale.track(rewards.mean(axis=0), rewards.std(axis=0), 1 / self.updates)

    def fit_outcomes(self) -> None:
        edges = np.cumsum([sum(self.info.roster.num_actions), self.info.roster.num_teams])
        for _ in range(self.config.num_epochs):
            states, rows = self.replay.sample(self.config.minibatch_steps, self.rng)
            shares, rewards, reached = np.split(rows, edges, axis=1)
            loss = self._loss(states, shares, self.critic.scale.to_outputs(rewards), reached)
            self.descend({CRITIC: loss})
        self.critic.net.decay(self.learning_rate(CRITIC, "critic_lr") * self.config.num_epochs)
        self.average_critic(MEAN_RATE)
        self.metrics.log_value((CRITIC, "critic_error"), loss)

    def _loss(
        self, states: np.ndarray, shares: np.ndarray, rewards: np.ndarray, reached: np.ndarray
    ) -> Loss:
        critic, given = self.critic, (self.tensor(states), self.tensor(shares))
        if not self._net:
            wanted = Steps(self.tensor(rewards.T), self.tensor(reached.T))
            predicted = critic.predict(*given, critic.net)
            return self.compute_loss_for_module(batch=wanted, fwd_out=predicted)
        paid, outputs, back = self._net.trace(critic.inputs(*given).numpy())
        errors = np.sqrt(np.square(paid - rewards).mean(axis=0) + MISFIT_FLOOR**2)
        now, tops = critic.levels.numpy()[states], critic.tops.numpy().ravel()
        moves, slopes = branch_loss(outputs, now, tops, reached.copy(), self._placed)
        back((paid - rewards) * (REWARD_WEIGHT / len(paid) / errors), slopes)
        return float(REWARD_WEIGHT * errors.sum() + moves)

    @property
    def _placed(self) -> float:
        """The weight of the logarithmic score."""
        return min(1.0, self.config.progress(self.steps) / PLACED) ** 2

    def compute_loss_for_module(
        self, *, batch: Steps, fwd_out: tuple[Tensor, Tensor, Tensor], **_: object
    ) -> Tensor:
        """The rewards' root mean squared error, plus two scores of the next levels."""
        rewards, chances, levels = fwd_out
        # The root keeps exact rewards from being given up for the noise in the levels.
        errors = ((rewards - batch.rewards).square().mean(dim=1) + MISFIT_FLOOR**2).sqrt()
        clipped = self.critic.clipped(levels)
        # A branch that has left the range would otherwise never hear of the steps that did not.
        # Even a little way out, it hides from one player that the level can leave its bound.
        stray = (levels - clipped).abs() * (clipped != batch.reached[:, None]) * chances.detach()
        with torch.no_grad():
            near = (1 - (clipped - batch.reached[:, None]).abs()).clamp(min=0)
            pull = LEAK + SURPRISE * (1 - (chances * near).sum(dim=1) / RARE).clamp(min=0)
        scores, luck = move_loss(chances, clipped, batch.reached)
        # A move with little luck in it says more. Such are those at the edge of a level's range.
        moves = (scores + pull * stray.sum(dim=1)) * (
            (USUAL_LUCK + LEAST_LUCK) / (luck + LEAST_LUCK)
        )
        moves = moves + self._placed * log_loss(chances, clipped, batch.reached)
        return REWARD_WEIGHT * errors.sum() + moves.mean(dim=1).sum()

    def stage_games(self) -> Field:
        """The critic's games, in a unit that follows each team's gains while they are learned."""
        settled = self.updates & (self.updates - 1)  # Not a power of two.
        field = Field(self.rules, self.rng, self.stages.unit if settled else None)
        self.stages.unit = field.unit
        return field

    def solve(self, games: Field) -> tuple[np.ndarray, ...]:
        """Each team's strategies (S, A_i), a step nearer the equilibrium of the critic's games."""
        started, before = time.perf_counter(), self.stages.strategies
        self.stages.advance(games, self.config.progress(self.steps))
        jumped = (np.abs(self.stages.strategies - before) > SWITCH_DISTANCE).any(axis=1)
        self.metrics.add((CRITIC, "equilibrium_switches"), int(jumped.sum()))
        self.metrics.add((CRITIC, "unsolved_stage_games"), 0)  # No state is ever skipped.
        self.metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        return split(self.stages.strategies, self.info.roster.num_actions)

    def mean_regret(self, games: Field) -> float:
        """The worst team's mean one-step regret, as the critic sees it."""
        actions, gains = self.info.roster.num_actions, self.stages.gains * games.unit
        teams = zip(split(gains, actions), split(self.policy(), actions))
        return max(float((g.max(axis=1) - (x * g).sum(axis=1)).mean()) for g, x in teams)

    def policy(self) -> np.ndarray:
        return np.hstack([m.network().strategies(self.observations) for m in self.team_modules])

    def _test_critic(
        self, states: np.ndarray, counts: list[np.ndarray], r_t: np.ndarray, following: np.ndarray
    ) -> None:
        outcomes = self.rules.outcomes(states, counts)
        ahead = self.config.gamma * self.stages.values
        q = outcomes.rewards.T + mean_moves(outcomes, self.rules.sizes, 1) @ ahead
        self.held_out.add(states[:, None], counts, q, r_t + ahead[following])
