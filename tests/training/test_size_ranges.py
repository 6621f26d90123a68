"""Training over a range of team sizes, and from a policy of another size."""

from functools import partial

import numpy as np
import pytest
from mpe2 import simple_spread_v4

import team_symmetric_envs as tse
from rllib_delac import SetupError, evaluate, train
from tests.inside import config_for, delac, sampled
from tests.remembering_envs import HASTY, Cue, returns
from tests.small_envs import Sign

pytestmark = pytest.mark.usefixtures("local_ray")
QUICK = {"estimate_budget": 0, "scoring_steps": 8}
BY_SIZE = {"team_size_range": (2, 4), "size_parameter": "size"}


def crew(size=2):
    return Cue(lag=1, shared=True, possible_agents=[f"crew_{k}" for k in range(size)])


@pytest.mark.parametrize("name", ["botnet_defense", "constrained_rps"])
def test_games_take_sizes_from_the_range_and_the_env_is_scored_at_its_top(name, build):
    algorithm = build(
        name, team_size_range=(20, 200), train_batch_size=64, num_envs_per_env_runner=16
    )
    batch = sampled(algorithm)
    sizes = [own.sum(axis=(1, 2)) for own in batch.counts]
    assert set(sizes[0]) == {20, 28, 39, 54, 75, 104, 144, 200} and (sizes[0] == sizes[1]).all()
    assert (batch.new_agents[0].sum(axis=1) == sizes[0] * ~batch.terminated).all()
    assert algorithm.config.env_config["team_sizes"] == (200, 200)


@pytest.mark.parametrize(
    ("name", "algo"),
    [
        *(("botnet_defense", algo) for algo in ("delac", "nashq", "qmix", "ca2c")),
        *((name, "delac") for name in ("random_stochastic", "constrained_rps", "commute")),
    ],
)
def test_a_run_over_sizes_resumes_to_the_same_policy(name, algo, tmp_path):
    settings = QUICK | {"team_size_range": (2, 3), "schedule_steps": 64, "train_batch_size": 32}
    settings |= {"min_sample_timesteps_per_iteration": 32, "num_envs_per_env_runner": 4}
    options = {"rewards": "own"} if name == "commute" else {}
    run = partial(train, name, algo, settings=settings, **options)
    run(32, out=tmp_path)
    for a, b in zip(run(64, out=tmp_path, resume=True).strategies, run(64).strategies):
        assert np.array_equal(a, b)


def test_an_outside_envs_smaller_teams_are_filled_with_absent_agents(build):
    algorithm = build(crew, steps=2048, **HASTY | BY_SIZE)
    batch = sampled(algorithm)
    present = batch.present(0)
    assert set(present.sum(axis=1)) == {2, 3, 4} and not batch.obs[0][~present][:, :3].any()
    assert batch.rewards[0][present] == pytest.approx(
        batch.team_rewards.repeat(present.sum(axis=1))
    )
    for _ in range(2):
        algorithm.train()
    assert returns(crew(9), algorithm.export_policy(), 20) > 0.9


@pytest.mark.parametrize(
    ("source", "params", "settings", "reason"),
    [
        (simple_spread_v4.parallel_env, {}, {"size_parameter": "N"}, r"\(24,\).*\(18,\)"),
        (crew, {"size": 3}, {}, "the largest size"),
        (Sign, {}, {}, "changes no team's size"),
        (crew, {}, {"team_size_range": (4, 2)}, "from low to high"),
        ("botnet_defense", {}, {"size_parameter": "team_sizes", "critic": "table"}, "one size"),
    ],
)
def test_a_range_that_cannot_work_is_refused(source, params, settings, reason):
    with pytest.raises(SetupError, match=reason):
        config_for(source, params=params, **BY_SIZE | settings).bound()


@pytest.mark.parametrize("algo", ["delac", "mappo", "qmix"])
def test_a_run_starts_from_a_recurrent_policy_of_another_size(algo):
    settings = QUICK | {"recurrent": True, "train_batch_size": 32, "num_epochs": 1}
    first = train(crew, algo, 64, settings=settings).policy
    still = settings | {"lr": 0} | ({} if algo == "qmix" else {"critic_lr": 0})
    second = train(partial(crew, 5), algo, 32, 1, settings=still, initial_policy=first).policy
    for a, b in (pair := (first.networks[0], second.networks[0])), [x.memory for x in pair]:
        for name, array in a.arrays.items():  # Normalisers go on tracking.
            assert b.arrays[name] == pytest.approx(array, abs=0.05 * ("Normaliser" in name))
    with pytest.raises(SetupError, match="initial_policy clashes with this run's actor"):
        train(crew, algo, 32, settings=settings | {"hidden_layers": [5]}, initial_policy=first)


def test_the_command_starts_from_a_run_and_scores_that_start(tmp_path):
    starts = {"initial_strategies": [[0.9, 0.1], [0.2, 0.8]]}
    policy = train("random_general_sum", "ia2c", 256, settings=starts, out=tmp_path / "a").policy
    arguments = ["--steps=256", "--algo=ia2c", "--param=team_sizes=6,5", f"--out={tmp_path / 'b'}"]
    assert (
        delac(["train", "random_general_sum", *arguments, f"--initial-policy={tmp_path / 'a'}"])
        == 0
    )
    true = tse.policy_regret(tse.parallel_env("random_general_sum", team_sizes=(6, 5)), policy)
    assert evaluate(tmp_path / "b").history[0]["regret"] == pytest.approx(true.max(), rel=1e-5)
    with pytest.raises(SetupError, match="no actor network"):
        train("random_general_sum", "nashq", 256, initial_policy=policy)
