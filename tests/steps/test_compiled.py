"""The compiled update against autograd, with RLlib's own losses."""

import logging
from functools import partial

import numba
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import team_symmetric_envs as tse
from rllib_delac import IPPOConfig, TrainingError
from rllib_delac.fast import compiled as compiling
from rllib_delac.fast.compiled import Compiled
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.modules import mlp
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.inside import config_for, learner_of, sampled
from tests.own_state_games import Lopsided, Workshop

ACTIVATIONS = ("tanh", "relu", "silu", "elu")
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


@given(st.integers(0, 999), st.sampled_from(ACTIVATIONS), st.lists(st.integers(1, 20), max_size=3))
def test_a_chain_has_torchs_outputs_and_gradients(seed, activation, hidden):
    torch.manual_seed(seed)
    net = mlp(4, hidden, activation).append(nn.Linear([4, *hidden][-1], 3))
    compiled = Compiled([FlatAdam(list(net.parameters()), (0.9, 0.99))])
    x, grads = (torch.randn(7, 4) * 10.0 ** (seed % 3)).requires_grad_(), torch.randn(7, 3)
    wanted = [net(x), *torch.autograd.grad((net(x) * grads).sum(), [x, *net.parameters()])]
    outputs, tape = compiled[net].trace(x.detach().numpy())
    by_inputs = tape.back_to_inputs(grads.numpy(), trains=False)
    tape.back(grads.numpy())
    for ours, theirs in zip([outputs, by_inputs, *compiled.gradients.values()], wanted):
        assert ours == pytest.approx(theirs.detach().numpy(), abs=2e-5 * x.abs().max().item())


@pytest.mark.parametrize("clip", [None, 0.5])
def test_the_compiled_adam_is_torchs(clip):
    rng = np.random.default_rng(0)
    ours, theirs = (nn.Parameter(torch.ones(5, 3)) for _ in range(2))
    flat, adam = FlatAdam([ours], (0.8, 0.95)), torch.optim.Adam([theirs], 0.1, (0.8, 0.95))
    gradient, flat.param_groups[0]["lr"] = flat.share_gradients()[ours], 0.1
    for scale in (1e-7, 0.01, 3, 0.01, 1):
        gradient += scale * rng.normal(size=(5, 3))
        theirs.grad = torch.tensor(gradient)
        nn.utils.clip_grad_norm_([theirs], clip or np.inf)
        adam.step()
        flat.descend_shared(clip)
        assert torch.allclose(ours, theirs, atol=1e-6) and not gradient.any()


def moments(learner):
    states = [state for _, adam in learner._groups for state in adam.state.values()]
    return [state[name].numpy().copy() for state in states for name in ("mean", "square")]


@pytest.mark.parametrize("case", CASES)
def test_an_update_is_the_same_on_both_paths(case, local_ray, monkeypatch):
    source, algo, settings = CASES[case]
    config = config_for(source, algo, 128).training(**SMALL | settings)
    fast, plain = (config.training(compiled=wanted).build_algo() for wanted in (True, False))
    fast.train()
    learners, batch = [learner_of(fast), learner_of(plain)], sampled(fast)
    assert learners[0].compiled and not learners[1].compiled
    with torch.no_grad():  # Outputs start at zero, and target networks as copies.
        for _, module in learners[0].module.items():
            for weights in module.parameters():
                weights += 0.1 * torch.randn(weights.shape)
    learners[1].set_state(learners[0].get_state())
    before, given = moments(learners[0]), batch.to_batch(fast.config.env_info.learner_ids)
    timesteps = {"num_env_steps_sampled_lifetime": 50}
    theirs = learners[1].update(given, timesteps=timesteps)["metrics"]
    monkeypatch.delattr(torch.autograd, "grad")
    ours = learners[0].update(given, timesteps=timesteps)["metrics"]
    for metrics in (ours, theirs):
        metrics.pop(("critic", "solver_seconds"), None)
    assert ours == pytest.approx(theirs, rel=2e-3, abs=1e-5)
    for old, found, wanted in zip(before, *map(moments, learners)):
        assert np.abs(found - wanted).max() < 2e-3 * np.abs(wanted - old).max()
    fast.stop()
    plain.stop()


class OwnLoss(IPPOConfig.LEARNER):
    def compute_loss_for_module(self, **arguments):
        return super().compute_loss_for_module(**arguments) + 1000


def broken_kernel(*arguments):
    raise numba.TypingError("no")


@pytest.mark.parametrize("reason", ["learner_class", "images", "NUMBA_DISABLE_JIT", "TypingError"])
def test_training_goes_on_by_the_plain_path_with_one_line(reason, local_ray, caplog, monkeypatch):
    config = IPPOConfig().environment(changing.Lamp if reason == "images" else "gmp")
    config.training(train_batch_size=32).reporting(min_sample_timesteps_per_iteration=64)
    if reason == "learner_class":
        config.learners(learner_class=OwnLoss)
    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING, "rllib_delac"):
        patch.setattr(numba.config, "DISABLE_JIT", reason == "NUMBA_DISABLE_JIT")
        if reason == "TypingError":
            patch.setattr(compiling, "adam", broken_kernel)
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


def test_a_run_that_is_restored_after_a_nan_goes_on(build, tmp_path):
    algorithm = build("gmp", "ippo")
    algorithm.save_to_path(tmp_path)
    learner_of(algorithm).team_modules[0].critic_layers[0].bias.data.fill_(np.nan)
    with pytest.raises(TrainingError, match="loss of red became NaN"):
        algorithm.train()
    algorithm.restore_from_path(tmp_path)
    assert np.isfinite(algorithm.train()["learners"]["red"]["total_loss"])
