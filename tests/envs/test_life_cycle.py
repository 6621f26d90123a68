"""Outside envs whose agents come and go, and pooled rewards."""

import numpy as np
import pytest
from mpe2 import simple_spread_v4
from pettingzoo.test import parallel_api_test

import team_symmetric_envs as tse
from tests import changing_envs as changing
from tests import outside_envs as outside


def four_steps(make):
    """The first TimeStep and the next four, in one game where both agents play action 1."""
    env, game, rng = tse.vector_env(make, 1), np.arange(1), np.random.default_rng(0)
    return env.reset(game, rng), [env.step(game, [np.array([[[0, 1]] * 2])], rng) for _ in range(4)]


@pytest.mark.filterwarnings("ignore:No agents present")
@pytest.mark.parametrize("rewards", [None, "mean", "sum"])
@pytest.mark.parametrize("make", [changing.Miner, changing.Reinforced, changing.Sorters])
def test_wrapped_envs_pass_pettingzoos_own_test(make, rewards):
    parallel_api_test(tse.with_teams(make(), rewards=rewards), num_cycles=20)


def test_agents_leave_join_late_and_come_back():
    first, steps = four_steps(lambda: tse.with_teams(changing.Shifts()))
    assert first.agents[0].tolist() == [[1, 0]]
    assert [step.agents[0][0].tolist() for step in steps] == [[0, 1], [1, 1], [1, 0], [0, 0]]
    assert [step.ended[0][0].tolist() for step in steps] == [[1, 0], [0, 0], [0, 1], [1, 0]]
    assert [step.team_rewards.item() for step in steps] == [1, 2, 3, 4]
    assert [step.terminated.item() for step in steps] == [False, False, False, True]


def test_the_truncated_keep_their_last_observation():
    class Truncating(changing.Clocked):
        truncates = True

    last = four_steps(lambda: tse.with_teams(Truncating()))[1][-1]
    assert last.truncated and not last.terminated and not last.ended[0].any()
    assert last.agents[0].all()
    assert last.obs[0][0, :, :5].argmax(axis=1).tolist() == [4, 4]


@pytest.mark.parametrize(("rewards", "paid"), [("sum", [1, 2, 6, 4]), ("mean", [0.5, 1, 3, 2])])
def test_pooled_rewards_count_the_whole_team(rewards, paid):
    env = tse.with_teams(changing.Shifts(), rewards=rewards)
    env.reset()
    for expected in paid:
        assert set(env.step(dict.fromkeys(env.agents, 1))[1].values()) == {expected}


def test_pooling_keeps_teams_apart():
    env = outside.Selfish()
    pooled = tse.with_teams(env, env.teams, rewards="mean")
    pooled.reset()
    paid = pooled.step({"ann": 1, "bo": 0, "cy": 1, "di": 1})[1]
    assert paid == {"ann": 0.5, "bo": 0.5, "cy": 1, "di": 1}
    assert tse.check_symmetry(pooled)
    with pytest.raises(tse.GameError, match="mean"):
        tse.with_teams(env, rewards="average")


def test_an_aec_env_is_converted_where_pettingzoo_can():
    converted = tse.with_teams(simple_spread_v4.env())
    native = simple_spread_v4.parallel_env()
    for env in (converted, native):
        env.reset(seed=3)
    moves = dict(zip(native.agents, (1, 2, 4)))
    assert converted.step(moves)[1] == native.step(moves)[1]
    assert tse.check_symmetry(tse.env("gmp"))
