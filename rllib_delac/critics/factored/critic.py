"""Fitting the factored critic and following its equilibria."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor

from rllib_delac.critics.base import REPLAY_SETTINGS, Critic, Targets
from rllib_delac.critics.factored.compiled import CompiledOutcomes
from rllib_delac.critics.factored.equilibria import StageEquilibria
from rllib_delac.critics.factored.module import FactoredModule, log_loss, move_loss
from rllib_delac.critics.factored.replay import StateReplay
from rllib_delac.critics.held_out import HeldOut
from rllib_delac.critics.solutions import SWITCH_DISTANCE
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.fast.moves import LEAK, LEAST_NOISE, RARE, SURPRISE, USUAL_NOISE, branch_loss
from rllib_delac.rllib.learner import Loss
from rllib_delac.rllib.settings import by_states, spread_batches
from team_symmetric_envs.envs.scenario import level_features
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.sampled.field import Field
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from team_symmetric_envs.games.rules import Rules, size_excess

REWARD_WEIGHT, ERROR_FLOOR = 0.7, 0.02
PLACED = 0.5  # By this share of the schedule, the branches have found their places.
MEAN_RATE = 0.02  # An update's weight in the critic's running mean.
MAX_FITTED_STATES, STAKE_FLOOR = 1024, 0.3


class Steps(NamedTuple):
    rewards: Tensor  # (m, B), standardised.
    reached: Tensor  # (V, B): each variable's next level.


def no_levels(spec: EnvSpec) -> str | None:
    """Why the env does not suit this critic, whatever the settings."""
    if not spec.levels or spec.layout == 1:
        return "it reads the state variables of a Scenario, in a run begun by this release"
    return size_excess(spec.roster, math.prod(spec.levels))


class FactoredCritic(Critic):
    """It is told how many levels each variable has. All else comes from played steps."""

    SAVED, READS, ACTOR_DELAY = ("replay", "equilibria", "held_out"), REPLAY_SETTINGS, 6
    MIXES_SIZES = True
    DEFAULTS = {
        "lr": by_states(3e-3, 1e-2),
        "critic_lr": 5e-3,
        "train_batch_size": spread_batches,
        "minibatch_size": 512,
        "num_epochs": by_states(8, 16),
        "epsilon": 0.9,
        "replay_capacity": 1_000_000,
        "restart_chance": by_states(0.3, 0.6),
    }

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        config, roster, sizes = self.config, self.spec.roster, self.spec.levels
        self._net, mean_net = (
            CompiledOutcomes(net, self.learner.compiled) if self.learner.compiled else None
            for net in (self.module.net, self.module.mean_net)
        )
        outcomes = partial(self.module.outcomes, net=mean_net)
        self.rules = Rules(roster, config.gamma, sizes, outcomes, smooth=True)
        self.observations = np.hstack(level_features(sizes), dtype=np.float32)
        width = sum(roster.num_actions) + roster.num_teams + len(sizes)
        capacity = config.replay_capacity or config.total_train_batch_size
        self.replay = StateReplay(len(self.observations), width, capacity, config.replay_bytes)
        self.equilibria = StageEquilibria(self.policy(), roster.num_teams)
        self.held_out = HeldOut(roster)

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        if getattr(config, "critic_targets", "bootstrap") != "bootstrap":
            return "it fits single steps, so critic_targets must be 'bootstrap'"
        if config.gamma == 1:
            return "a scenario never ends, so gamma must be below 1"
        return no_levels(spec)

    @classmethod
    def module_spec(cls, spec: EnvSpec, config: Any) -> RLModuleSpec:
        settings = dict(zip(("team_sizes", "num_actions"), spec.shape), levels=spec.levels)
        settings = config.critic_model_config() | settings
        return RLModuleSpec(FactoredModule, spec.state_space, model_config=settings)

    def observe(self, batch: Transitions) -> None:
        tops = np.array(self.rules.sizes) - 1
        before, after = (
            (seen[:, : len(tops)] * tops).round().astype(np.int64)
            for seen in (batch.state, batch.new_state)
        )
        states, following = (np.ravel_multi_index(x.T, self.rules.sizes) for x in (before, after))
        counts = batch.team_counts()
        if self.held_out.is_due(self.learner.updates):
            self._test_critic(states, counts, batch.team_rewards, following)
        self.held_out.report(self.learner)
        self.replay.add(states, np.hstack([self.module.encode(counts), batch.team_rewards, after]))
        if self.learner.updates <= 4:  # Then the statistics stand still, as targets do.
            self.track_rewards(batch.team_rewards)

    def fit(self) -> None:
        first, stop = np.cumsum([sum(self.spec.roster.num_actions), self.spec.roster.num_teams])
        for _ in range(self.config.num_epochs):
            states, rows = self.replay.sample(self.config.minibatch_steps, self.rng)
            shares, rewards, reached = rows[:, :first], rows[:, first:stop], rows[:, stop:]
            loss = self.error(states, shares, self.module.scale.to_outputs(rewards), reached)
            self.descend(loss)
        self.module.net.decay(
            self.learner.learning_rate(CRITIC, "critic_lr") * self.config.num_epochs
        )
        self.update_mean_net(MEAN_RATE)

    def error(
        self, states: np.ndarray, shares: np.ndarray, rewards: np.ndarray, reached: np.ndarray
    ) -> Loss:
        critic, given = self.module, (self.learner.tensor(states), self.learner.tensor(shares))
        if not self._net:
            wanted = Steps(self.learner.tensor(rewards.T), self.learner.tensor(reached.T))
            predicted = critic.predict(*given, critic.net)
            return self.learner_loss(predicted, wanted)
        paid, outputs, back = self._net.trace(critic.inputs(*given).numpy())
        errors = np.sqrt(np.square(paid - rewards).mean(axis=0) + ERROR_FLOOR**2)
        now, tops = critic.levels.numpy()[states], critic.tops.numpy().ravel()
        moves, grads = branch_loss(outputs, now, tops, reached.copy(), self._placed)
        back((paid - rewards) * (REWARD_WEIGHT / len(paid) / errors), grads)
        return float(REWARD_WEIGHT * errors.sum() + moves)

    @property
    def _placed(self) -> float:
        """The weight of the logarithmic score."""
        return min(1.0, self.progress / PLACED) ** 2

    def loss(self, predicted: tuple[Tensor, Tensor, Tensor], wanted: Steps) -> Tensor:
        """The rewards' root mean squared error, plus two scores of the next levels."""
        rewards, probs, levels = predicted
        # The root keeps exact rewards from being given up for the noise in the levels.
        errors = ((rewards - wanted.rewards).square().mean(dim=1) + ERROR_FLOOR**2).sqrt()
        clipped = self.module.clipped(levels)
        # A branch that has left the range would otherwise never hear of the steps that did not.
        # Even a little way out, it hides from one player that the level can leave its bound.
        overshoot = (levels - clipped).abs() * (clipped != wanted.reached[:, None]) * probs.detach()
        with torch.no_grad():
            near = (1 - (clipped - wanted.reached[:, None]).abs()).clamp(min=0)
            pull = LEAK + SURPRISE * (1 - (probs * near).sum(dim=1) / RARE).clamp(min=0)
        scores, noise = move_loss(probs, clipped, wanted.reached)
        # A move with little noise in it says more. Such are those at the edge of a level's range.
        moves = (scores + pull * overshoot.sum(dim=1)) * (
            (USUAL_NOISE + LEAST_NOISE) / (noise + LEAST_NOISE)
        )
        moves = moves + self._placed * log_loss(probs, clipped, wanted.reached)
        return REWARD_WEIGHT * errors.sum() + moves.mean(dim=1).sum()

    def stage_games(self) -> Field:
        """The critic's games, in a unit that follows each team's gains while they are learned."""
        settled = self.learner.updates & (self.learner.updates - 1)  # Not a power of two.
        field = Field(self.rules, self.rng, self.equilibria.unit if settled else None)
        self.equilibria.unit = field.unit
        return field

    def solve(self, games: Field) -> list[Targets]:
        """Strategies in every state, a step nearer the equilibrium of the critic's games."""
        started, before = time.perf_counter(), self.equilibria.strategies
        self.equilibria.advance(games, self.progress)
        jumped = (np.abs(self.equilibria.strategies - before) > SWITCH_DISTANCE).any(axis=1)
        self.learner.metrics.add((CRITIC, "equilibrium_switches"), int(jumped.sum()))
        self.learner.metrics.add((CRITIC, "unsolved_stage_games"), 0)  # No state is ever skipped.
        self.learner.metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        seen, alike = self.observations[:, None], np.ones((len(before), 1))
        teams = split(self.equilibria.strategies, self.spec.roster.num_actions)
        return [Targets(seen, x, alike) for x in teams]

    def actor_batch(self, targets: list[Targets]) -> list[Targets]:
        """The worst state sets regret, so weight goes where the actors are furthest off."""
        wanted = np.hstack([team.probs for team in targets])
        stakes = np.abs(self.policy() - wanted).sum(axis=1) + 1e-12
        stakes += STAKE_FLOOR * stakes.mean()
        states = np.arange(len(stakes))
        if len(states) > MAX_FITTED_STATES:
            states = self.rng.choice(states, MAX_FITTED_STATES, p=stakes / stakes.sum())
            stakes = np.ones(len(states))
        return [Targets(obs[states], x[states], stakes[:, None]) for obs, x, _ in targets]

    def regret(self, games: Field) -> float:
        actions, gains = self.spec.roster.num_actions, self.equilibria.gains * games.unit
        teams = zip(split(gains, actions), split(self.policy(), actions))
        return max(float((g.max(axis=1) - (x * g).sum(axis=1)).mean()) for g, x in teams)

    def policy(self) -> np.ndarray:
        return np.hstack(
            [m.network().strategies(self.observations) for m in self.learner.team_modules]
        )

    def _test_critic(
        self, states: np.ndarray, counts: list[np.ndarray], r_t: np.ndarray, following: np.ndarray
    ) -> None:
        outcomes = self.rules.outcomes(states, counts)
        ahead = self.config.gamma * self.equilibria.values
        q = outcomes.rewards.T + mean_moves(outcomes, self.rules.sizes, 1) @ ahead
        self.held_out.add(states[:, None], counts, q, r_t + ahead[following])
