"""The flow critic's stage equilibria, followed as the critic learns."""

from __future__ import annotations

from functools import partial

import numpy as np

from rllib_delac.critics.annealing import geometric
from rllib_delac.critics.flows.games import FlowGames
from rllib_delac.data.state import Stateful
from team_symmetric_envs.equilibria.sampled.extragradient import (
    StepControl,
    blocs_at,
    extragradient_step,
)
from team_symmetric_envs.games.counts import Floats

# Shares of the schedule: blocs have become agents, and the answer stands still for the actors.
SHARP, STILL = 0.5, 0.92
TIMES_AN_UPDATE, UPDATES_A_CHECK = 24, 4  # A short game gets more steps for the same work.
FIRST_BLOCS, CHECKS_KEPT = 32, 7
FIRST_STEP, CONTROL = 0.02, StepControl(0.3, 0.95, 1.5, axis=None)
PULL = 0.03  # Toward the mean, which damps play that circles slowly.
AVERAGING = 0.1, 0.02  # The weight of the newest iterate, at the schedule's start and end.


class FlowEquilibria(Stateful):
    """`strategies` (T, C) is the answer so far, at first a running mean of extragradient iterates.

    Where a team gains by massing, play can circle for ever. So late in a run the answer moves to
    the mean or the iterate only when this lowers its regret in the critic's game.
    """

    SAVED = ("strategies", "_mean", "_iterate", "regret", "_step", "_updates", "_record")

    def __init__(self, start: Floats) -> None:
        self.strategies, self._mean, self._iterate = start.copy(), start.copy(), start.copy()
        self.regret = 0.0  # The worst team's, at the latest check.
        self._step, self._updates = np.full((1, 1), FIRST_STEP), 0
        self._record: list[float] = []

    def advance(self, games: FlowGames, progress: float, rng: np.random.Generator) -> None:
        if progress >= STILL:
            return
        steps = min(-(-TIMES_AN_UPDATE // len(self._mean)), 8)
        *seeds, check = rng.integers(2**63, size=steps + 1).tolist()
        for seed in seeds:
            self._extragradient(games, progress, seed)
        if progress < SHARP:
            self.strategies = self._mean.copy()
        if self._updates % UPDATES_A_CHECK == 0:
            choices = [self.strategies, self._mean, self._iterate][: 1 if progress < SHARP else 3]
            regrets = np.array([games.regret(x, check) for x in choices])
            # One check may catch the critic in a passing error, so an answer keeps its record.
            totals = regrets.sum(axis=1)
            self._record = [*self._record[1 - CHECKS_KEPT :], totals[0]]
            totals[0] = min(totals[0], np.median(self._record))
            if best := totals.argmin():
                self._record = [totals[best]]
            self.strategies, self.regret = choices[best].copy(), (regrets[best] * games.unit).max()
        self._updates += 1

    def _extragradient(self, games: FlowGames, progress: float, seed: int) -> None:
        blocs = blocs_at(progress / SHARP, games.largest_team, FIRST_BLOCS)
        gains = partial(games.gains, seed=seed, blocs=blocs)
        x = self._iterate + PULL * (self._mean - self._iterate)
        self._iterate, self._step = extragradient_step(
            games.project, x, self._step, gains(x), gains, CONTROL
        )
        rate = geometric(AVERAGING, progress)
        self._mean += rate * (self._iterate - self._mean)
