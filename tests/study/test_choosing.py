"""What a search goes by, on envs with no model. Its trials are stored before the study runs."""

import json

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests.inside import delac, planned, run_trial
from tests.study.conftest import store

STUDY = """
steps: 1024
games: [gmp]
search_games: [{source: 'tests.hidden_games:Hidden', params: {source: random_zero_sum}JUDGE}]
algorithms: [{algo: delac, grid: {lr: [0, 3e-2]}}]
"""
BY_PLAY = ", judge: cross_play"
RAN = {"status": "finished", "packages": {}}


def trials(folder, judge=""):
    (file := folder / "study.yaml").write_text(STUDY.replace("JUDGE", judge))
    return planned(file)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, local_ray):
    """As on a chase, the candidate that learns nothing looks the best. The scored trial is last."""
    still, learning, scored = map(run_trial, trials(tmp_path_factory.mktemp("search")))
    return still | {"regret_estimate": 25.0}, learning | {"regret_estimate": 60.0}, scored


def fill(folder, outcomes, judge=""):
    (folder / "policies").mkdir(exist_ok=True)
    for trial, outcome in zip(found := trials(folder, judge), map(dict, outcomes)):
        if policy := outcome.pop("policy", None):
            policy.save(folder / "policies" / f"{trial.id}.npz")
        store(folder / "trials" / f"{trial.id}.json", "delac-trial", RAN | outcome)
    return found


def choice(folder, status=0):
    assert delac(["study", str(folder / "study.yaml"), "--out", str(folder)]) == status
    return json.loads((folder / "study.json").read_text())["chosen"].get("DelAC")


@pytest.mark.parametrize(("teams", "lr"), [(["crew"], 0.03), (["crew", "foes"], 0)])
def test_only_a_search_on_a_lone_team_goes_by_its_return(teams, lr, tmp_path):
    figures = {"measured_regret": 0, "untrained_measured_regret": 9}
    earned = [
        figures | {"regret_estimate": x} | {f"return/{team}": x for team in teams} for x in (5, 9)
    ]
    fill(tmp_path, [*earned, {}])
    assert choice(tmp_path) == {"lr": lr}


def test_cross_play_chooses_by_both_teams_returns(outcomes, tmp_path, caplog, report_of):
    fill(tmp_path, outcomes, BY_PLAY)
    assert choice(tmp_path) == {"lr": 0.03} and "doubt" not in caplog.text
    env = tse.parallel_env("random_zero_sum")
    seen = env.state_observations[0]
    play = [[own["policy"](seen, f"team{i}_0") for i in range(2)] for own in outcomes[:2]]
    exact = np.array([[tse.values(env.game, [a[0], b[1]]) for b in play] for a in play])
    rows = report_of(tmp_path).tables["search_play"]
    assert [row[1] for row in rows] == ["lr=0", "lr=0.03"]
    shown = np.array([row[2:4] for row in rows], dtype=float)
    assert shown[:, 0] == pytest.approx(exact[..., 0].mean(axis=1), abs=0.5)
    assert shown[:, 1] == pytest.approx(exact[..., 1].mean(axis=0), abs=0.5)


def test_a_search_says_when_its_estimates_are_mostly_doubt(outcomes, tmp_path, caplog):
    fill(tmp_path, outcomes)
    assert choice(tmp_path) == {"lr": 0} and "judge: cross_play" in caplog.text


def test_a_search_with_an_absent_estimate_goes_by_cross_play(outcomes, tmp_path, caplog):
    fill(tmp_path, [outcomes[0], outcomes[1] | {"regret_estimate": None}, outcomes[2]])
    assert choice(tmp_path) == {"lr": 0.03} and "goes by cross-play" in caplog.text


def test_settled_estimates_choose_in_silence(outcomes, tmp_path, caplog):
    settled = [own | {"regret_estimate": own["measured_regret"] + 0.01} for own in outcomes[:2]]
    fill(tmp_path, [*settled, outcomes[2]])
    assert choice(tmp_path) == {"lr": 0.03} and "doubt" not in caplog.text


@pytest.mark.parametrize("chosen", [True, False])
def test_a_failed_candidate_leaves_a_study_finished_unless_it_was_chosen(
    chosen, outcomes, tmp_path, report_of
):
    failed = fill(tmp_path, outcomes)[0 if chosen else 1]
    assert choice(tmp_path) == {"lr": 0}
    store(tmp_path / "trials" / f"{failed.id}.json", "delac-trial", {"status": "failed"})
    verdict, listed = report_of(tmp_path).lines[1:]
    assert verdict.startswith("The study is unfinished" if chosen else "Every trial has run")
    page = (tmp_path / "report.html").read_text()
    assert listed.startswith("1 failed: DelAC") and ("unfinished" in page) == chosen
    assert chosen or verdict in page


def test_a_lost_policy_stops_the_choice_and_says_how_to_go_on(outcomes, tmp_path, capsys):
    lost = fill(tmp_path, outcomes, BY_PLAY)[1].id
    (tmp_path / "policies" / f"{lost}.npz").unlink()
    assert choice(tmp_path, 2) is None
    assert f"delete trials/{lost}.json" in " ".join(capsys.readouterr().err.split())


def test_another_judge_keeps_the_searchs_trials_and_changes_the_scored(tmp_path):
    same = [a.id == b.id for a, b in zip(trials(tmp_path), trials(tmp_path, BY_PLAY))]
    assert same == [True, True, False]
