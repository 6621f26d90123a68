"""Every public entry refuses a size past its limit before it allocates anything."""

import json

from tests.processes import python

PROGRAM = """
import json, resource
from dataclasses import dataclass
import numpy as np, psutil
import team_symmetric_envs as tse
from rllib_delac import train

def scenario(levels, actions=2, players=1000):
    @dataclass(kw_only=True)
    class Wide(tse.Scenario):
        teams = {"all": tuple(map(str, range(actions)))}
        def play(self, state, counts):
            return [0], state
    Wide.levels = levels
    return Wide(team_sizes=(players,))

def vast(*shape):
    return np.broadcast_to(0.0, shape)

many, crowd = scenario({"a": 100, "b": 100}, 60), scenario({"a": 2}, 3, 10**9)
stock = {"sampler": "stock"}
def teams(n):
    return {"team_sizes": (n, n)}

cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
said = {}
for call in json.loads(input()):
    try:
        said[call] = f"gave a {type(eval(call)).__name__}"
    except Exception as error:
        said[call] = f"{isinstance(error, tse.GameError)} {error}"
print(json.dumps(said))
"""
CALLS = {
    "tse.count_vectors(100, 10)": "100,000,000",
    "tse.count_vectors(10**9, 10**9)": "100,000,000",
    "tse.count_vectors(0, 10**12)": "100,000,000",
    "tse.TeamGame((10**5,) * 2, (2, 2), vast(2, 10**5 + 1, 10**5 + 1))": "100,000,000",
    "tse.TeamGame((1,), (10**9,), [])": "2,000",
    "tse.StochasticTeamGame([1], [2], vast(99999, 1, 2), vast(99999, 2, 99999), 0)": "100,000,000",
    "tse.random_zero_sum((10**5, 10**5))": "100,000,000",
    "tse.random_general_sum((100, 100), 10)": "100,000,000",
    "tse.random_general_sum((2,) * 1000)": "30 teams",
    "tse.random_stochastic(num_states=10**9)": "100,000,000",
    "tse.solve_batch((2, 2), (2, 2), vast(10**9, 2, 3, 3))": "100,000,000",
    "tse.solve_all(tse.random_general_sum((1, 1), 200))": "20,000",
    "tse.parallel_env('botnet_defense', **teams(10**9))": "1,000,000",
    "tse.env('botnet_defense', **teams(10**9))": "1,000,000",
    "scenario({'a': 10**6, 'b': 10**6})": "10,000",
    "tse.solve(many)": "500,000",
    "tse.solve(crowd)": "1,000,000",
    "tse.solve(scenario({'a': 2}, 2000))": "200",
    "tse.regret(many, [vast(10**4, 60)])": "500,000",
    "tse.regret_with_error(crowd, [vast(2, 3)])": "1,000,000",
    "tse.values(many, [vast(10**4, 60)])": "500,000",
    "tse.joint_regret(many, [vast(10**4, 60)])": "500,000",
    "tse.policy_regret(tse.parallel_env(many), print)": "500,000",
    "tse.save_game(tse.random_zero_sum((40, 40)), 'never.nfg')": "100,000,000",
    "train('botnet_defense', env_config=teams(10**9))": "1,000,000",
    "train('battlefield', 'ca2c', env_config=teams(10_001), settings=stock)": "20,000 agents",
    "train('botnet_defense', 'ffq', env_config=teams(1000))": "size limit",
    "train('botnet_defense', env_config=teams(1000), settings={'critic': 'table'})": "size limit",
    "train(scenario({'a': 1000}), settings={'train_batch_size': 2**20})": "size limit",
    "train('gmp', settings={'train_batch_size': 10**9})": "1048576",
    "train('gmp', settings={'hidden_layers': [10**9]})": "8192",
}


def test_sizes_past_a_limit_are_refused_under_a_memory_cap(tmp_path):
    said = json.loads(python(PROGRAM, input=json.dumps(list(CALLS)), cwd=tmp_path).stdout)
    assert {
        call: said[call]
        for call, limit in CALLS.items()
        if not (said[call].startswith("True") and limit in said[call])
    } == {}
