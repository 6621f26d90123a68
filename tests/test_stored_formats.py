"""What was stored in format version 1 must open in every release. Never regenerate these files."""

import shutil

import numpy as np
import pytest
from ray.rllib.algorithms.algorithm import Algorithm

import team_symmetric_envs as tse
from rllib_delac import evaluate, train
from rllib_delac.study.report import write_report
from rllib_delac.study.runner import run_study
from tests import outside_envs
from tests.samples import DATA, two_step_game

STORED, OUTSIDE = DATA / "version1", DATA / "version1_outside"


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


@pytest.mark.parametrize(
    ("algo", "env"),
    [("delac", "Masked"), ("mappo", "Masked"), ("qmix", "Contextual")],
)
def test_runs_on_outside_envs_keep_their_networks(algo, env, tmp_path, local_ray):
    run, make = shutil.copytree(OUTSIDE / algo, tmp_path / algo), getattr(outside_envs, env)
    seen = [make().reset(seed=seed)[0]["ann"] for seed in range(8)]

    def play(policy):
        return np.array([policy(observation, "ann") for observation in seen])

    stored, options = play(tse.load_policy(run)), {"settings": {"hidden_layers": [4]}}
    algorithm = Algorithm.from_checkpoint(str(run / "checkpoint_000000256"))
    assert np.array_equal(play(algorithm.export_policy()), stored)
    assert algorithm.train()["num_env_steps_sampled_lifetime"] > 256
    algorithm.stop()
    restored = train(make, algo, steps=256, out=run, resume=True, **options)
    assert np.array_equal(play(restored.policy), stored)
    assert train(make, algo, steps=512, out=run, resume=True, **options).steps > 256


def test_a_study_is_recognised_and_reported(tmp_path):
    study = shutil.copytree(STORED / "study", tmp_path / "study")
    assert run_study(study / "study.yaml", study) == (1, 0, 0)
    assert len(write_report(study)) == 1
    assert "DelAC" in (study / "tables" / "regret.md").read_text()
