"""A curve holds a figure only at the step where it was measured."""

import pytest

import team_symmetric_envs as tse
from rllib_delac import train
from rllib_delac.sampling.source import EnvSource
from rllib_delac.study.plan import Trial
from rllib_delac.study.statistics import collect
from rllib_delac.study.trial import run_trial
from tests.hidden_games import hidden
from tests.own_scenarios import Duel
from tests.units.test_report import records

FACTS = {"algo": "ia2c", "seed": 0, "preset": None, "params": {}, "settings": {}, "steps": 3072}


def test_a_large_scenarios_curve_has_the_runs_scores_once_each(local_ray):
    params = {"team_sizes": (1000, 1000)}
    history = train(Duel, "ia2c", 3072, env_config=params).history
    scores = {row["scored_at"]: row["regret"] for row in history}
    found = run_trial(Trial(FACTS | {"params": params}, EnvSource.of(Duel)))
    assert list(zip(found["curve"]["steps"], found["curve"]["regret"])) == list(scores.items())
    assert len(found["curve_seconds"]) == len(scores) < len(history)


def test_an_estimate_is_not_repeated_beside_later_returns(local_ray):
    source = EnvSource.of(hidden(tse.random_general_sum()))
    curve = run_trial(Trial(FACTS | {"measured": True}, source))["curve"]
    assert curve["steps"] == [0, 1024, 2048, 3072]
    assert [x is not None for x in curve["regret_estimate"]] == [False, True, False, True]


@pytest.mark.parametrize(("error", "steps"), [(0.01, [0, 2, 4]), (0, [0, 1, 2, 3, 4])])
def test_a_stored_curves_repeats_are_dropped_if_its_regret_is_sampled(error, steps):
    curve = {"steps": [0, 1, 2, 3, 4], "regret": [2, 2, 1, 1, 1]}
    cell = collect(records(regret_error=error, curve=curve))["g", "slow"]
    assert cell.mean_curve("regret")[0].tolist() == steps
