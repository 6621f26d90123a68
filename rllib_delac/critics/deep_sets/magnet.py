"""Optimistic magnetic mirror descent (Sokota et al., 2023), in its Euclidean form.

No exact solver takes games with a strategy for each observation. Each round steps from the actors'
play toward an equilibrium, and the actors carry the result to the next round.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from rllib_delac.critics.deep_sets.games import SampledGames
from rllib_delac.data.returns import probs_of
from rllib_delac.data.state import Stateful, restored, to_plain
from rllib_delac.networks.modules import polyak_update
from team_symmetric_envs.equilibria.simplex import project


class Pace(NamedTuple):
    """A pair goes from its first value to its second over the schedule.

    Play that only follows its gains circles a mixed equilibrium, so it is also pulled toward a
    magnet policy, a slow copy of itself.
    """

    pull: tuple[float, float]
    magnet_rate: tuple[float, float]
    step_factor: tuple[float, float]
    settles: bool  # Whether late rounds play all their steps as stage games, and not a quarter.


LEARNING = Pace((0.3, 1.5), (0.05, 0.01), (1.0, 0.1), settles=False)
# Several teams in a short game soon know their payoffs. What is left is to settle on a mixed
# equilibrium, where circling and the draws' noise make the error.
SETTLING = Pace((1.0, 4.0), (0.05, 0.02), (1.0, 0.3), settles=True)
# Some general-sum games spiral outward even so. Each agent therefore answers where the others are
# heading: their play, moved on by this many times its distance from the magnet. One team alone
# only climbs, and needs none.
OPTIMISM = 3.0
# Where resets are rare, the critic's noise walks teams into corners, where they learn no more. So
# play is also pulled toward uniform, with a strength that falls to zero over half the schedule.
UNIFORM_PULL = 1.0
# The scale of gains rises fast and falls slowly, so that steps shrink near an equilibrium.
SCALE_RISE, SCALE_FALL = 0.1, 0.001
FLOOR = 1e-4  # Every allowed action keeps this probability, which keeps the logits finite.
FLOOR_MASS = 0.01  # Very many actions keep less, and no more than this in all.
_STORED_MAGNETS = "anchors"  # Their key in checkpoints.


class MagneticSteps(Stateful):
    SAVED = ("gain_scales",)

    def __init__(self, learner: Any, selfish: bool = False) -> None:
        """`selfish` teammates are rivals, as several teams are."""
        self._learner, self._traits = learner, learner.spec.traits
        self._actors = [module.net for module in learner.team_modules]
        self.magnets = [copy.deepcopy(net).requires_grad_(False) for net in self._actors]
        self.gain_scales = np.zeros(len(self.magnets))
        short = not (self._traits.open_ended or self._traits.long_episodes)
        self._rivals = selfish or len(self.magnets) > 1
        self.pace = SETTLING if short and self._rivals else LEARNING

    def step(self, games: SampledGames) -> list[np.ndarray]:
        """A strategy (K, A) for each team's distinct observations, one step nearer equilibrium.

        Gains are averaged over all that an observation hides, and only then is the step projected.
        """
        play, magnets, targets = self.play(games), self.play(games, self.magnets), []
        step = self._learner.config.stage_step * self._scheduled(self.pace.step_factor)
        teams = zip(play, magnets, games.choices)
        ahead = (
            [project(x + OPTIMISM * (x - to), ok) for x, to, ok in teams] if self._rivals else play
        )
        evening = max(self._scheduled((UNIFORM_PULL, -UNIFORM_PULL)), 0.0)
        evening *= self._traits.long_episodes
        for team, gains in enumerate(games.gains(ahead)):
            x, allowed = play[team], games.choices[team]
            pull = self._scheduled(self.pace.pull) * (magnets[team] - x)
            choices = allowed.sum(axis=1, keepdims=True, dtype=np.float32)
            if evening:
                pull += evening * (allowed / choices - x)
            gains = gains / self._gain_scale(team, gains, games.groups[team].agents)
            x = project(x + step * (gains + pull), allowed)
            targets.append(x + np.minimum(FLOOR, FLOOR_MASS / choices) * (allowed - x * choices))
        return targets

    def update_magnets(self) -> None:
        for magnet, actor in zip(self.magnets, self._actors):
            polyak_update(magnet, actor, self._scheduled(self.pace.magnet_rate))

    def play(self, games: SampledGames, nets: Sequence[nn.Sequential] = ()) -> list[np.ndarray]:
        """The actors' strategies at the games' observations, or those of these copies of them."""
        return [
            probs_of(self._learner.scores(module, group.seen, net))
            for module, net, group in zip(
                self._learner.team_modules, nets or self._actors, games.groups
            )
        ]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {_STORED_MAGNETS: to_plain(self.magnets)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        if _STORED_MAGNETS in state:
            restored(self.magnets, state[_STORED_MAGNETS])

    def _gain_scale(self, team: int, gains: np.ndarray, agents: np.ndarray) -> float:
        size = np.sqrt(agents[:, 0] @ np.square(gains).mean(axis=1) / max(agents.sum(), 1))
        old = self.gain_scales[team] or size
        self.gain_scales[team] = old + (SCALE_RISE if size > old else SCALE_FALL) * (size - old)
        return float(self.gain_scales[team]) or 1.0

    def _scheduled(self, ends: tuple[float, float]) -> float:
        return ends[0] + self._learner.config.progress(self._learner.steps) * (ends[1] - ends[0])
