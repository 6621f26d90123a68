"""The compiled update against autograd, with RLlib's own losses."""

import logging
from functools import partial

import numba
import numpy as np
import pytest
import torch

import team_symmetric_envs as tse
from rllib_delac import IPPOConfig, TrainingError
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.driver import Driver, set_outputs
from tests.faults import fail_compiling
from tests.inside import config_for
from tests.own_state_games import Lopsided, Workshop

SMALL = {"hidden_layers": (12, 9), "train_batch_size": 64, "activation": "silu"}
CASES = {
    "table": ("random_stochastic", "delac", {}),
    "counts": ("random_stochastic", "delac", {"critic": "counts", "grad_clip": 0.1}),
    "smooth": ("smart_grid", "delac", {"critic": "smooth"}),
    "masked table": (outside.Masked, "delac", {}),
    "factored": ("smart_grid", "delac", {"critic": "factored"}),
    "factored, with three layers": (
        "botnet_defense",
        "delac",
        {"critic": "factored", "hidden_layers": (6, 8, 4), "critic_lr": 0.03},
    ),
    "flows": (Lopsided, "delac", {}),
    "nashq": ("random_stochastic", "nashq", {}),
    "clipped ppo": ("random_stochastic", "ippo", {"lr": 0.03, "clip_param": 0.05}),
    "penalised ppo": (
        changing.Sorters,
        "ippo",
        {"use_kl_loss": True, "kl_coeff": 2.0, "vf_clip_param": 0.5, "vf_loss_coeff": 0.3},
    ),
    "scheduled entropy": ("smart_grid", "ia2c", {"entropy_coeff": [[0, 0.5], [1000, 0.1]]}),
    "vacant steps": (changing.Reinforced, "mappo", {"vf_loss_coeff": 0.3, "minibatch_size": 32}),
    "ca2c": ("smart_grid", "ca2c", {}),
    "iql": (changing.Sorters, "iql", {}),
    "huber": ("random_stochastic", "iql", {"td_error_loss_fn": "huber", "double_q": False}),
    "qmix": (changing.Shifts, "qmix", {"td_error_loss_fn": "huber"}),
    "nwqmix": ("botnet_defense", "nwqmix", {}),
    "nwqmix by counts": (partial(tse.parallel_env, Workshop, team_sizes=(70, 5)), "nwqmix", {}),
}


def moments(run):
    """Adam's two for each network, which hold all that its gradients said."""
    optimisers = run.learner.get_state()["optimizer"].values()
    states = [state for own in optimisers for state in own["state"]["state"].values()]
    return [state[name].copy() for state in states for name in ("mean", "square")]


@pytest.mark.parametrize("case", CASES)
def test_an_update_is_the_same_on_both_paths(case, local_ray, monkeypatch):
    source, algo, settings = CASES[case]
    config = config_for(source, algo, 128, estimate_budget=0).training(**SMALL | settings)
    fast, plain = (Driver(config.training(compiled=x).build_algo()) for x in (True, False))
    fast.algorithm.train()
    with torch.no_grad():  # Outputs start at zero, and target networks as copies.
        for module in fast.modules.values():
            for weights in module.parameters():
                weights += 0.1 * torch.randn(weights.shape)
    plain.learner.set_state(fast.learner.get_state())
    before, theirs = moments(fast), plain.update(fast.batch, 50 / 128)
    monkeypatch.delattr(torch.autograd, "grad")
    ours = fast.update(progress=50 / 128)
    for metrics in (ours, theirs):
        metrics.pop(("critic", "solver_seconds"), None)
    assert ours == pytest.approx(theirs, rel=2e-3, abs=1e-5)
    for old, found, wanted in zip(before, moments(fast), moments(plain)):
        assert np.abs(found - wanted).max() < 2e-3 * np.abs(wanted - old).max()
    with pytest.raises(AttributeError, match="grad"):  # So the two paths did differ.
        plain.update()
    fast.algorithm.stop()
    plain.algorithm.stop()


class OwnLoss(IPPOConfig.LEARNER):
    def compute_loss_for_module(self, **arguments):
        return super().compute_loss_for_module(**arguments) + 1000


@pytest.mark.parametrize("reason", ["learner_class", "images", "NUMBA_DISABLE_JIT", "TypingError"])
def test_training_goes_on_by_the_plain_path_with_one_line(reason, local_ray, caplog, monkeypatch):
    config = IPPOConfig().environment(changing.Lamp if reason == "images" else "gmp")
    config.training(train_batch_size=32).reporting(min_sample_timesteps_per_iteration=64)
    if reason == "learner_class":
        config.learners(learner_class=OwnLoss)
    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING, "rllib_delac"):
        patch.setattr(numba.config, "DISABLE_JIT", reason == "NUMBA_DISABLE_JIT")
        if reason == "TypingError":
            fail_compiling(patch)
        algorithm = config.build_algo()
    loss = next(iter(algorithm.train()["learners"].values()))["total_loss"]
    algorithm.stop()
    (line,) = caplog.messages
    assert "plain path" in line and reason in line
    assert (loss > 900) == (reason == "learner_class")


def test_a_user_who_asked_for_the_plain_path_is_not_warned_of_it(build, caplog):
    build(changing.Lamp, "ippo", compiled=False)
    assert not caplog.messages


@pytest.mark.slow
def test_a_remote_learner_is_compiled_or_says_why_not(build, caplog):
    here, there = (build("gmp", "qmix", num_learners=count).train() for count in (0, 1))
    assert here["learners"]["red"] == pytest.approx(there["learners"]["red"], rel=1e-5)
    assert not caplog.messages
    build(changing.Lamp, num_learners=1)
    assert "since images" in caplog.text


def test_a_run_that_is_restored_after_a_nan_goes_on(drive, tmp_path):
    algorithm = (run := drive("gmp", "ippo")).algorithm
    algorithm.save_to_path(tmp_path)
    set_outputs(run.teams[0].vf, np.nan)
    with pytest.raises(TrainingError, match="loss of red became NaN"):
        algorithm.train()
    algorithm.restore_from_path(tmp_path)
    assert np.isfinite(algorithm.train()["learners"]["red"]["total_loss"])
