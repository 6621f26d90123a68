"""Fitting the pooled critic to the value of the actors' play."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from rllib_delac.critics.base import REPLAY_SETTINGS, Critic, Targets
from rllib_delac.critics.deep_sets import defaults
from rllib_delac.critics.deep_sets.games import DeepSetsGames
from rllib_delac.critics.deep_sets.groups import ObservationGroups
from rllib_delac.critics.deep_sets.magnet import MagneticSteps
from rllib_delac.critics.deep_sets.mirror import MirrorSteps, why_mirror_steps
from rllib_delac.critics.deep_sets.module import DeepSetsModule
from rllib_delac.critics.deep_sets.replay import DeepSetsReplay, DeepSetsSteps, joined
from rllib_delac.data.compressed import CompressedReplay
from rllib_delac.data.replay import drawn_runs
from rllib_delac.data.returns import probs_of
from rllib_delac.data.transitions import Transitions, concatenate, draw_counts
from rllib_delac.networks.modules import polyak_update, track_inputs
from rllib_delac.rllib.learner import Loss
from team_symmetric_envs.envs.outside.observations import Span
from team_symmetric_envs.envs.spec import MANY_ACTIONS, EnvSpec

FITS = 2  # The critic's updates for each of the actors'.
LATE = 0.6  # The share of the schedule after which a round is late.
TARGET_RATE = 0.1
STATISTICS_RATE = 0.01
# A larger team's value is taken at its mean play. A draw would add more noise than it removes bias.
FEW_AGENTS = 8


class DeepSetsCritic(Critic):
    SAVED, READS = ("fits", "replay"), (*REPLAY_SETTINGS, "return_steps", "stage_step")
    EXPLORES_BY_ROW = RECALLS = MIXES_SIZES = True
    DEFAULTS = defaults.DEFAULTS

    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.module.make_target_networks()
        self.fits, self.rounds = 0, self.config.num_epochs
        self.solver = (MirrorSteps if why_mirror_steps(self.spec) else MagneticSteps)(learner)
        self.replay = self.new_replay(learner.replay_steps)
        learner.saved_parts.append(self.solver)

    @classmethod
    def module_spec(cls, spec: EnvSpec, config: Any) -> RLModuleSpec:
        teams = [(t.width, t.num_actions, config.team_inputs(t)) for t in spec.teams]
        hidden = [span for span in spec.state_spans if span.stop <= spec.hidden_width]
        width = spec.hidden_width + _returns_width(spec)
        hidden += [Span(spec.hidden_width, width)] if width > spec.hidden_width else []
        settings = {"teams": teams, "inputs": config.inputs(hidden)}
        if spec.layout > 4:  # Earlier layouts' checkpoints have a matrix for every action.
            settings["most_matrices"] = MANY_ACTIONS
        state = spaces.Box(-np.inf, np.inf, (width,), np.float32)
        settings = config.critic_model_config() | settings
        return RLModuleSpec(DeepSetsModule, state, model_config=settings)

    def new_replay(self, capacity: int) -> DeepSetsReplay | CompressedReplay[DeepSetsSteps]:
        if self.spec.large_frames:
            return CompressedReplay(DeepSetsSteps, capacity, self.config.replay_bytes, joined)
        return DeepSetsReplay(capacity, self.config.replay_bytes)

    def observe(self, batch: Transitions) -> None:
        config, whole = self.config, self.config.critic_targets == "monte_carlo"
        span = None if whole else config.return_steps
        self.fresh = steps = DeepSetsSteps.of(self._as_read(batch), config.gamma, span)
        if whole or config.replay_capacity == 0:
            self.replay = self.new_replay(len(steps))
        self.replay.add(steps)

    def _as_read(self, batch: Transitions) -> Transitions:
        """With the states that this critic reads beside the observations."""
        width = self.spec.hidden_width
        state, new_state = batch.state[:, :width], batch.new_state[:, :width]
        if _returns_width(self.spec):
            before = batch.returns - self.learner.reward_units.as_paid(batch.team_rewards)
            state = np.hstack([state, before], dtype=np.float32)
            new_state = np.hstack([new_state, batch.returns], dtype=np.float32)
        return replace(batch, state=state, new_state=new_state)

    def fit(self) -> None:
        size, run = self.config.minibatch_steps, self.learner.run_length
        self.minibatches = [self.replay.sample(size, self.rng, run) for _ in range(FITS)]
        for minibatch in self.minibatches:
            self.learner.unroll(minibatch.obs, minibatch.new_obs)
            self.fit_values(minibatch)

    def stage_games(self) -> DeepSetsGames:
        steps = self._fresh_steps() if isinstance(self.solver, MirrorSteps) else self._old_steps()
        return DeepSetsGames(self, steps.state, steps.groups())

    def _fresh_steps(self) -> DeepSetsSteps:
        """What an observation hides depends on how the others play now, which replay would blur."""
        size = max(self.config.minibatch_steps // 2, len(self.fresh) // self.rounds, 1)
        steps = self.fresh[drawn_runs(len(self.fresh), size, self.learner.run_length, self.rng)]
        self.learner.unroll(steps.obs)
        return steps

    def _old_steps(self) -> DeepSetsSteps:
        """A stage game costs more than a fit, so most rounds play only some of the fits' steps."""
        late = self.solver.pace.settles and self.progress > LATE
        # Every other run. Every other step of a run would miss half the times of an even episode.
        some = np.arange(len(self.minibatches[0])) // self.learner.run_length % 2 == 0
        return concatenate(self.minibatches) if late else self.minibatches[0][some]

    def solve(self, games: DeepSetsGames) -> list[Targets]:
        teams = zip(games.groups, self.solver.step(games))
        return [Targets(group.seen[:, None], x, group.agents) for group, x in teams]

    def actors_fitted(self) -> None:
        self.solver.update_magnets()

    def regret(self, games: DeepSetsGames) -> float:
        return float(games.regret(self.solver.play(games)).max())

    def track_inputs(self, batch: Transitions) -> None:
        track_inputs(self.module.net.state, self._as_read(batch).state)
        for team, features in enumerate(self.module.net.teams):
            track_inputs(features.encoder, batch.seen(team))

    def fit_values(self, steps: DeepSetsSteps) -> None:
        self.fits += 1
        rate, targets = max(1 / self.fits, STATISTICS_RATE), steps.rewards
        if steps.discounts.any():
            targets = targets + steps.discounts * self.next_values(steps)
        if self.config.standardise:
            mean = targets.mean(axis=0)
            centre = self.module.scale.numbers()[0] * (1 - rate) + rate * mean
            deviation = np.sqrt(np.square(targets - centre).mean(axis=0))
            self.module.rescale(mean, deviation, rate, keep=self.fits > 1)
        self.descend(self.error(steps, self.module.scale.to_outputs(targets), rate))
        polyak_update(self.module.target, self.module.net, TARGET_RATE if self.fits > 1 else 1.0)

    def error(self, steps: DeepSetsSteps, wanted: np.ndarray, rate: float) -> Loss:
        """On the way, the statistics of the teams' means move by `rate`."""
        net = self.module.net
        pooled = net.pool(self._rows(steps.groups(), steps.counts))
        if self.config.standardise:
            net.track(pooled, rate)
        outputs = net.outputs(pooled, net.context(self.learner.tensor(steps.state)))
        return self.learner_loss(outputs, self.learner.tensor(wanted))

    @torch.no_grad()
    def next_values(self, steps: DeepSetsSteps) -> np.ndarray:
        """The target network's value of what the actors would play next. Shape (B, m)."""
        groups, counts, target = steps.new_groups(), [], self.module.target
        for module, group, size in zip(
            self.learner.team_modules, groups, self.spec.roster.team_sizes
        ):
            x = probs_of(self.learner.scores(module, group.seen))[group.index]
            few = size <= FEW_AGENTS
            counts.append(
                draw_counts(group.sizes, x, self.rng) if few else group.sizes[..., None] * x
            )
        context = target.context(self.learner.tensor(steps.new_state))
        outputs = target.outputs(target.pool(self._rows(groups, counts)), context)
        return self.module.scale.to_values(outputs.numpy(force=True))

    def _rows(
        self, groups: Sequence[ObservationGroups], counts: Sequence[np.ndarray]
    ) -> list[list[torch.Tensor]]:
        """Each team's arguments to `TeamFeatures.pooled`."""
        return [
            list(
                map(
                    self.learner.tensor,
                    (group.seen, group.index, np.divide(played, size, dtype=np.float32)),
                )
            )
            for group, played, size in zip(groups, counts, self.spec.roster.team_sizes)
        ]


def _returns_width(spec: EnvSpec) -> int:
    """With rare rewards and no state, the critic also reads each team's return so far.

    Views alone may not show how much is left to win. The last prize then seems worth less than
    searching on, and agents learn to leave it.
    """
    return len(spec.teams) * (spec.traits.rare_rewards and not spec.hidden_width)
