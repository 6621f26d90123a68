"""Ranks, ties, shares and bands, on records whose answers are plain."""

import numpy as np
import pytest

from rllib_delac.study.figures import make_figures
from rllib_delac.study.ranking import marks, mostly_doubt
from rllib_delac.study.standings import against_all, standings
from rllib_delac.study.statistics import Estimate, collect, interquartile_mean, mean
from rllib_delac.study.tables import make_tables

REGRETS = {"slow": [1.0, 1.2, 1.1], "close": [0.15, 0.3, 0.45], "quick": [0.1, 0.2, 0.3]}
STUDY = {
    "algorithms": [{"label": label, "algo": "iql", "preset": None} for label in REGRETS],
    "games": [{"label": "g", "published": None}],
    "chosen": {},
}


def records(uniform=(2, 2, 2), **more):
    for label, regrets in REGRETS.items():
        for game, regret in enumerate(regrets):
            yield {
                **{"phase": "score", "status": "finished", "games": "g", "algorithm": label},
                **{"game_seed": game, "regret": regret, "untrained_regret": 2},
                "uniform_regret": uniform[game],
                "curve": {"steps": [0, 10], "regret": [2, regret]},
                **more,
            }


def tables(records, study=STUDY):
    return {table.name: table for table in make_tables(study, collect(records))}


def test_tables_are_ranked_and_mark_the_best_and_its_ties():
    found = tables(records())
    assert found["winners"].rows == [["g", "quick", "regret 0.2", "close"]]
    assert found["regret_share"].markdown().splitlines()[4:] == [
        "| quick | **10% (15%)** |",
        "| close | *15% (22.5%)* |",
        "| slow | 55% (60%) |",
        "| untrained policy | 100% (100%) |",
    ]
    assert r"quick & \textbf{0.2 (0.3)} \\" in found["regret"].latex()


def test_an_erratic_score_does_not_tie_from_below_a_beaten_one():
    column = [Estimate(5, 0, 9), Estimate(2, 1.5, 3), None, Estimate(1, 0.9, 1.1)]
    assert marks(column) == ["", "", "", "best"]


def test_with_five_trials_equal_algorithms_seldom_part():
    pairs = [list(map(mean, pair)) for pair in np.random.default_rng(0).normal(size=(400, 2, 5))]
    covered = np.mean([own.low <= 0 <= own.high for pair in pairs for own in pair])
    parted = np.mean(["" in marks(pair) for pair in pairs])
    assert covered == pytest.approx(0.85, abs=0.04) and parted == pytest.approx(0.05, abs=0.03)


def test_a_sampled_regrets_own_error_widens_ties():
    found = tables(records(regret_error=0.4))
    assert found["winners"].rows[0][3] == "close, slow"
    assert found["regret_share"].marks == found["regret"].marks


def test_one_trial_is_not_taken_for_a_clear_win():
    firsts = (record for record in records() if record["game_seed"] == 0)
    assert tables(firsts)["winners"].rows[0][3] == "one trial has no interval"


def test_a_lone_team_with_no_model_wins_by_the_highest_return():
    def played(record):
        earned = {"return/t": record["regret"], "untrained_return/t": 0, "uniform_regret": None}
        return record | earned | {"curve": {"steps": [10], "return/t": [record["regret"]]}}

    found = tables(map(played, records()), STUDY | {"games": [{"label": "g", "teams": ["t"]}]})
    assert found["winners"].rows == [["g", "slow", "return 1.1", "none"]]
    assert [row[0] for row in found["play_1"].rows][:3] == ["slow", "close", "quick"]


def estimated(doubt):
    for record in records(uniform=[None] * 3):
        gain = record["regret"]
        figures = {"measured_regret": gain, "measured_regret_error": 0}
        figures["regret_estimate"] = gain + doubt
        untrained = {f"untrained_{key}": 2 for key in figures}
        curve = {key: [x] for key, x in figures.items()}
        yield record | figures | untrained | {"curve": {"steps": [10], **curve}}


def test_a_win_by_an_estimate_that_is_mostly_doubt_says_so():
    study = STUDY | {"games": [{"label": "g", "teams": ["a", "b"]}]}
    titles = [tables(estimated(doubt), study)["winners"].rows[0][0] for doubt in (0.1, 30)]
    assert titles == ["g", "g, by an estimate that is mostly doubt"]


def test_one_diverged_trial_does_not_hide_the_others_doubt():
    assert mostly_doubt([26, 30, 22, 126], [1, 2, 0, 95], [7])
    assert not mostly_doubt([26, 30, 22, 126], [20, 25, 18, 95], [0])


def test_games_judged_by_cross_play_are_not_ranked_by_their_estimates():
    study = cross_played([0, 1])
    study["games"][0]["judge"] = "cross_play"
    study["algorithms"] = [{"label": "misfit"}, *study["algorithms"]]
    found = tables(estimated(0.1), study)
    assert [row[0] for row in found["winners"].rows] == ["g, cross-play as a", "g, cross-play as b"]
    order = ["quick", "slow", "close", "misfit", "untrained policy"]
    assert [row[0] for row in found["play_1"].rows] == order
    assert not found["play_1"].marks


def cross_played(levels):
    """Zero-sum. The first team gains its own skill and loses the other's, and seeds add a level."""
    first, second = np.array([0.0, 3, 6]), np.array([3.0, 0, 0])
    gains = first[:, None] - second[None, :]
    meetings = [np.stack([gains + x, -gains - x], axis=-1)[None] for x in levels]
    returns = np.mean(meetings, axis=(0, 1))
    played = {"labels": list(REGRETS), "returns": returns, "errors": 0 * returns, "episodes": 1}
    played["against_all"] = [against_all(meeting).tolist() for meeting in meetings]
    return STUDY | {"games": [{"label": "g", "teams": ["a", "b"]}], "cross_play": {"g": played}}


def test_cross_play_has_a_winner_for_each_team_whatever_the_seeds_levels():
    found = tables([], cross_played([-100, 0, 100]))
    assert found["winners"].rows == [
        ["g, cross-play as a", "quick", "return 5", "none"],
        ["g, cross-play as b", "slow", "return 0", "none"],
    ]
    assert found["standings_1"].rows[0] == ["quick", "5 (5 to 5)", "-3 (-3 to -3)"]
    assert tables([], cross_played([0]))["winners"].rows[0][3] == "one trial has no interval"


def test_cross_play_of_an_earlier_release_has_its_table_and_no_standings():
    study = cross_played([0])
    del study["cross_play"]["g"]["against_all"]
    assert set(tables([], study)) == {"play_1", "cross_play_1"}


def test_equal_algorithms_seldom_part_in_cross_play():
    rng = np.random.default_rng(0)
    studies = rng.normal(size=(200, 5, 4, 2)) + rng.normal(0, 50, (200, 5, 1, 2))
    columns = [column for meetings in studies for column in standings(meetings)]
    assert 0 < np.mean(["tied" not in marks(column) for column in columns]) < 0.1


def test_there_are_no_shares_if_one_game_has_no_uniform_regret():
    assert "regret_share" not in tables(records(uniform=(2, 0, 2)))


def test_curves_have_bands_and_a_clock_where_trials_kept_one():
    def figures(**more):
        return {p.name: p.figure.axes[0] for p in make_figures(STUDY, collect(records(**more)))}

    assert "time_1_g" not in figures()
    axes = figures(curve_seconds=[0, 7])["time_1_g"]
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[0, 1], [7, 0.55]]))
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert [y[x == 7].min(), y[x == 7].max()] == pytest.approx([0.5, 0.6])


def test_the_overview_has_each_algorithms_mean_share_on_each_group():
    others = list(records(uniform=(4, 4, 4), games="h"))
    others[3:6] = [record | {"status": "failed"} for record in others[3:6]]
    study = STUDY | {"games": [{"label": "g"}, {"label": "h"}]}
    picture = next(make_figures(study, collect([*records(), *others])))
    shares = [line.get_xdata() for line in picture.figure.axes[0].lines[:3]]
    assert np.allclose(shares, [[0.55, 0.275], [0.15, np.nan], [0.1, 0.05]], equal_nan=True)
    assert picture.figure.legends[0].texts[1].get_text() == "close (3 failed)"
    assert next(make_figures(STUDY, collect(records()))).name != picture.name == "overview"


@pytest.mark.parametrize("solvers", [["quick"], list(REGRETS)])
def test_the_overview_marks_zero_regret_at_its_edge_and_keeps_its_scale(solvers):
    both = [*records(), *records(games="h")]
    solved = [r | {"regret": 0.0} if r["algorithm"] in solvers else r for r in both]
    study = STUDY | {"games": [{"label": "g"}, {"label": "h"}]}
    axes = next(make_figures(study, collect(solved))).figure.axes[0]
    left, right = axes.get_xlim()
    arrows = [x for line in axes.lines if line.get_marker() == "<" for x in line.get_xdata()]
    assert arrows == [left] * 2 * len(solvers) and 0.01 < left < 1 < right
    assert "is zero" in axes.get_xlabel()


def test_the_interquartile_mean():
    middle, low, high = interquartile_mean([1, 2, 3, 4, 5, 6, 7, 1000])
    assert middle == 4.5 and low < middle < high
    _, low, high = interquartile_mean(np.random.default_rng(0).normal(size=400))
    assert high - low == pytest.approx(2 * 1.96 * 1.09 / 20, rel=0.2)  # The asymptotic width.
