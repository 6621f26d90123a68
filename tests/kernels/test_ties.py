"""Ties between algorithms, on more studies than a report could draw in a test's time."""

import numpy as np
import pytest

from rllib_delac.study.ranking import marks
from rllib_delac.study.statistics import mean


def test_with_five_trials_equal_algorithms_part_one_time_in_twenty():
    pairs = [list(map(mean, pair)) for pair in np.random.default_rng(0).normal(size=(400, 2, 5))]
    assert np.mean(["" in marks(pair) for pair in pairs]) == pytest.approx(0.05, abs=0.03)
