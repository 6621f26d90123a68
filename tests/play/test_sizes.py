"""A trained policy at team sizes that it never met."""

import json
from functools import partial

import numpy as np
import pytest
from mpe2 import simple_spread_v4

import team_symmetric_envs as tse
from rllib_delac import SetupError, cross_play, evaluate, exploit, train
from tests.inside import delac
from tests.small_envs import Small

pytestmark = pytest.mark.usefixtures("local_ray")
STARTS = [[0.9, 0.1], [0.2, 0.8]]
FIXED = {"initial_strategies": STARTS, "lr": 0, "estimate_budget": 0, "scoring_steps": 8}


class Crowd(Small):
    """The first half are one team, and the rest another. All are paid the share who play 1."""

    def __init__(self, size=2):
        super().__init__(possible_agents=[f"agent_{k}" for k in range(2 * size)])
        self.teams = {"left": self.possible_agents[:size], "right": self.possible_agents[size:]}

    def see(self):
        return [0] * len(self.possible_agents)

    def pay(self, actions):
        return float(np.mean(actions))


@pytest.fixture(scope="module")
def small_run(local_ray, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sizes")
    return folder, train("random_general_sum", "ia2c", 256, settings=FIXED, out=folder).policy


@pytest.mark.parametrize("sizes", [(1, 1), (7, 3)])
def test_it_acts_is_scored_and_is_answered_at_another_size(sizes, small_run):
    (folder, policy), game = small_run, tse.random_general_sum(sizes)
    env, true = tse.parallel_env(game), tse.regret(game, STARTS)
    assert len(env.step(policy.act(*env.reset()))[1]) == sum(sizes)
    assert tse.policy_regret(env, policy) == pytest.approx(true, abs=1e-5)
    assert evaluate(folder, {"team_sizes": sizes}).regret == pytest.approx(true.max(), abs=1e-5)
    found, table = exploit(game, policy, 4000), cross_play(game, {"small": policy}, 400)
    assert (abs(found.regret - true) <= 2 * found.regret_error + 0.05).all()
    assert (abs(table.returns - tse.values(game, STARTS)) <= 2 * table.errors).all()
    answer = train(game, steps=256, opponents={"team1": policy})
    assert answer.strategies[1] == pytest.approx(STARTS[1])


@pytest.mark.parametrize("name", ["network_slicing", "constrained_rps"])
def test_the_command_scores_a_scenario_at_a_size_with_no_table(name, tmp_path, capsys):
    settings = {"scoring_steps": 8}
    policy = train(name, "ia2c", 256, out=tmp_path, settings=settings).policy
    assert delac(["eval", str(tmp_path), "--param", "team_sizes=300,200", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    true = tse.policy_regret(tse.parallel_env(name, team_sizes=(300, 200)), policy).max()
    assert said["regret"] == pytest.approx(true, rel=0.05) and said["regret_error"] > 0


def test_teams_are_matched_by_name_where_their_agents_names_cannot_tell(tmp_path):
    namesake = type("gmp", (Crowd,), {})  # Its run must not be taken for one on the built-in game.
    policy = train(namesake, "ia2c", 256, settings=FIXED, out=tmp_path).policy
    larger = partial(Crowd, 5)  # Here agent_2 is on the left. In training it was on the right.
    assert cross_play(larger, {"small": policy}, 400).returns == pytest.approx(0.45, abs=0.02)
    assert exploit(larger, policy, 500).responses["right"](0, "agent_2") == pytest.approx(STARTS[0])
    with pytest.raises(tse.GameError, match=r"'agent_4': teams 'left' and 'right' all have such"):
        policy.act(*larger().reset())
    with pytest.raises(SetupError, match=r"which of its teams plays 'agent'.*'left' and 'right'"):
        cross_play(
            lambda: tse.with_teams(Crowd(), {"agent": Crowd().possible_agents}), {"": policy}
        )
    with pytest.raises(SetupError, match="delac exploit SOURCE DIR"):
        evaluate(tmp_path, {"omega": 0.25})


def test_a_namesake_of_a_built_in_env_that_ignores_its_seed_is_not_taken_for_it(tmp_path):
    namesake = type("gmp", (Crowd,), {"pay": lambda *_: np.random.default_rng().random()})
    train(namesake, "ia2c", 8, settings=FIXED, out=tmp_path)
    with pytest.raises(SetupError, match="delac exploit SOURCE DIR"):
        evaluate(tmp_path, {"omega": 0.25})


def test_a_stranger_and_a_size_with_other_observations_are_refused(small_run):
    with pytest.raises(tse.GameError, match=r"agent 'team2_0'.* 'team0_', 'team1_'"):
        small_run[1](np.ones(1), "team2_0")
    options = {"rewards": "mean", "settings": {"estimate_budget": 0, "scoring_steps": 8}}
    policy = train(simple_spread_v4.parallel_env, "ia2c", 32, **options).policy
    with pytest.raises(SetupError, match=r"\(18,\).*\(24,\)"):
        exploit(simple_spread_v4.parallel_env, policy, env_config={"N": 4})
    with pytest.raises(tse.GameError, match="24 numbers, not 18"):
        policy.act(*simple_spread_v4.parallel_env(N=4).reset(seed=0))
