"""Learners on a real GPU, with the CPU's plain path as the judge. Run by `make test-gpu`."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from rllib_delac import ALGORITHMS, train
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests.custom_modules import Residual
from tests.inside import learner_of
from tests.remembering_envs import Cue
from tests.samples import ROOT
from tests.small_envs import Aim, Lamps
from tests.stored_runs import skewed

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("local_ray")]
GPU = {"num_gpus_per_learner": 1}
SHORT = {"train_batch_size": 64, "min_sample_timesteps_per_iteration": 64, "schedule_steps": 256}
SHORT |= {"estimate_budget": 0, "scoring_steps": 8, "compiled": False}
CUE, AIM = partial(Cue, lag=3, noise=1), partial(Aim, length=3)
CASES = {
    **{algo: ("random_stochastic", algo, {}) for algo in ALGORITHMS},
    **{f"{algo}-masks": (changing.Sorters, algo, {}) for algo in ("delac", "qmix", "mappo")},
    **{f"{algo}-absences": (changing.Shifts, algo, {}) for algo in ("delac", "nwqmix", "ca2c")},
    **{f"{algo}-images": (changing.Lamp, algo, {}) for algo in ("delac", "iql", "mappo")},
    **{f"{algo}-memory": (CUE, algo, {"recurrent": True}) for algo in ("delac", "qmix", "mappo")},
    **{f"{algo}-box": (AIM, algo, {}) for algo in ("delac", "ippo", "ca2c")},
    **{f"{algo}-parts": (Lamps, algo, {}) for algo in ("delac", "iql")},
    **{f"{algo}-factored": ("botnet_defense", algo, {}) for algo in ("delac", "nashq")},
    **{f"{algo}-flows": ("constrained_rps", algo, {}) for algo in ("delac", "iql", "mappo")},
    "smooth": ("gmp", "delac", {"critic": "smooth"}),
    "counts": (outside.Contextual, "delac", {"critic": "counts"}),
    "own": ("commute", "delac", {"critic": "own"}),
    "stock": ("gmp", "ippo", {"sampler": "stock"}),
}
LIMIT = 0.1
# On the CPU alone, changing the rates by one part in a million moves these by 0.12 and 0.42.
TOUCHY = {"delac-box": 0.25, "nashq-factored": 0.5}


def flat_weights(policy):
    networks = [*policy.networks, *(own.memory for own in policy.networks if own.memory)]
    return np.concatenate([x.ravel() for network in networks for x in network.arrays.values()])


def allocations():
    return torch.cuda.memory_stats().get("allocation.all.allocated", 0)


def trained(source, algo, settings, steps, more=None, **options):
    settings = SHORT | settings | (more or {})
    return flat_weights(train(source, algo, steps, settings=settings, **options).policy)


def assert_alike(found, halfway, whole, limit=LIMIT):
    """Rounding differs between devices, but by far less than the second half of a run learns."""
    assert np.linalg.norm(found - whole) < limit * np.linalg.norm(whole - halfway)


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_learns_what_the_cpu_does_and_each_resumes_the_others_run(name, tmp_path):
    run = partial(trained, *CASES[name])
    halfway, whole, before = run(128, out=tmp_path / "cpu"), run(256), allocations()
    check = partial(assert_alike, halfway=halfway, whole=whole, limit=TOUCHY.get(name, LIMIT))
    check(run(256, GPU, out=tmp_path / "cpu", resume=True))
    assert allocations() > before
    run(128, GPU, out=tmp_path / "gpu")
    check(run(256, out=tmp_path / "gpu", resume=True))


@pytest.mark.parametrize("name", CASES)
def test_a_seeded_run_repeats_exactly(name):
    first, second = (trained(*CASES[name], 128, GPU) for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("name", ["delac", "delac-masks", "mappo"])
def test_a_remote_learner_takes_the_gpu(name):
    run = partial(trained, *CASES[name])
    assert_alike(run(256, GPU | {"num_learners": 1}), run(128), run(256))


def test_a_gpu_learns_what_the_cpu_does_against_a_frozen_team():
    run = partial(trained, "gmp", "delac", {}, opponents={"blue": skewed})
    assert_alike(run(256, GPU), run(128), run(256))


@pytest.mark.parametrize("algo", ["delac", "mappo"])
def test_a_custom_module_is_moved_there_and_exported(algo):
    spec = RLModuleSpec(Residual, model_config={"width": 24})
    config = ALGORITHMS[algo]().environment("gmp").rl_module(rl_module_spec=spec)
    algorithm = config.learners(**GPU).debugging(seed=0).build_algo()
    try:
        before = algorithm.export_policy()(np.ones(1), "red_0")
        algorithm.train()
        modules = learner_of(algorithm).module.values()
        assert all(x.is_cuda for module in modules for x in module.parameters())
        assert not np.array_equal(algorithm.export_policy()(np.ones(1), "red_0"), before)
    finally:
        algorithm.stop()


def test_a_run_from_a_gpu_resumes_on_a_machine_without_one(tmp_path):
    train("gmp", steps=256, out=tmp_path, settings=SHORT | GPU)
    program = f"""
import sys, torch
from rllib_delac import train
assert not torch.cuda.is_available()
print(train("gmp", steps=512, out=sys.argv[1], resume=True, settings={SHORT}).steps)
"""
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-c", program, tmp_path]
    assert int(subprocess.check_output(command, env=hidden, cwd=ROOT).split()[-1]) == 512
