"""DelAC with the pooled critic, whose stage games have a strategy for each observation.

No exact solver takes such games. Each round steps from the actors' play toward an equilibrium,
and the actors carry the result to the next round.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import nn

from rllib_delac.algorithms.base.modules import follow
from rllib_delac.algorithms.delac.learner import DelACLearner
from rllib_delac.algorithms.pooled.games import PooledGames
from rllib_delac.algorithms.pooled.learner import PooledLearner, strategies_of
from rllib_delac.algorithms.pooled.steps import PooledReplay, PooledSteps
from rllib_delac.sampling.transitions import Transitions, concatenate
from team_symmetric_envs.equilibria.simplex import project

FITS = 2  # The critic's updates for each of the actors'.
LATE = 0.6  # The share of the schedule after which a round is late.


class Pace(NamedTuple):
    """A pair goes from its first value to its second over the schedule.

    Play that only follows its gains circles a mixed equilibrium, so it is also pulled toward an
    anchor, a slow copy of itself.
    """

    pull: tuple[float, float]
    anchor_rate: tuple[float, float]
    step_factor: tuple[float, float]
    settles: bool  # Whether late rounds play all their steps as stage games, and not a quarter.


LEARNING = Pace((0.3, 1.5), (0.05, 0.01), (1.0, 0.1), settles=False)
# Several teams in a short game soon know their payoffs. What is left is to settle on a mixed
# equilibrium, where circling and the draws' noise make the error.
SETTLING = Pace((1.0, 4.0), (0.05, 0.02), (1.0, 0.3), settles=True)
# Some general-sum games spiral outward even so. Each agent therefore answers where the others are
# heading: their play, moved on by this many times its distance from the anchor. One team alone
# only climbs, and needs none.
LEAD = 3.0
# Where resets are rare, the critic's noise walks teams into corners, where they learn no more. So
# play is also pulled toward uniform, with a strength that falls to zero over half the schedule.
WANDER = 1.0
# The scale of gains rises fast and falls slowly, so that steps shrink near an equilibrium.
SCALE_RISE, SCALE_FALL = 0.1, 0.001
FLOOR = 1e-4  # Every allowed action keeps this chance, which keeps the logits finite.


class PooledDelACLearner(DelACLearner, PooledLearner):
    SAVED = (*PooledLearner.SAVED, "replay", "anchors", "gain_scales")

    def build(self) -> None:
        super().build()
        config = self.config
        self.replay = PooledReplay(config.replay_capacity, config.replay_bytes)
        self.anchors = [copy.deepcopy(m.net).requires_grad_(False) for m in self.team_modules]
        self.gain_scales = np.zeros(self.info.roster.num_teams)
        short = not (self.info.open_ended or self.info.long_episodes)
        self.pace = SETTLING if short and len(self.anchors) > 1 else LEARNING

    def recall(self, batch: Transitions) -> Iterator[list[PooledSteps]]:
        config, whole = self.config, self.config.critic_targets == "monte_carlo"
        span = None if whole else config.return_steps
        steps = PooledSteps.of(batch, config.gamma, span, self.info.hidden_width > 0)
        if whole or config.replay_capacity == 0:
            self.replay = PooledReplay(len(steps), config.replay_bytes)
        self.replay.add(steps)
        for _ in range(config.num_epochs):
            yield [self.replay.sample(config.minibatch_steps, self.rng) for _ in range(FITS)]

    def fit_critic(self, steps: list[PooledSteps]) -> None:
        for minibatch in steps:
            self.fit_values(minibatch)

    def critic_games(self, steps: list[PooledSteps]) -> PooledGames:
        late = self.pace.settles and self.config.progress(self.steps) > LATE
        some = concatenate(steps) if late else steps[0][::2]  # A stage game costs more than a fit.
        deviation = self.critic.scale.numbers()[1]
        return PooledGames(self.view, deviation, self.info, some.state, some.crowds(), self.rng)

    def equilibria(self, games: PooledGames, steps: list[PooledSteps]) -> list[np.ndarray]:
        """A strategy (K, A) for each team's distinct observations, one step nearer equilibrium.

        Gains are averaged over all that an observation hides, and only then is the step projected.
        """
        play = self._play(games, [module.net for module in self.team_modules])
        anchors, targets = self._play(games, self.anchors), []
        step = self.config.stage_step * self._scheduled(self.pace.step_factor)
        lead = LEAD if len(play) > 1 else 0.0
        ahead = [project(x + lead * (x - a), c) for x, a, c in zip(play, anchors, games.choices)]
        wander = max(self._scheduled((WANDER, -WANDER)), 0.0) * self.info.long_episodes
        for team, gains in enumerate(games.gains(ahead)):
            x, allowed = play[team], games.choices[team]
            pull = self._scheduled(self.pace.pull) * (anchors[team] - x)
            pull += wander * (allowed / allowed.sum(axis=1, keepdims=True) - x)
            gains = gains / self._gain_scale(team, gains, games.crowds[team].agents)
            x = project(x + step * (gains + pull), allowed)
            targets.append(x + FLOOR * (allowed - x * allowed.sum(axis=1, keepdims=True)))
        return targets

    def fit_actors(
        self, games: PooledGames, equilibria: list[np.ndarray], steps: list[PooledSteps]
    ) -> None:
        losses = {}
        for name, crowd, x in zip(self.info.module_ids, games.crowds, equilibria):
            if crowd.sizes.any():
                weights = crowd.agents / crowd.agents.sum()
                losses[name] = self.cross_entropy(self.module[name], crowd.seen, weights * x)
                self.log_divergence(name, losses[name], x, weights)
        if losses:
            self.descend(losses)
        for anchor, module in zip(self.anchors, self.team_modules):
            follow(anchor, module.net, self._scheduled(self.pace.anchor_rate))

    def critic_regret(self, games: PooledGames, steps: list[PooledSteps]) -> float:
        play = self._play(games, [module.net for module in self.team_modules])
        return float(games.regret(play).max())

    def _play(self, games: PooledGames, nets: Sequence[nn.Sequential]) -> list[np.ndarray]:
        return [
            strategies_of(self.scores(module, crowd.seen, net))
            for module, net, crowd in zip(self.team_modules, nets, games.crowds)
        ]

    def _gain_scale(self, team: int, gains: np.ndarray, agents: np.ndarray) -> float:
        size = np.sqrt((agents * gains**2).mean(axis=1).sum() / max(agents.sum(), 1))
        old = self.gain_scales[team] or size
        self.gain_scales[team] = old + (SCALE_RISE if size > old else SCALE_FALL) * (size - old)
        return float(self.gain_scales[team]) or 1.0

    def _scheduled(self, ends: tuple[float, float]) -> float:
        return ends[0] + self.config.progress(self.steps) * (ends[1] - ends[0])
