"""QMIX, NWQMIX and CA2C on teams too large to give each agent an input."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rllib_delac import ALGORITHMS, train
from tests.inside import config_for, learner_of
from tests.own_state_games import Workshop
from tests.steps.test_learners import RAW, scramble, started

pytestmark = pytest.mark.usefixtures("local_ray")
PER_AGENT = ("qmix", "nwqmix", "ca2c")
LARGE = {"team_sizes": (70, 5)}


def per_agent_config(source, algo, **settings):
    config = config_for(source, algo, params=LARGE, **settings)
    config.env_layout = 2
    return config


@pytest.mark.parametrize("algo", ["qmix", "nwqmix"])
def test_a_mixer_by_counts_is_one_by_agent_whose_teammates_share_weights(algo, build):
    tied, batch = started(build, "botnet_defense", algo, params=LARGE, **RAW)
    algorithm = per_agent_config("botnet_defense", algo, **RAW).build_algo()
    per_agent = learner_of(algorithm)
    assert per_agent.per_agent and not tied.per_agent
    for name, module in tied.module.items():
        scramble(module)
        weights = module.state_dict()
        if "signs" in weights:
            sizes = np.take(LARGE["team_sizes"], tied.mixed[tied.mixers.index(module)])
            units = np.arange(len(sizes) * 32).reshape(-1, 32).repeat(sizes, axis=0)
            rows = [*units.ravel(), *range(-2 * 32 - 1, 0)]
            weights = {key: x[rows] if "hyper.2" in key else x for key, x in weights.items()}
            weights["signs"] = per_agent.module[name].signs
        per_agent.module[name].load_state_dict(weights)
    assert tied.losses(batch) == pytest.approx(per_agent.losses(batch.by_agent(tied.rng)), rel=1e-4)
    algorithm.stop()


def test_ca2c_switches_one_agent_within_its_own_state(build):
    learner, batch = started(build, Workshop, "ca2c", params=LARGE | {"horizon": 3}, **RAW)
    scramble(learner.team_modules[1])
    rows = batch.by_action()
    _, seen, _, logs, *_ = learner.prepare(1, rows)
    ours = learner.advantages(1, rows, seen, logs, np.zeros(rows.actions(1).shape))
    cells, expected = np.nonzero(batch.counts[1][:20]), []
    for step, own, played in zip(*cells):
        one = batch[[step, step]]
        one.counts[1][:, own, played] -= 1
        one.counts[1][[0, 1], own, [0, 1]] += 1
        q = learner.values(1, learner.critic_input(1, one))[:, 0]
        policy = learner.team_modules[1].network().strategies(batch.obs[1][step])[own]
        expected.append(q[played] - policy @ q)
    ours = ours.reshape(batch.counts[1].shape)[cells]
    assert ours / ours.std() == pytest.approx(expected / np.std(expected), abs=2e-3)


@pytest.mark.parametrize("algo", PER_AGENT)
def test_the_limit_on_agents_is_for_outside_envs_alone(algo, build):
    algorithm = build("botnet_defense", algo, params={"team_sizes": (20_000, 20_000)})
    assert np.isfinite(algorithm.train()["equilibrium"]["regret"])
    outside = replace(algorithm.config.env_info.spec, by_counts=False)
    assert "20,000 agents" in ALGORITHMS[algo].unsupported(outside)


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
