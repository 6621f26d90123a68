"""The factored critic's stage equilibria, followed as the critic learns."""

from __future__ import annotations

import numpy as np

from rllib_delac.critics.annealing import geometric
from rllib_delac.data.state import Stateful
from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.sampled.estimates import lone_player
from team_symmetric_envs.equilibria.sampled.extragradient import (
    FIRST_STEP,
    blocs_at,
    extragradient_step,
)
from team_symmetric_envs.equilibria.sampled.field import Field
from team_symmetric_envs.games.counts import Floats, Ints

DRAWS, LATE_DRAWS, CHECK_DRAWS = 8, 16, 32
STATES_AT_ONCE, LONGEST_SWEEP = 64, 10  # A sweep over all states takes at most this many updates.
# Shares of the schedule: blocs have become players, answers are checked, and they may not jump.
SHARP, LATE, FINISH = 0.6, 0.7, 0.88
STILL = 0.97  # Then they stand still, so that actors can catch up.
SWEEPS_A_CHECK, MOST_UPDATES_A_CHECK, JUMP = 6, 24, 0.03
TREMBLE = 0.04
BACKUPS = 5
REPEATS, BUSY = 2, 0.5  # Steps an update past that share or, with many states, past LATE.
AVERAGING = 0.3, 0.05  # The weight of the newest iterate, at the schedule's start and end.


class StageEquilibria(Stateful):
    """`strategies` (S, N) has the teams side by side, and is the answer so far.

    It is a running mean of extragradient iterates. As the critic changes, an equilibrium can
    vanish, and the way to the next is bad play. So late in a run the answer follows that mean only
    when this lowers its regret in the critic's game.
    """

    SAVED = (
        *("strategies", "_mean", "_iterates", "values", "gains", "unit"),
        *("_steps", "_visited", "_updates", "_still"),
    )

    def __init__(self, start: Floats, teams: int) -> None:
        self.strategies, self._mean, self._iterates = start.copy(), start.copy(), start.copy()
        self.values = np.zeros((len(start), teams))  # What the iterates earn.
        self.gains = np.zeros_like(start)  # Each action's, in the latest stage games.
        self.unit: Floats | None = None
        self._steps, self._visited = np.full((len(start), 1), FIRST_STEP), 0
        self._updates, self._still = 0, False

    def advance(self, field: Field, progress: float) -> None:
        count = len(self.values)
        at_once = min(count, max(STATES_AT_ONCE, -(-count // LONGEST_SWEEP)))
        few = at_once == count
        for _ in range(REPEATS if progress > (BUSY if few else LATE) else 1):
            self._step(field, (self._visited + np.arange(at_once)) % count, progress)
            self._visited += at_once
        self._updates += 1
        period = min(SWEEPS_A_CHECK * count // at_once, MOST_UPDATES_A_CHECK)
        if SHARP < progress < FINISH and self._updates % (2 * period) == 0:
            self._revive(field)
        was_still, self._still = self._still, progress >= STILL
        if progress < LATE:
            self.strategies = self._mean.copy()
        elif not was_still if self._still else self._updates % period == 0:
            self._reconsider(field, JUMP if progress > FINISH and few else 1.0)

    def _step(self, field: Field, states: Ints, progress: float) -> None:
        """One extragradient step in these states, and a backup of their values."""
        blocs = blocs_at(progress / SHARP, field.sizes.max())
        draws = LATE_DRAWS if progress > LATE else DRAWS, field.seed(), blocs, states
        x = self._iterates[states]
        sample = field.sample(x, *draws)
        for _ in range(BACKUPS):
            self.values[states] = field.backed_up(sample, x, self.values)
        gains = field.gains(sample, self.values)
        x, self._steps[states] = extragradient_step(
            field.project,
            x,
            self._steps[states],
            gains,
            lambda trial: field.gains(field.sample(trial, *draws), self.values),
        )
        rate = geometric(AVERAGING, progress)
        rate = min(1.0, rate * (len(self.values) / len(states)) ** 0.5)
        self._iterates[states] = x
        self._mean[states] += rate * (x - self._mean[states])
        self.gains[states] += rate * (gains - self.gains[states])

    def _revive(self, field: Field) -> None:
        """Give an unused action another try, if it would pay once a few others played it too.

        A critic that puts a level just past its bound hides from one player that it can be moved.
        An action that dies out there would never come back.
        """
        x = self._iterates
        shaken = np.maximum(x, TREMBLE)
        sample = field.sample(shaken / (shaken @ field.same_team), LATE_DRAWS, field.seed())
        gains = field.gains(sample, self.values)
        x = np.where((x < TREMBLE / 2) & (gains > (x * gains) @ field.same_team), 2 * TREMBLE, x)
        self._iterates = x / (x @ field.same_team)

    def _reconsider(self, field: Field, reach: float) -> None:
        """Move toward the mean, by at most `reach` in any probability, if that lowers regret."""
        move = self._mean - self.strategies
        trial = self.strategies + move * reach / np.abs(move).max(axis=1, keepdims=True).clip(reach)
        seed = field.seed()
        if _regret(field, trial, seed) < _regret(field, self.strategies, seed):
            self.strategies = trial


def _regret(field: Field, profile: Floats, seed: int) -> float:
    """The teams' summed regret in the critic's game, each in its own unit."""
    sample, total = field.sample(profile, CHECK_DRAWS, seed), 0.0
    for team, x in enumerate(split(profile, field.num_actions)):
        unit = field.unit[sample.owner == team][0]
        total += lone_player(sample, team, x, field.rules.discount).regret() / unit
    return total
