"""A critic's error on steps that it has not yet been fitted to."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import CRITIC
from rllib_delac.rllib.learner import TeamLearner
from team_symmetric_envs.games.roster import Roster

logger = logging.getLogger(__name__)

TEST_EVERY = 8  # Updates.
FORGETTING = 0.2
SHARE_BINS = 10  # Steps from one state whose shares agree this closely count as repeats.
FEWEST_REPEATS = 50
SWAMPING = 0.5  # The bias, over the differences that actions make, that draws a warning.
LATE = 0.75  # Of the schedule.


class HeldOut(Stateful):
    """The error includes noise in rewards and next states. The bias leaves that out.

    Two steps with the same state and counts share the critic's error but not their noise. The mean
    product of their residuals is therefore the bias's square. Large teams seldom repeat, so
    nearly equal counts are paired too. Those hide a jagged bias, so the two kinds are kept apart.
    """

    SAVED = (
        *("_warned", "_steps", "_comparisons", "_tests", "_errors", "_gaps"),
        *("_repeats", "_products", "_squares"),
    )

    def __init__(self, roster: Roster) -> None:
        self._teams, self._sizes, self._warned = roster.team_names, roster.team_sizes, False
        self._steps = self._comparisons = 0.0
        self._tests = 0
        self._errors, self._gaps = np.zeros((2, roster.num_teams))
        self._repeats, self._products, self._squares = np.zeros((3, 2, roster.num_teams))

    def is_due(self, updates: int) -> bool:
        return updates % TEST_EVERY == 0 or self._steps == 0

    def add(
        self,
        states: np.ndarray,
        counts: Sequence[np.ndarray],
        predicted: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        """`states` (B, d) and each team's `counts` (B, A_i). The others have shape (B, m)."""
        if len(states) == 0:
            return
        self._tests += 1
        keep = 1 - FORGETTING if self._tests > 2 else 0  # The first test met an untrained critic.
        residuals = targets - predicted
        self._steps = keep * self._steps + len(states)
        self._errors = keep * self._errors + np.square(residuals).sum(axis=0)
        state, cell = observation_keys(states), observation_keys(np.hstack(counts))
        bins = [team * min(SHARE_BINS, n) // n for team, n in zip(counts, self._sizes)]
        first, second = _pairs(state + observation_keys(np.hstack(bins)) ** 2, cell)
        products = residuals[first] * residuals[second]
        kinds = np.stack([np.ones(len(first)), cell[first] == cell[second]])
        self._repeats = keep * self._repeats + kinds.sum(axis=1, keepdims=True)
        self._products = keep * self._products + kinds @ products
        self._squares = keep * self._squares + kinds @ np.square(products)
        first, second = _pairs(state, np.arange(len(state)))
        gaps = np.square(predicted[first] - predicted[second]) / 2
        self._comparisons = keep * self._comparisons + len(first)
        self._gaps = keep * self._gaps + gaps.sum(axis=0)

    def report(self, learner: TeamLearner) -> None:
        """Log the worst team's figures, and warn once if the bias is large late in the run."""
        if self._steps == 0:
            return
        errors = np.sqrt(self._errors / self._steps)
        learner.metrics.log_value((CRITIC, "held_out_error"), float(errors.max()))
        if self._repeats[0, 0] < FEWEST_REPEATS:
            return
        repeats = np.where(self._repeats < FEWEST_REPEATS, np.inf, self._repeats)
        biases = np.sqrt(np.maximum(self._products / repeats, 0).max(axis=0))
        learner.metrics.log_value((CRITIC, "held_out_misfit"), float(biases.max()))
        if self._warned or self._tests < 2 or learner.config.progress(learner.steps) < LATE:
            return
        surely = ((self._products - 4 * np.sqrt(self._squares)) / repeats).max(axis=0)
        gaps = np.sqrt(self._gaps / max(self._comparisons, 1))
        for team in np.flatnonzero(surely > (SWAMPING * gaps) ** 2)[:1]:
            self._warned = True
            logger.warning(
                "On fresh steps the critic misses the values of team %r by %.3g, which swamps the "
                "%.3g that it finds actions to change them by. Its equilibria may be far off. "
                "Train for more steps. If payoffs are jagged, only the critic 'table' fits them.",
                *(self._teams[team], biases[team], gaps[team]),
            )


def _pairs(keys: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step with the next in rank that has the same key."""
    order = np.lexsort((ranks, keys))
    alike = keys[order[1:]] == keys[order[:-1]]
    return order[:-1][alike], order[1:][alike]
