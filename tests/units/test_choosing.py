"""What a search goes by, on envs with no model."""

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import SetupError
from rllib_delac.runs.storage import open_storage
from rllib_delac.study.choosing import best_candidate, choose_settings
from rllib_delac.study.plan import make_plan
from rllib_delac.study.report import write_report
from rllib_delac.study.spec import read_study
from rllib_delac.study.statistics import collect
from rllib_delac.study.store import StudyStore
from rllib_delac.study.tables import make_tables
from rllib_delac.study.trial import run_trial

STUDY = """
steps: 1024
games: [gmp]
search_games: [{source: 'tests.hidden_games:Hidden', params: {source: random_zero_sum}JUDGE}]
algorithms: [{algo: delac, grid: {lr: [1, 0, 3e-2]}}]
"""


def planned(folder, judge=""):
    (file := folder / "study.yaml").write_text(STUDY.replace("JUDGE", judge))
    return make_plan(read_study(file), file)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, local_ray):
    """As on a chase: the first candidate fails, and the one that learns nothing looks the best."""
    still, learning = map(run_trial, planned(tmp_path_factory.mktemp("search")).trials[1:3])
    return [
        {"status": "failed"},
        still | {"status": "finished", "regret_estimate": 25.0},
        learning | {"status": "finished", "regret_estimate": 60.0},
    ]


@pytest.fixture
def store(tmp_path):
    with open_storage(tmp_path) as storage:
        yield StudyStore(storage)


def fill(store, plan, outcomes):
    store.adopt(plan)
    for trial, outcome in zip(plan.trials, outcomes):
        store.save(trial.id, trial, outcome)
    return plan


def test_a_search_on_a_lone_team_goes_by_its_return():
    records = [
        {"candidate": {"lr": 1}, "return/crew": 5.0, "regret_estimate": 0.0},
        {"candidate": {"lr": 2}, "return/crew": 9.0, "regret_estimate": 1.0},
        {"candidate": {"lr": 3}, "status": "failed"},
    ]
    assert best_candidate(records) == {"lr": 2}
    assert best_candidate(r | {"return/foes": 0.0} for r in records[:2]) == {"lr": 1}


def test_cross_play_chooses_by_both_teams_returns(store, outcomes, tmp_path, caplog):
    plan = fill(store, planned(tmp_path, ", judge: cross_play"), outcomes)
    assert choose_settings(plan, store) == {"DelAC": {"lr": 0.03}} and "doubt" not in caplog.text
    env = tse.parallel_env("random_zero_sum")
    seen = env.state_observations[0]
    play = [[own["policy"](seen, f"team{i}_0") for i in range(2)] for own in outcomes[1:]]
    exact = np.array([[tse.values(env.game, [a[0], b[1]]) for b in play] for a in play])
    rows = make_tables(store.study, collect([]))[-1].rows
    assert [row[1] for row in rows] == ["lr=0", "lr=0.03"]
    shown = np.array([row[2:4] for row in rows], dtype=float)
    assert shown[:, 0] == pytest.approx(exact[..., 0].mean(axis=1), abs=0.5)
    assert shown[:, 1] == pytest.approx(exact[..., 1].mean(axis=0), abs=0.5)


def test_a_search_says_when_its_estimates_are_mostly_doubt(store, outcomes, tmp_path, caplog):
    plan = fill(store, planned(tmp_path), outcomes)
    assert choose_settings(plan, store) == {"DelAC": {"lr": 0}}
    assert "judge: cross_play" in caplog.text


def test_settled_estimates_choose_in_silence(store, outcomes, tmp_path, caplog):
    settled = [own | {"regret_estimate": own["measured_regret"] + 0.01} for own in outcomes[1:]]
    plan = fill(store, planned(tmp_path), [outcomes[0], *settled])
    assert choose_settings(plan, store) == {"DelAC": {"lr": 0.03}} and "doubt" not in caplog.text


def test_a_failed_candidate_leaves_a_study_finished_unless_it_was_chosen(store, outcomes, tmp_path):
    plan = planned(tmp_path)
    ran = {"status": "finished", "packages": {}}
    fill(store, plan, [outcomes[0], *(own | ran for own in outcomes[1:])])
    assert "unfinished" in write_report(tmp_path)[1]
    store.save(plan.trials[3].id, plan.trials[3], run_trial(plan.trials[3]) | ran)
    choose_settings(plan, store)
    verdict, listed = write_report(tmp_path)[1:]
    assert verdict.startswith("Every trial has run") and listed.startswith("1 failed: DelAC")
    assert verdict in (page := (tmp_path / "report.html").read_text()) and "unfinished" not in page
    store.update(chosen={"DelAC": {"lr": 1}})
    assert "unfinished" in write_report(tmp_path)[1]


def test_a_lost_policy_stops_the_choice_and_says_how_to_go_on(store, outcomes, tmp_path):
    plan = fill(store, planned(tmp_path, ", judge: cross_play"), outcomes)
    store.policy_file(lost := plan.trials[2].id).unlink()
    with pytest.raises(SetupError, match=f"delete trials/{lost}.json"):
        choose_settings(plan, store)
    assert store.study["chosen"] == {}


def test_another_judge_keeps_the_searchs_trials_and_changes_the_scored(tmp_path):
    plans = planned(tmp_path), planned(tmp_path, ", judge: cross_play")
    same = [a.id == b.id for a, b in zip(*(plan.trials for plan in plans))]
    assert same == [True, True, True, False]
