"""What was stored by a release must open in every later one. Never regenerate these files."""

import io
import json
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.core.rl_module.rl_module import RLModule

import team_symmetric_envs as tse
from rllib_delac import evaluate, train
from tests import outside_envs, stored_runs
from tests.inside import delac as main
from tests.samples import DATA, two_step_game

STORED, OUTSIDE = DATA / "version1", DATA / "version1_outside"
SECOND = DATA / "version2"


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


@pytest.mark.parametrize(("folder", "trials"), [(STORED, 1), (SECOND, 6)])
def test_a_study_is_recognised_and_reported(folder, trials, tmp_path, capsys):
    study = shutil.copytree(folder / "study", tmp_path / "study")
    assert main(["study", str(study / "study.yaml"), "--out", str(study)]) == 0
    assert f"{trials} trials finished, 0 of them now" in capsys.readouterr().out
    assert main(["report", str(study)]) == 0 and "unfinished" not in capsys.readouterr().out
    assert "DelAC" in (study / "tables" / "regret.md").read_text()


def weights(policy):
    return [dict(network.arrays) for network in policy.networks]


def squares(policy):
    return [float(sum(np.square(x).sum() for x in own.values())) for own in weights(policy)]


class OnlyArrays(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in ("numpy", "collections", "builtins", "ray"), module
        return super().find_class(module, name)


def assert_plain(checkpoint):
    """States name none of our classes, and RLlib's class files name none of our submodules."""
    for file in checkpoint.rglob("*.pkl"):
        if "state" in file.name:
            OnlyArrays(io.BytesIO(file.read_bytes())).load()
        else:
            texts = [str(argument) for _, argument, _ in pickletools.genops(file.read_bytes())]
            assert not [text for text in texts if text.startswith("rllib_delac.")], file


@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_version_2_run_goes_on_as_its_own_release_did(name, tmp_path, local_ray):
    """One more iteration depends on all of the optimisers, the replay and the random state."""
    run, arguments = shutil.copytree(SECOND / name, tmp_path / name), stored_runs.RUNS[name]
    stored = evaluate(run)
    np.testing.assert_equal(weights(tse.load_policy(run)), weights(stored.policy))
    resumed = train(**arguments, steps=2 * stored_runs.STEPS, out=run, resume=True)
    wanted = json.loads((SECOND / "resumed.json").read_text())[name]
    assert squares(resumed.policy) == pytest.approx(wanted, rel=1e-4)
    assert_plain(max(run.glob("checkpoint_*")))


@pytest.mark.parametrize("folder", sorted(p.parent for p in SECOND.rglob("algorithm_state.pkl")))
def test_a_version_2_checkpoint_opens_through_rllib(folder, local_ray, tmp_path):
    algorithm = Algorithm.from_checkpoint(str(folder))
    stored = tse.load_policy(folder)
    np.testing.assert_equal(weights(algorithm.export_policy()), weights(stored))
    assert algorithm.steps_sampled == evaluate(folder).steps
    modules = RLModule.from_checkpoint(folder / "learner_group" / "learner" / "rl_module")
    assert modules.keys() == algorithm.learner_group.get_weights().keys()
    algorithm.training_step()
    assert_plain(Path(algorithm.save_to_path(tmp_path)))
    algorithm.stop()
