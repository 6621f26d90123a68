"""Fitting a network over counts to the rewards, plus the next stage game's value."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor

from rllib_delac.critics.base import REPLAY_SETTINGS, Targets
from rllib_delac.critics.counts.backups import cell_targets
from rllib_delac.critics.counts.modules import FORMS, CustomModule, Error, reduced_sizes
from rllib_delac.critics.counts.replay import CountsReplay, Experience, merge
from rllib_delac.critics.held_out import HeldOut
from rllib_delac.critics.payoffs import MAX_EXPLICIT_ENTRIES, PayoffCritic, no_table
from rllib_delac.data.keys import distinct_rows
from rllib_delac.data.returns import lambda_returns, weighted_moments
from rllib_delac.data.transitions import CRITIC, States, Transitions
from rllib_delac.networks.modules import track_inputs
from rllib_delac.rllib.learner import Loss
from rllib_delac.rllib.per_module import custom_spec
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.timestep import one_hot
from team_symmetric_envs.games.counts import cell_index
from team_symmetric_envs.games.roster import Roster

logger = logging.getLogger(__name__)

SATURATION = 50.0


class CriticBatch(NamedTuple):
    inputs: list[np.ndarray]
    targets: np.ndarray  # (K, m), standardised.
    weights: np.ndarray  # (K,), summing to 1.
    error: Error | None  # On the compiled path.


def no_counts(spec: EnvSpec) -> str | None:
    """Why no form of this critic would serve."""
    if reason := no_table(spec):
        return reason
    smallest = Roster(reduced_sizes(spec.roster), spec.roster.num_actions)
    if smallest.table_entries() > MAX_EXPLICIT_ENTRIES:
        return (
            f"even with one player a team, its stage game is past the size limit of "
            f"{MAX_EXPLICIT_ENTRIES:,} payoffs"
        )
    return None


class CountsCritic(PayoffCritic):
    SAVED = (*PayoffCritic.SAVED, "replay", "held_out")
    READS = (*PayoffCritic.READS, *REPLAY_SETTINGS, "pool_targets")

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.stage, self.held_out = self.module.stage, HeldOut(self.spec.roster)
        self.replay, self._warned_of_views = self.new_replay(), False

    @classmethod
    def unsupported(cls, spec: EnvSpec, config: Any) -> str | None:
        smooth = config.critic_name(spec) == "smooth"
        return no_counts(spec) or (None if smooth else super().unsupported(spec, config))

    @classmethod
    def module_spec(cls, spec: EnvSpec, config: Any) -> RLModuleSpec:
        settings = config.critic_model_config() | {"inputs": config.inputs(spec.state_spans)}
        settings |= dict(zip(("team_sizes", "num_actions"), spec.shape))
        kind = FORMS[config.critic_name(spec)]
        if custom := custom_spec(config, CRITIC):
            kind, settings = CustomModule, settings | {"custom": custom}
        return RLModuleSpec(kind, spec.state_space, model_config=settings)

    def observe(self, batch: Transitions) -> None:
        batch, config = self.with_full_teams(batch), self.config
        if config.critic_targets == "monte_carlo":
            # Each step is paid its return to the episode's end, with nothing to bootstrap from.
            r_t, discount_t = batch.team_rewards, np.full(len(batch), config.gamma)
            returns = lambda_returns(r_t, discount_t, np.zeros_like(r_t), batch.last, 1.0)
            batch = replace(batch, team_rewards=returns, terminated=np.ones(len(batch), dtype=bool))
        self.test(batch)
        if config.critic_targets == "bootstrap" and config.replay_capacity > 0:
            self.replay.add(batch, self.rng)
            self.experience = self.replay.sample(2 * len(batch), self.rng)
        else:
            self.experience = merge(batch, self.spec.roster)
        self.states = self.experience.states

    def fit(self) -> None:
        batch = self.critic_batch(self.experience)
        for _ in range(self.config.num_epochs):
            self.descend(self.error(batch))

    def payoffs(self, states: np.ndarray, target: bool = False) -> np.ndarray:
        net = self.module.target_net if target else self.module.net
        return self.module.tables(partial(self.learner.run, net), states)

    def actor_batch(self, targets: list[Targets]) -> list[Targets]:
        weights = self.state_weights()[:, None]
        return [team._replace(weights=weights * team.weights) for team in targets]

    def state_weights(self) -> np.ndarray:
        """The worst state sets regret, however rare, so an empirical model's all count alike."""
        steps = self.experience
        visits = np.bincount(steps.origin, steps.visits, len(steps.states))
        return 1.0 * (visits > 0) if steps.merged else visits

    def track_inputs(self, batch: Transitions) -> None:
        extra = self.module.widths(batch.state.shape[1])[0] - batch.state.shape[1]
        track_inputs(self.module.net, np.pad(batch.state, [(0, 0), (0, extra)]))

    def new_replay(self) -> CountsReplay:
        merged = getattr(self.config, "merge_replay", True)
        limits = self.config.replay_capacity, self.config.replay_bytes
        return CountsReplay(self.spec.roster, *limits, merged, self.stage.table_entries())

    def critic_batch(self, experience: Experience, target: bool = False) -> CriticBatch:
        """Targets that bootstrap from the next stage game's value, wherever the game goes on."""
        states, merged, discount = experience.states, experience.merged, self.config.gamma
        module, known = self.module, np.ones(len(states), dtype=bool)
        v_t = np.zeros((len(states), self.stage.num_teams))
        if discount > 0 and experience.successor.max() >= 0:
            games = self.games_in(states, self.payoffs(states.state, target))
            _, v_t, known = self.equilibria(games, states, played=not target)
        else:
            discount = 0
        pool_over = self.spec.roster if merged and self.config.pool_targets else None
        origin, cell, targets, visits = cell_targets(experience, v_t, known, discount, pool_over)
        # An empirical model holds the whole run. Unless visits saturate, the cells at the
        # equilibrium would drown the deviations that define it.
        weights = visits / (visits + SATURATION) if merged else visits
        weights = weights / max(weights.sum(), 1e-30)
        if self.config.standardise and weights.any():
            rate = 1.0 if merged else self.learner.tracking_rate
            module.scale.track(*weighted_moments(targets, weights), rate)
        if len(cell) > module.MAX_ROWS:  # Systematic resampling.
            steps = (np.arange(module.MAX_ROWS) + self.rng.random()) / module.MAX_ROWS
            picked = weights.cumsum().searchsorted(steps).clip(max=len(cell) - 1)
            origin, cell, targets = origin[picked], cell[picked], targets[picked]
            weights = np.full(len(picked), weights.sum() / len(picked))
        inputs = module.encode(states.state, origin, cell)
        outputs = np.ascontiguousarray(module.scale.to_outputs(targets))
        error = module.compiled_error(*inputs) if self.learner.compiled else None
        return CriticBatch(inputs, outputs, weights, error)

    def error(self, batch: CriticBatch) -> Loss:
        if not batch.error:
            predicted = self.module.predict(*map(self.learner.tensor, batch.inputs))
            return self.learner_loss(predicted, batch)
        outputs, tape = self.learner.compiled[self.module.net].trace(batch.inputs[0])
        loss, grads = batch.error(outputs, batch.targets, batch.weights)
        tape.back(grads.reshape(outputs.shape))
        return loss

    def loss(self, predicted: Tensor, wanted: CriticBatch) -> Tensor:
        """The weighted squared error, summed over teams."""
        errors = predicted - self.learner.tensor(wanted.targets)
        return (self.learner.tensor(wanted.weights[:, None]) * errors * errors).sum()

    @torch.no_grad()
    def test(self, batch: Transitions) -> None:
        """Compare the critic with steps that it has not yet seen."""
        if self.held_out.is_due(self.learner.updates):
            targets, going = batch.team_rewards.astype(float), np.flatnonzero(~batch.terminated)
            if self.config.gamma > 0 and len(going):
                _, where = distinct_rows(batch.new_state[going])
                _, first = np.unique(where, return_index=True)
                ahead = States(batch.new_state, batch.new_obs)[going[first]]
                found = self.attempt(self.games_in(ahead), ahead)
                v_t = np.where(found.solved[:, None], found.values, np.nan)
                targets[going] += self.config.gamma * v_t[where]
            counts, module = batch.team_counts(), self.module
            cells = cell_index(counts, self.spec.roster.team_sizes)
            inputs = map(self.learner.tensor, module.encode(*distinct_rows(batch.state), cells))
            q = module.scale.to_values(module.predict(*inputs).numpy(force=True))
            known = ~np.isnan(targets[:, 0])
            counts = [team[known] for team in counts]
            self.held_out.add(batch.state[known], counts, q[known], targets[known])
        self.held_out.report(self.learner)

    def with_full_teams(self, batch: Transitions) -> Transitions:
        """A table has no cell for a team with absent agents, so those get actions at random.

        The env never saw them, so the critic learns that they change nothing.
        """
        if self.spec.one_row:
            return batch
        self._warn_of_own_views(batch)
        counts = list(batch.counts)
        for team, actions in enumerate(self.spec.roster.num_actions):
            if (absent := ~batch.present(team)).any():
                drawn = self.rng.integers(actions, size=absent.sum())
                counts[team] = counts[team].copy()
                counts[team][absent] = one_hot(drawn, actions)
        return replace(batch, counts=counts)

    def _warn_of_own_views(self, batch: Transitions) -> None:
        """The probe before training can miss them, and a user may choose this critic anyway."""
        if self._warned_of_views:
            return
        _, states = distinct_rows(batch.state)
        for name, obs in zip(self.spec.roster.team_names, batch.obs):
            seen, which = distinct_rows(obs[:, 0])
            if (obs != obs[:, :1]).any() or len(np.unique(states * len(obs) + which)) > len(seen):
                self._warned_of_views = True
                logger.warning(
                    "Agents of team %r see less than the critic, or not all the same. A critic "
                    "over counts has them play a mean of the states' equilibria, which may be far "
                    "from one. Use DelAC with the setting critic='pooled'.",
                    name,
                )
                return
