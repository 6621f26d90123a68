import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pettingzoo
import pytest
from pettingzoo import test as official
from pettingzoo.test.state_test import state_test

import team_symmetric_envs as tse
from tests.processes import python
from tests.samples import DATA, HAS_REGISTRY, two_step_game

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", tse.list_envs())
def test_pettingzoos_own_tests(name):
    aec, parallel = partial(tse.env, name), partial(tse.parallel_env, name)
    official.api_test(aec(), num_cycles=50)
    official.parallel_api_test(parallel(), num_cycles=50)
    official.seed_test(aec, num_cycles=20)
    official.parallel_seed_test(parallel, num_cycles=20)
    state_test(aec(), parallel())
    official.render_test(aec)
    if isinstance(
        parallel().game, tse.StochasticTeamGame
    ):  # A one-shot game ends before any limit.
        official.max_cycles_test(SimpleNamespace(env=aec, parallel_env=parallel))
    if HAS_REGISTRY:
        assert pettingzoo.make("parallel", f"team_symmetric/{name}-v0").game == aec().game
        assert pettingzoo.make("aec", f"team_symmetric/{name}").teams == parallel().teams


def test_the_base_package_loads_neither_torch_nor_ray():
    code = "import sys, team_symmetric_envs.cli.main; print({'torch', 'ray'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_a_step_pays_the_cell_and_takes_numpy_actions():
    env = tse.parallel_env(DATA / "gmp.csv")
    env.reset()
    actions = {"red_0": np.int32(0), "red_1": np.array(0), "blue_0": 1, "blue_1": 0}
    _, rewards, terminations, truncations, _ = env.step(actions)
    assert rewards == {"red_0": 0.5, "red_1": 0.5, "blue_0": -0.5, "blue_1": -0.5}
    assert all(terminations.values()) and not any(truncations.values())
    assert env.state() in env.state_space


@pytest.mark.parametrize(
    ("limit", "ends"), [(1, (False, True)), (2, (True, False)), (9, (True, False))]
)
def test_only_the_games_own_end_terminates(limit, ends):
    env = tse.parallel_env(two_step_game(), max_cycles=limit)
    env.reset(seed=0)
    while env.agents:
        _, _, terminations, truncations, _ = env.step(dict.fromkeys(env.agents, 0))
    assert (terminations["team0_0"], truncations["team0_0"]) == ends


@pytest.mark.parametrize("name", tse.list_envs())
def test_envs_pickle_in_mid_episode(name):
    env = tse.parallel_env(name, reward_noise=1.0)
    env.reset(seed=1)
    twin, actions = pickle.loads(pickle.dumps(env)), dict.fromkeys(env.agents, 1)
    assert twin.step(actions)[1] == env.step(actions)[1]
    assert pickle.loads(pickle.dumps(tse.env(name))).teams == env.teams


@pytest.mark.parametrize(
    ("source", "params", "cause"),
    [
        ("gnp", {}, "Did you mean 'gmp'.*prefill_decode"),
        ("team_symmetric/gmp-v7", {}, "Unknown env"),
        ("gmp", {"omgea": 1}, "Did you mean 'omega'"),
        ("gmp", {"omega": 2}, "omega must be .* from 0 to 1"),
        ("gmp", {"max_cycles": 0}, "max_cycles"),
        ("gmp", {"render_mode": "video"}, "rgb_array"),
        ("smart_grid", {"team_sizes": (2, 2)}, "households, storage, solar"),
        ("smart_grid", {"efficiency": float("nan")}, "efficiency"),
        ("botnet_defense", {"team_sizes": (10**9, 1)}, "size limit"),
        ("missing.csv", {}, "missing.csv: Cannot read"),
    ],
)
def test_bad_sources_and_parameters(source, params, cause):
    with pytest.raises(tse.GameError, match=cause):
        tse.parallel_env(source, **params)


def test_bad_steps_name_the_cause_and_change_nothing():
    env = tse.parallel_env("gmp")
    env.reset()
    good = dict.fromkeys(env.agents, 0)
    for actions, cause in [
        (good | {"red_1": 2}, "Illegal action 2 for red_1"),
        (good | {"red_1": -1}, "Illegal action -1"),
        (good | {"red_1": 0.5}, "Illegal action 0.5"),
        ({"red_0": 0}, "red_1 is missing"),
        (good | {"green_0": 0}, "green_0"),
    ]:
        with pytest.raises(tse.GameError, match=cause):
            env.step(actions)
    assert env.step(good)[1]["red_0"] == 1
    with pytest.raises(tse.GameError, match="has ended"):
        env.step(good)
