"""Fitting the critic and solving its stage games: the part that DelAC, NashQ and FFQ share."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.critic_learner import CriticLearner
from rllib_delac.algorithms.base.held_out import HeldOut
from rllib_delac.algorithms.base.learner import Loss
from rllib_delac.algorithms.base.modules import track_inputs
from rllib_delac.algorithms.stage.backups import cell_targets
from rllib_delac.algorithms.stage.critics import Error
from rllib_delac.algorithms.stage.solutions import (
    Concept,
    Selection,
    Solutions,
    best_response,
    nash,
    solve_masked,
)
from rllib_delac.errors import TrainingError
from rllib_delac.sampling.env_info import CRITIC
from rllib_delac.sampling.experience import Experience, Memory, Situations
from rllib_delac.sampling.keys import distinct_rows
from rllib_delac.sampling.transitions import Transitions, one_hot
from rllib_delac.targets import weighted_moments
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.stage_game import TableGames, stage_regret
from team_symmetric_envs.games.counts import cell_index

logger = logging.getLogger(__name__)

SATURATION = 50.0


class CriticBatch(NamedTuple):
    inputs: list[np.ndarray]
    targets: np.ndarray  # (K, m), standardised.
    weights: np.ndarray  # (K,), summing to 1.
    error: Error | None  # On the compiled path.


class StageLearner(CriticLearner):
    CONCEPT: Concept = staticmethod(nash)

    def build(self) -> None:
        super().build()
        self.selection, self.held_out = Selection(), HeldOut(self.info.roster)
        self._warned = self._warned_of_views = False
        if self.CONCEPT is nash and self.info.frozen and self.info.roster.num_teams == 1:
            self.CONCEPT = best_response

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        extra = self.critic.widths(batch.state.shape[1])[0] - batch.state.shape[1]
        track_inputs(self.critic.net, np.pad(batch.state, [(0, 0), (0, extra)]))

    def with_full_teams(self, batch: Transitions) -> Transitions:
        """A table has no cell for a team with seats empty, so those get actions at random.

        The env never saw them, so the critic learns that they change nothing.
        """
        if self.info.batched:
            return batch
        self._warn_of_own_views(batch)
        counts = list(batch.counts)
        for team, actions in enumerate(self.info.roster.num_actions):
            if (absent := ~batch.present(team)).any():
                counts[team] = counts[team].copy()
                counts[team][absent] = one_hot(
                    self.rng.integers(actions, size=absent.sum()), actions
                )
        return replace(batch, counts=counts)

    def _warn_of_own_views(self, batch: Transitions) -> None:
        """The probe before training can miss them, and a user may choose this critic anyway."""
        if self._warned_of_views:
            return
        states = Situations(batch.state, []).keys()
        for name, obs in zip(self.info.roster.team_names, batch.obs):
            seen = Situations(obs[:, 0], []).keys()
            if (obs != obs[:, :1]).any() or len(set(zip(seen, states))) > len(set(seen)):
                self._warned_of_views = True
                logger.warning(
                    "Agents of team %r see less than the critic, or not all the same. A critic "
                    "over counts has them play a mean of the states' equilibria, which may be far "
                    "from one. Use DelAC with the setting critic='pooled'.",
                    name,
                )
                return

    def new_memory(self, merged: bool = True) -> Memory:
        payoffs = self.critic.stage.num_cells * self.critic.stage.num_teams
        limits = self.config.replay_capacity, self.config.replay_bytes
        return Memory(self.info.roster, *limits, merged, payoffs)

    @torch.no_grad()
    def test_critic(self, batch: Transitions) -> None:
        """Compare the critic with steps that it has not yet seen."""
        if self.held_out.is_due(self.updates):
            targets, going = batch.team_rewards.astype(float), np.flatnonzero(~batch.terminated)
            if self.config.gamma > 0 and len(going):
                _, where = distinct_rows(batch.new_state[going])
                _, first = np.unique(where, return_index=True)
                ahead = Situations(batch.new_state, batch.new_obs)[going[first]]
                found = self._attempt(self.stage_games(ahead), ahead)
                v_t = np.where(found.solved[:, None], found.values, np.nan)
                targets[going] += self.config.gamma * v_t[where]
            counts = batch.team_counts()
            cells = cell_index(counts, self.info.shape[0])
            inputs = map(self.tensor, self.critic.encode(*distinct_rows(batch.state), cells))
            q = self.critic.scale.to_values(self.critic.predict(*inputs).numpy(force=True))
            known = ~np.isnan(targets[:, 0])
            counts = [team[known] for team in counts]
            self.held_out.add(batch.state[known], counts, q[known], targets[known])
        self.held_out.report(self)

    def critic_batch(self, experience: Experience, target: bool = False) -> CriticBatch:
        """Targets that bootstrap from the next stage game's value, wherever the game goes on."""
        situations, merged, discount = experience.situations, experience.merged, self.config.gamma
        v_t = np.zeros((len(situations), self.info.roster.num_teams))
        known = np.ones(len(situations), dtype=bool)
        if discount > 0 and experience.successor.max() >= 0:
            _, v_t, known = self.solve(self.stage_games(situations, target), situations, target)
        else:
            discount = 0
        pool_over = self.info.roster if merged and self.config.pool_targets else None
        origin, cell, targets, visits = cell_targets(experience, v_t, known, discount, pool_over)
        # A tally holds the whole run. Unless visits saturate, the cells at the equilibrium would
        # drown the deviations that define it.
        weights = visits / (visits + SATURATION) if merged else visits
        weights = weights / max(weights.sum(), 1e-30)
        if self.config.standardise and weights.any():
            rate = 1.0 if merged else self.tracking_rate
            self.critic.scale.track(*weighted_moments(targets, weights), rate)
        if len(cell) > self.critic.MAX_ROWS:
            steps = (np.arange(self.critic.MAX_ROWS) + self.rng.random()) / self.critic.MAX_ROWS
            picked = weights.cumsum().searchsorted(steps).clip(max=len(cell) - 1)
            origin, cell, targets = origin[picked], cell[picked], targets[picked]
            weights = np.full(len(picked), weights.sum() / len(picked))
        inputs = self.critic.encode(situations.states, origin, cell)
        outputs = np.ascontiguousarray(self.critic.scale.to_outputs(targets))
        error = self.critic.compiled_error(*inputs) if self.compiled else None
        return CriticBatch(inputs, outputs, weights, error)

    def critic_loss(self, batch: CriticBatch) -> dict[str, Loss]:
        loss: Loss
        if self.compiled and batch.error:
            outputs, tape = self.compiled[self.critic.net].trace(batch.inputs[0])
            loss, slopes = batch.error(outputs, batch.targets, batch.weights)
            tape.back(slopes.reshape(outputs.shape))
        else:
            predicted = self.critic.predict(*map(self.tensor, batch.inputs))
            loss = self.compute_loss_for_module(batch=batch, fwd_out=predicted)
        self.metrics.log_value((CRITIC, "critic_error"), loss)
        return {CRITIC: loss}

    def compute_loss_for_module(
        self, *, batch: CriticBatch, fwd_out: Tensor, **_: object
    ) -> Tensor:
        """The critic's weighted squared error, summed over teams."""
        errors = fwd_out - self.tensor(batch.targets)
        return (self.tensor(batch.weights[:, None]) * errors * errors).sum()

    def stage_games(self, situations: Situations, target: bool = False) -> TableGames:
        """The critic's game in each situation, or its target network's."""
        started = time.perf_counter()
        net = self.critic.target_net if target else self.critic.net
        tables = self.critic.tables(partial(self.run, net), situations.states)
        if not np.isfinite(tables).all():
            raise TrainingError(
                f"The critic's values became NaN or infinite after {self.steps:,} steps. "
                "Check the env's state for NaN, or lower critic_lr."
            )
        allowed = [self.info.allowed(team, obs[:, :1]) for team, obs in enumerate(situations.obs)]
        self.metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        return TableGames(tables, self.critic.stage_sizes, allowed)

    def _attempt(self, games: TableGames, situations: Situations) -> Solutions:
        shape, near = (self.critic.stage_sizes, self.info.roster.num_actions), None
        if self.config.steady_selection:
            last = self.selection.recall(
                situations.states, lambda: np.hstack(self._policy(situations))
            )
            near = split(last, shape[1])
        allowed = np.hstack([team[:, 0] for team in games.allowed])
        if allowed.all():
            return self.CONCEPT(*shape, games.tables, near)
        return solve_masked(self.CONCEPT, *shape, games.tables, near, allowed)

    def solve(self, games: TableGames, situations: Situations, target: bool = False) -> Solutions:
        started = time.perf_counter()
        found = self._attempt(games, situations)
        switches = 0 if target else self.selection.record(situations.states, found)
        unsolved = len(situations) - int(found.solved.sum())
        if unsolved and not self._warned:
            self._warned = True
            logger.warning(
                "%d stage games could not be solved after %d steps. Their targets are skipped, "
                "and the metric unsolved_stage_games counts all such games.",
                *(unsolved, self.steps),
            )
        self.metrics.add((CRITIC, "equilibrium_switches"), switches)
        self.metrics.add((CRITIC, "unsolved_stage_games"), unsolved)
        self.metrics.add((CRITIC, "solver_seconds"), time.perf_counter() - started)
        return found

    def stage_regrets(self, games: TableGames, situations: Situations) -> np.ndarray:
        """The policy's one-step regret in each of the critic's stage games. Shape (U, m)."""
        regrets = stage_regret(games, [x[:, None] for x in self._policy(situations)])
        # One player of a smaller stage game carries the weight of several real ones.
        return regrets * games.team_sizes / self.info.roster.team_sizes

    def mean_regret(self, games: TableGames, situations: Situations) -> float:
        """The worst team's mean one-step regret."""
        return float(self.stage_regrets(games, situations).mean(axis=0).max())

    def _policy(self, situations: Situations) -> list[np.ndarray]:
        teams = zip(self.team_modules, situations.obs)
        return [module.network().strategies(obs[:, 0]) for module, obs in teams]
