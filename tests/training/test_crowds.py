"""QMIX, NWQMIX and CA2C on teams too large to give each agent an input."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rllib_delac import ALGORITHMS, train
from tests.inside import config_for, learner_of
from tests.own_state_games import Workshop

pytestmark = pytest.mark.usefixtures("local_ray")
PER_AGENT = ("qmix", "nwqmix", "ca2c")
LARGE = {"team_sizes": (70, 5)}


def per_agent_config(source, algo, **settings):
    config = config_for(source, algo, params=LARGE, **settings)
    config.env_layout = 2
    return config


@pytest.mark.parametrize("algo", PER_AGENT)
def test_the_limit_on_agents_is_for_outside_envs_alone(algo, build):
    algorithm = build("botnet_defense", algo, params={"team_sizes": (20_000, 20_000)})
    assert np.isfinite(algorithm.train()["equilibrium"]["regret"])
    spec = learner_of(algorithm).spec
    assert "20,000 agents" in ALGORITHMS[algo].unsupported(replace(spec, by_counts=False))


@pytest.mark.parametrize("algo", ["nwqmix", "ca2c"])
def test_a_small_team_learns_against_a_fixed_large_one(algo):
    options = {"steps": 256, "env_config": LARGE | {"horizon": 2}}
    fixed = train(Workshop, "ia2c", **options).policy
    assert train(Workshop, algo, opponents={"north": fixed}, **options).regret >= 0


@pytest.mark.parametrize(("source", "algo"), [("botnet_defense", "qmix"), (Workshop, "ca2c")])
def test_a_checkpoint_with_an_input_for_each_agent_still_opens(source, algo, build, tmp_path):
    old = per_agent_config(source, algo, min_sample_timesteps_per_iteration=1).build_algo()
    old.train()
    old.save_to_path(tmp_path)
    old.stop()
    new = build(source, algo, params=LARGE, min_sample_timesteps_per_iteration=1)
    new.restore_from_path(tmp_path)
    for name, module in learner_of(old).module.items():
        restored = learner_of(new).module[name].state_dict()
        assert all(torch.equal(x, restored[key]) for key, x in module.state_dict().items())
    assert new.train()["training_iteration"] == 2
