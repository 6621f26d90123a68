"""Ranks, ties, shares and bands, on stored records whose answers are plain."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

SAVE = Figure.savefig
REGRETS = {"slow": [1.0, 1.2, 1.1], "close": [0.15, 0.3, 0.45], "quick": [0.1, 0.2, 0.3]}


def study_of(labels):
    algorithms = [{"label": label, "algo": "iql", "preset": None} for label in labels]
    return {"algorithms": algorithms, "games": [{"label": "g", "published": None}], "chosen": {}}


STUDY = study_of(REGRETS)
TWO_GROUPS = STUDY | {"games": [{"label": label, "published": None} for label in "gh"]}
TWO_TEAMS = STUDY | {"games": [{"label": "g", "teams": ["a", "b"]}]}


def records(uniform=None, regrets=REGRETS, **more):
    for label, own in regrets.items():
        for game, regret in enumerate(own):
            yield {
                **{"phase": "score", "status": "finished", "games": "g", "algorithm": label},
                **{"game_seed": game, "regret": regret, "untrained_regret": 2},
                "uniform_regret": uniform[game] if uniform else 2,
                "curve": {"steps": [0, 10], "regret": [2, regret]},
                **more,
            }


def marked(table):
    return [re.match(r"\**", row[1])[0] for row in table]


def test_tables_are_ranked_and_mark_the_best_and_its_ties(report):
    found = report(STUDY, records())
    assert found.tables["winners"] == [["g", "quick", "regret 0.2", "close"]]
    assert found.tables["regret_share"] == [
        ["quick", "**10% (15%)**"],
        ["close", "*15% (22.5%)*"],
        ["slow", "55% (60%)"],
        ["untrained policy", "100% (100%)"],
    ]
    assert r"quick & \textbf{0.2 (0.3)} \\" in (found.folder / "tables/regret.tex").read_text()


def test_an_erratic_score_does_not_tie_from_below_a_beaten_one(report):
    regrets = {"erratic": [0, 0, 1.8], "beaten": [0.2, 0.3, 0.4], "best": [0.09, 0.1, 0.11]}
    found = report(study_of(regrets), records(regrets=regrets))
    assert found.tables["winners"] == [["g", "best", "regret 0.1", "none"]]


def test_a_sampled_regrets_own_error_widens_ties(report):
    tables = report(STUDY, records(regret_error=0.4)).tables
    assert tables["winners"][0][3] == "close, slow"
    assert marked(tables["regret_share"]) == marked(tables["regret"]) == ["**", "*", "*", ""]


def test_one_trial_is_not_taken_for_a_clear_win(report):
    firsts = (record for record in records() if record["game_seed"] == 0)
    assert report(STUDY, firsts).tables["winners"][0][3] == "one trial has no interval"


def test_a_lone_team_with_no_model_wins_by_the_highest_return(report):
    def played(record):
        earned = {"return/t": record["regret"], "untrained_return/t": 0, "uniform_regret": None}
        return record | earned | {"curve": {"steps": [10], "return/t": [record["regret"]]}}

    study = STUDY | {"games": [{"label": "g", "teams": ["t"]}]}
    tables = report(study, map(played, records())).tables
    assert tables["winners"] == [["g", "slow", "return 1.1", "none"]]
    assert [row[0] for row in tables["play_1"]][:3] == ["slow", "close", "quick"]


def estimated(estimate, gains=REGRETS, untrained=2):
    for record in records([None] * 4, gains):
        gain = record["regret"]
        figures = {"measured_regret": gain, "measured_regret_error": 0}
        figures["regret_estimate"] = estimate(gain)
        start = {f"untrained_{key}": untrained for key in figures}
        curve = {key: [x] for key, x in figures.items()}
        yield record | figures | start | {"curve": {"steps": [10], **curve}}


@pytest.mark.parametrize(
    ("gains", "doubt", "untrained", "said"),
    [
        (REGRETS, 0.1, 2, False),
        (REGRETS, 30, 2, True),
        # One diverged trial does not hide the others' doubt.
        ({"slow": [2, 95], "quick": [0, 1]}, 25, 7, True),
        ({"slow": [25, 95], "quick": [18, 20]}, 5, 0, False),
    ],
)
def test_a_win_by_an_estimate_that_is_mostly_doubt_says_so(gains, doubt, untrained, said, report):
    found = report(TWO_TEAMS, estimated(lambda gain: gain + doubt, gains, untrained))
    assert found.tables["winners"][0][0] == "g" + said * ", by an estimate that is mostly doubt"


def test_nobody_wins_by_an_estimate_that_is_absent_for_some(report):
    gains = {"slow": [2, 3], "quick": [0, 1]}
    tables = report(TWO_TEAMS, estimated(lambda gain: gain if gain > 1 else None, gains)).tables
    estimates = {row[0]: row[-1] for row in tables["play_1"]}
    assert "winners" not in tables and (estimates["slow"], estimates["quick"]) == (
        "2.5 (3)",
        "absent",
    )


def cross_played(levels):
    """Zero-sum. The first team gains its own skill and loses the other's, and seeds add a level."""
    gains = np.array([0.0, 3, 6])[:, None] - np.array([3.0, 0, 0])
    returns = np.stack([gains, -gains], axis=-1)
    played = {"labels": list(REGRETS), "returns": returns.tolist(), "episodes": 1}
    played["errors"] = (0 * returns).tolist()
    means = np.stack([gains.mean(axis=1), -gains.mean(axis=0)], axis=1)
    played["against_all"] = [(means + x * np.array([1, -1])).tolist() for x in levels]
    return STUDY | {"games": [{"label": "g", "teams": ["a", "b"]}], "cross_play": {"g": played}}


def test_games_judged_by_cross_play_are_not_ranked_by_their_estimates(report):
    study = cross_played([0, 1]) | {"algorithms": study_of(["misfit", *REGRETS])["algorithms"]}
    study["games"][0]["judge"] = "cross_play"
    tables = report(study, estimated(lambda gain: gain + 0.1)).tables
    assert [row[0] for row in tables["winners"]] == ["g, cross-play as a", "g, cross-play as b"]
    order = ["quick", "slow", "close", "misfit", "untrained policy"]
    assert [row[0] for row in tables["play_1"]] == order
    assert "*" not in str(tables["play_1"])


def test_cross_play_has_a_winner_for_each_team_whatever_the_seeds_levels(report):
    tables = report(cross_played([-100, 0, 100]), []).tables
    assert tables["winners"] == [
        ["g, cross-play as a", "quick", "return 5", "none"],
        ["g, cross-play as b", "slow", "return 0", "none"],
    ]
    assert tables["standings_1"][0] == ["quick", "**5 (5 to 5)**", "-3 (-3 to -3)"]
    assert report(cross_played([0]), []).tables["winners"][0][3] == "one trial has no interval"


def test_cross_play_of_an_earlier_release_has_its_table_and_no_standings(report):
    study = cross_played([0])
    del study["cross_play"]["g"]["against_all"]
    assert set(report(study, []).tables) == {"play_1", "cross_play_1"}


def test_there_are_no_shares_if_one_game_has_no_uniform_regret(report):
    assert "regret_share" not in report(STUDY, records(uniform=(2, 0, 2))).tables


def test_curves_have_bands_and_a_clock_where_trials_kept_one(report):
    assert report(STUDY, records()).figures == {"regret_1_g", "iqm_1_g"}
    (axes,) = report(STUDY, records(curve_seconds=[0, 7])).drawn[1].axes
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[0, 1], [7, 0.55]]))
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert [y[x == 7].min(), y[x == 7].max()] == pytest.approx([0.5, 0.6])


@pytest.mark.parametrize(("error", "steps"), [(0.01, [0, 2, 4]), (0, [0, 1, 2, 3, 4])])
def test_a_stored_curves_repeats_are_dropped_if_its_regret_is_sampled(error, steps, report):
    curve = {"steps": [0, 1, 2, 3, 4], "regret": [2, 2, 1, 1, 1]}
    (axes,) = report(STUDY, records(regret_error=error, curve=curve)).drawn[0].axes
    assert axes.lines[0].get_xdata().tolist() == steps


def test_the_overview_has_each_algorithms_mean_share_on_each_group(report):
    others = list(records(uniform=(4, 4, 4), games="h"))
    others[3:6] = [record | {"status": "failed"} for record in others[3:6]]
    found = report(TWO_GROUPS, [*records(), *others])
    shares = [line.get_xdata() for line in found.drawn[0].axes[0].lines[:3]]
    assert np.allclose(shares, [[0.55, 0.275], [0.15, np.nan], [0.1, 0.05]], equal_nan=True)
    assert found.drawn[0].legends[0].texts[1].get_text() == "close (3 failed)"
    assert "overview" in found.figures


@pytest.mark.parametrize("solvers", [["quick"], list(REGRETS)])
def test_the_overview_marks_zero_regret_at_its_edge_and_keeps_its_scale(solvers, report):
    both = [*records(), *records(games="h")]
    solved = [r | {"regret": 0.0} if r["algorithm"] in solvers else r for r in both]
    (axes,) = report(TWO_GROUPS, solved).drawn[0].axes
    left, right = axes.get_xlim()
    arrows = [x for line in axes.lines if line.get_marker() == "<" for x in line.get_xdata()]
    assert arrows == [left] * 2 * len(solvers) and 0.01 < left < 1 < right
    assert "is zero" in axes.get_xlabel()


def test_no_band_or_interval_is_clipped(report):
    regrets = {"wide": [1e-4, 1e-4, 40.0], "narrow": [0.5, 0.5, 0.5]}
    both = [*records(regrets=regrets), *records(regrets=regrets, games="h")]
    drawn = report(study_of(regrets) | {"games": TWO_GROUPS["games"]}, both).drawn
    for low, high in (drawn[0].axes[0].get_xlim(), drawn[1].axes[0].get_ylim()):
        assert low <= 1e-4 / 2 and high >= 2 / 3 * 40 / 2


@pytest.mark.draws
@pytest.mark.filterwarnings("error:Glyph")
def test_labels_in_chinese_japanese_and_korean_have_glyphs(report, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", SAVE)
    regrets = {"基线算法": [1.0, 2.0], "ひらがな漢字": [0.1, 0.2], "한국어": [0.3, 0.4]}
    folder = report(study_of(regrets), records(regrets=regrets)).folder
    assert b"NotoSansCJK" in (folder / "figures/regret_1_g.pdf").read_bytes()


def test_the_interquartile_mean(report):
    normal = 9 + np.random.default_rng(0).normal(size=400)
    regrets = {"few": [1, 2, 3, 4, 5, 6, 7, 1000], "many": normal.tolist()}
    table = report(study_of(regrets), records(regrets=regrets)).tables["regret_iqm"]
    found = {name: list(map(float, re.findall(r"[\d.]+", text))) for name, text in table}
    middle, low, high = found["few"]
    assert middle == 4.5 and low < middle < high
    _, low, high = found["many"]
    assert high - low == pytest.approx(2 * 1.96 * 1.09 / 20, rel=0.2)  # The asymptotic width.
