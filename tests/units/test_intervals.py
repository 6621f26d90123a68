"""How often a report's intervals cover the truth, and how seldom they part equal algorithms."""

import numpy as np
import pytest

from rllib_delac.study.ranking import marks
from rllib_delac.study.standings import standings
from rllib_delac.study.statistics import mean


def test_with_five_trials_equal_algorithms_seldom_part():
    pairs = [list(map(mean, pair)) for pair in np.random.default_rng(0).normal(size=(400, 2, 5))]
    covered = np.mean([own.low <= 0 <= own.high for pair in pairs for own in pair])
    parted = np.mean(["" in marks(pair) for pair in pairs])
    assert covered == pytest.approx(0.85, abs=0.04) and parted == pytest.approx(0.05, abs=0.03)


def test_equal_algorithms_seldom_part_in_cross_play():
    rng = np.random.default_rng(0)
    studies = rng.normal(size=(200, 5, 4, 2)) + rng.normal(0, 50, (200, 5, 1, 2))
    columns = [column for meetings in studies for column in standings(meetings)]
    assert 0 < np.mean(["tied" not in marks(column) for column in columns]) < 0.1
