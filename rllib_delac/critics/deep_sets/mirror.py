"""Magnetic mirror descent (Sokota et al., 2023) with an entropy bonus, as a step on the logits.

The step is linear in the gains, so all that an observation hides averages out before anything is
normalised. That holds even where no two samples share an observation. The Euclidean step projects
each sample's target by itself, which is biased there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rllib_delac.critics.annealing import geometric
from rllib_delac.critics.deep_sets.games import SampledGames
from rllib_delac.critics.deep_sets.magnet import MagneticSteps
from rllib_delac.networks.modules import polyak_update
from team_symmetric_envs.envs.spec import EnvSpec


class Annealing(NamedTuple):
    """A pair falls geometrically over the schedule. Gains are in units of their usual size."""

    temperature: tuple[float, float]
    step_factor: tuple[float, float]  # Times `stage_step`, it is how far logits leave the magnet's.
    magnet_rate: float


ALONE = Annealing((0.07, 0.02), (100.0, 100.0), 0.2)  # One team only climbs.
RIVALS = Annealing((0.15, 0.05), (10.0, 1.0), 0.02)
# A target lies this far along the step. Adam sets the pace, so it only has to stay a strategy.
NUDGE = 0.02
# The magnet needs about this many steps to travel. A shorter run ends before its step has fallen.
TRAVEL_STEPS = 100_000


def why_mirror_steps(spec: EnvSpec) -> str | None:
    """Elsewhere the Euclidean step serves, which can reach an equilibrium's corners exactly."""
    if spec.traits.takes_turns and spec.layout > 5:
        return "agents take turns"
    return "random play seldom earns anything" if spec.traits.rare_rewards else None


class MirrorSteps(MagneticSteps):
    def __init__(self, learner: Any) -> None:
        super().__init__(learner)
        self.annealing = RIVALS if self._rivals else ALONE

    def step(self, games: SampledGames) -> list[np.ndarray]:
        play, magnets, targets = self.play(games), self.play(games, self.magnets), []
        config = self._learner.config
        progress = config.progress(self._learner.steps)
        temperature = geometric(self.annealing.temperature, progress)
        travelled = progress * min(config.schedule_steps / TRAVEL_STEPS, 1)
        step = max(config.stage_step * geometric(self.annealing.step_factor, travelled), 1e-6)
        for team, gains in enumerate(games.gains(play)):
            x, allowed = play[team], games.choices[team]
            choosing = games.groups[team].agents * (allowed.sum(axis=1, keepdims=True) > 1)
            gains = gains / self._gain_scale(team, gains, choosing)
            # Tsallis entropy's gradient. Shannon's would let a poor action all but vanish, and the
            # critic and the other teams would then forget what follows it.
            bonus = 2 * temperature / np.sqrt(x + 1e-5)
            pull = (np.log(magnets[team] + 1e-20) - np.log(x + 1e-20)) / step
            targets.append(nudged(x, gains + bonus + pull))
        return targets

    def update_magnets(self) -> None:
        for magnet, actor in zip(self.magnets, self._actors):
            polyak_update(magnet, actor, self.annealing.magnet_rate)


def nudged(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Strategies (K, A), moved toward their better actions.

    A policy gradient would weight an action by its probability. The root lets a rare one recover.
    """
    weights = np.sqrt(x)
    mean = (weights * values).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    moved = (x + NUDGE * weights * (values - mean)).clip(min=0)
    return moved / moved.sum(axis=1, keepdims=True)
