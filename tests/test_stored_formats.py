"""What was stored in format version 1 must open in every release. Never regenerate these files."""

import shutil

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import evaluate, train
from rllib_delac.study.report import write_report
from rllib_delac.study.runner import run_study
from tests.samples import DATA, two_step_game

STORED = DATA / "version1"


def test_games():
    for name in ("gmp.json", "gmp.nfg"):
        assert tse.load_game(STORED / name) == tse.gmp()
    assert tse.load_game(STORED / "two_step.json") == two_step_game()


@pytest.mark.parametrize("algo", ["delac", "nashq", "qmix", "ca2c"])
def test_runs_are_scored_and_resumed(algo, tmp_path, local_ray):
    run = shutil.copytree(STORED / algo, tmp_path / algo)
    stored = evaluate(run)
    assert stored.regret == pytest.approx(stored.history[-1]["regret"], abs=1e-5)
    env = tse.parallel_env("random_stochastic")
    assert tse.policy_regret(env, tse.load_policy(run)).max() == pytest.approx(
        stored.regret, abs=1e-4
    )
    options = {"out": run, "resume": True, "settings": {"hidden_layers": [4]}}
    restored = train("random_stochastic", algo, steps=256, **options)
    assert np.array_equal(restored.strategies, stored.strategies)
    assert train("random_stochastic", algo, steps=512, **options).steps > 256


def test_a_study_is_recognised_and_reported(tmp_path):
    study = shutil.copytree(STORED / "study", tmp_path / "study")
    assert run_study(study / "study.yaml", study) == (1, 0, 0)
    assert len(write_report(study)) == 1
    assert "DelAC" in (study / "tables" / "regret.md").read_text()
