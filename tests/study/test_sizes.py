"""A study that scores each policy at several team sizes."""

import csv
import re

import pytest

import team_symmetric_envs as tse
from rllib_delac import SetupError, train
from tests.inside import planned
from tests.study.test_report import STUDY, records
from tests.study.test_study import study, write

SIZED = """
steps: 64
settings: {train_batch_size: 32}
games:
  - {source: random_general_sum, score_sizes: [7, 1]}
  - source: tests.training.test_size_ranges:crew
    score_sizes: [3]
    size_parameter: size
    settings: {recurrent: true}
algorithms: [ia2c]
"""


def test_each_size_is_scored_by_its_model_or_by_play(tmp_path, local_ray, report_of):
    assert study(tmp_path, SIZED) == 0
    with (tmp_path / "out" / "sizes.csv").open() as file:
        *exact, played = csv.DictReader(file)
    policy = train("random_general_sum", "ia2c", 64, settings={"train_batch_size": 32}).policy
    for row, size in zip(exact, (1, 7), strict=True):
        true = tse.policy_regret(
            tse.parallel_env("random_general_sum", team_sizes=(size, size)), policy
        )
        assert (int(row["team_size"]), float(row["regret"])) == pytest.approx((size, true.max()))
    assert played["regret"] == "" and float(played["measured_regret_error"]) > 0
    assert {"sizes_1", "sizes_2"} <= report_of(tmp_path / "out").figures


def test_the_report_draws_shares_against_size_with_intervals(report):
    def by_size(record):
        scores = {"regret": record["regret"], "regret_error": 0, "uniform_regret": 2}
        return record | {"by_size": [scores, scores | {"regret_error": 0.1}]}

    games = [STUDY["games"][0] | {"sizes": [2, 100]}]
    found = report(STUDY | {"games": games}, map(by_size, records()))
    assert found.tables["sizes_1"][0] == ["slow", "55% (50% to 60%)", "55% (45% to 65%)"]
    (axes,) = found.drawn[-1].axes
    assert axes.lines[0].get_xydata().ravel() == pytest.approx([2, 0.55, 100, 0.55])
    assert len(axes.collections) == 3 and axes.get_xscale() == "log"


@pytest.mark.parametrize(
    ("game", "reason"),
    [
        ("{source: 'mpe2.simple_spread_v4:parallel_env', rewards: mean, score_sizes: [4], "
         "size_parameter: N}", re.escape("(24,)")),
        ("{source: random_stochastic, settings: {recurrent: true}}", "leave recurrent out"),
    ],
)  # fmt: skip
def test_what_cannot_be_scored_is_refused_before_any_trial(game, reason, tmp_path):
    with pytest.raises(SetupError, match=reason):
        planned(write(tmp_path, f"games: [{game}]\nalgorithms: [ippo]"))
