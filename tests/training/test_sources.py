"""`module:function` as a source."""

import json
import sys

import pytest

import team_symmetric_envs as tse
from rllib_delac import SetupError, train
from tests.inside import delac as main
from tests.own_scenarios import Pasture
from tests.own_state_games import Workshop

pytestmark = pytest.mark.usefixtures("local_ray")
SPREAD = "mpe2.simple_spread_v4:parallel_env"


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_run_resumes_with_its_own_arguments_and_shows_its_returns(tmp_path, capsys):
    options = "--param", "N=2", "--param", "max_cycles=5", "--rewards", "mean", "--steps", 256
    printed(capsys, "train", SPREAD, *options, "--out", tmp_path)
    resumed = printed(capsys, "train", SPREAD, "--steps", 512, "--out", tmp_path, "--resume")
    assert resumed["steps"] > 256 and -10 < resumed["returns"]["agent"] < 0
    assert printed(capsys, "eval", tmp_path) == resumed
    assert main(["eval", str(tmp_path)]) == 0
    assert "mean returns" in capsys.readouterr().out
    assert main(["train", SPREAD, "--rewards", "sum", "--out", str(tmp_path), "--resume"]) == 2
    assert "rewards 'mean'" in capsys.readouterr().err


def test_a_run_folder_causes_no_import(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_shifts.py").write_text("from tests.changing_envs import Shifts\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    printed(capsys, "train", "my_shifts:Shifts", "--steps", 256, "--out", "run")
    del sys.modules["my_shifts"]
    assert printed(capsys, "eval", "run")["returns"]["crew"] > 0
    assert main(["train", "gmp", "--out", "run", "--resume"]) == 2
    assert "my_shifts" not in sys.modules


@pytest.mark.parametrize(
    ("source", "params", "cause"),
    [
        ("mpe3.simple_spread_v4:parallel_env", {}, "Cannot import the module 'mpe3"),
        ("mpe2.simple_spread_v4:paralel_env", {}, "paralel_env.*parallel_env"),
        ("math:pi", {}, "not a function"),
        ("os:getcwd", {}, "must return a PettingZoo env, .*not str"),
        (SPREAD, {"colour": 1}, "made no env.*colour"),
    ],
)
def test_a_bad_source_is_named(source, params, cause):
    with pytest.raises(SetupError, match=cause):
        train(source, env_config=params)


@pytest.mark.parametrize("scenario", [Pasture, Workshop])
def test_a_function_that_makes_a_scenario_is_told_what_to_pass(scenario):
    with pytest.raises(tse.GameError, match="Pass the scenario itself"):
        train(lambda: scenario())


def test_a_game_has_no_rewards_to_pool():
    with pytest.raises(SetupError, match="leave it out"):
        train("gmp", rewards="mean")


def test_a_scenario_with_own_states_trains_and_its_policy_is_scored(local_ray):
    policy, env = train(Workshop, steps=6000).policy, tse.parallel_env(Workshop)
    regret = tse.policy_regret(env, policy)
    assert regret == pytest.approx(tse.policy_regret(env, lambda *seen: policy(*seen)), abs=1e-5)
    assert regret.max() < 0.2 * tse.policy_regret(env, lambda *_: [0.5, 0.5]).max()


def test_values_are_read_as_people_type_them(tmp_path):
    typed = {
        "3e-4": 3e-4,
        "50_000": 50_000,
        "3,3": [3, 3],
        "(2, 1)": [2, 1],
        "True": True,
        "[[1,0],[0,1]]": [[1, 0], [0, 1]],
        "stock": "stock",
        "None": None,
        '["MapA","nonempty"]': ["MapA", "nonempty"],
        "[MapA, true, null]": ["MapA", True, None],
        "{'Near': (1, None), 'far': '(a)'}": {"Near": [1, None], "far": "(a)"},
        "'007'": "007",
    }
    pairs = [f"--param=p{k}={text}" for k, text in enumerate(typed)]
    source = "tests.training.test_sources:any_parameters"
    assert main(["train", source, *pairs, "--steps", "256", "--out", str(tmp_path)]) == 0
    given = json.loads((tmp_path / "run.json").read_text())["params"]
    assert [given[f"p{k}"] for k in range(len(typed))] == list(typed.values())


def any_parameters(**params):
    return tse.parallel_env("gmp")
