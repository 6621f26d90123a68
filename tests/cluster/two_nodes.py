"""Faults on a real two-node cluster on loopback. Run as a program, so that it has its own Ray."""

import csv
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import ray
from ray.cluster_utils import Cluster

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, SetupError, start_ray
from tests.inside import config_for, loopback_environment, sampled
from tests.processes import BIN
from tests.samples import ROOT


def study_survives_a_dead_node(cluster, node, folder):
    game, file, out = folder / "game.csv", folder / "study.yaml", folder / "out"
    tse.save_game(tse.random_zero_sum(), game)
    file.write_text("{games: [game.csv], algorithms: [delac], seeds: 40, steps: 8192}")
    study = subprocess.Popen(
        [BIN / "delac", "study", file, "--out", out, "--address", cluster.address]
    )
    try:
        while not any(node.node_id[:12] in f.read_text() for f in out.glob("trials/*.json")):
            assert study.poll() is None, "the study ended before it used the second node"
            time.sleep(0.1)
        game.unlink()  # The worker that replaces the dead one cannot read it either.
        cluster.remove_node(node, allow_graceful=False)
        assert len(list(out.glob("trials/*.json"))) < 40
        assert study.wait(400) == 0
    finally:
        study.kill()
    rows = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert [(row["seed"], row["status"]) for row in rows] == [
        (str(k), "finished") for k in range(40)
    ]
    assert len({row["node"] for row in rows}) == 2


def runner_is_replaced(cluster, node, folder):
    (folder / "own.py").write_text((ROOT / "docs/examples/own_scenario.py").read_text())
    sys.path.insert(0, str(folder))
    scenario = importlib.import_module("own").Fishery
    sys.path.pop(0)
    config = config_for(scenario, steps=8192, num_env_runners=2)
    with patch.dict(os.environ, {"RAY_ADDRESS": cluster.address}):
        algorithm = config.build_algo()
    group, halves = algorithm.env_runner_group, []

    def where():
        return group.foreach_env_runner(
            lambda _: (os.getpid(), ray.get_runtime_context().get_node_id()), local_env_runner=False
        )

    before = where()
    assert len({node_id for _, node_id in before}) == 2
    halves += np.split(sampled(algorithm).counts[0], 2)
    first = algorithm.train()["equilibrium"]["regret"]
    os.kill(before[0][0], 9)
    deadline = time.monotonic() + 200
    while (result := algorithm.train())["fault_tolerance"]["num_remote_worker_restarts"] == 0:
        assert time.monotonic() < deadline
    assert len(where()) == 2 and where()[0][0] != before[0][0]
    halves += np.split(sampled(algorithm).counts[0], 2)
    assert len({half.tobytes() for half in halves}) == 4
    assert result["equilibrium"]["regret"] < first
    with (
        patch.dict(os.environ, {"DELAC_RESOURCE_SECONDS": "1"}),
        pytest.raises(SetupError, match="cannot supply"),
    ):
        config_for("gmp", num_env_runners=50).build_algo()


def remote_training(cluster, node, folder, algos=("nashq",), learner_counts=(0, 1)):
    """A remote Learner restores its checkpoint, and gives the same result as a local one."""
    start_ray(num_cpus=0)  # Its token must not be the one that the cluster is shown.
    busy = ray.remote(num_cpus=0)(type("Busy", (), {})).remote()
    ray.get(busy.__ray_ready__.remote(), timeout=100)
    with pytest.raises(SetupError, match="live actors"):
        start_ray(cluster.address)
    ray.kill(busy)
    deadline = time.monotonic() + 100
    with pytest.raises(ray.exceptions.RayActorError):
        while time.monotonic() < deadline:  # `kill` returns before the actor is dead.
            ray.get(busy.__ray_ready__.remote(), timeout=100)
    start_ray(cluster.address)
    assert len(ray.nodes()) == 2
    for algo in algos:
        strategies = []
        for learners in learner_counts:
            settings = {"num_env_runners": 1, "num_learners": learners}
            algorithm = config_for("random_stochastic", algo, **settings).build_algo()
            algorithm.train()
            strategies.append(algorithm.strategies())
            algorithm.save_to_path(folder / f"{algo}{learners}")
            algorithm.train()
            algorithm.restore_from_path(folder / f"{algo}{learners}")
            assert np.array_equal(algorithm.strategies(), strategies[-1]), algo
            algorithm.stop()
        assert np.allclose(strategies[0], strategies[-1], atol=1e-4), algo


def remote_training_of_all(cluster, node, folder):
    remote_training(cluster, node, folder, ALGORITHMS, learner_counts=(1,))


if __name__ == "__main__":
    with loopback_environment():
        two_nodes = Cluster(
            initialize_head=True, head_node_args={"num_cpus": 1, "include_dashboard": False}
        )
        try:
            globals()[sys.argv[1]](two_nodes, two_nodes.add_node(num_cpus=1), Path(sys.argv[2]))
        finally:
            ray.shutdown()
            two_nodes.shutdown()
