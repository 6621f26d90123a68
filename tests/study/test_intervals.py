"""How often a report's intervals cover the truth, and how seldom they part equal algorithms."""

import re

import numpy as np
import pytest

from tests.study.test_report import study_of

GROUPS = [f"g{k}" for k in range(120)]


def standings(report, meetings):
    """The report on cross-play, from returns by group, seed, algorithm and team."""
    labels = [f"algo{k}" for k in range(meetings.shape[2])]
    zeros = np.zeros((len(labels), len(labels), 2)).tolist()
    played = {"labels": labels, "returns": zeros, "errors": zeros, "episodes": 1}
    games = [{"label": label, "teams": ["a", "b"]} for label in GROUPS]
    results = {label: played | {"against_all": x.tolist()} for label, x in zip(GROUPS, meetings)}
    return report(study_of(labels) | {"games": games, "cross_play": results}, []).tables


def test_equal_algorithms_seldom_part_in_cross_play_and_five_trials_cover_85_percent(report):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(len(GROUPS), 5, 4, 2))
    tables = standings(report, noise + rng.normal(0, 50, (len(GROUPS), 5, 1, 2)))
    assert 0 < np.mean([row[3] == "none" for row in tables["winners"]]) < 0.1
    tables = standings(report, noise - noise.mean(axis=2, keepdims=True))
    cells = [x for name in tables if "standings" in name for row in tables[name] for x in row[1:]]
    ends = np.array([re.search(r"\((\S+) to (\S+)\)", cell).groups() for cell in cells], float)
    assert np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0)) == pytest.approx(0.85, abs=0.04)
