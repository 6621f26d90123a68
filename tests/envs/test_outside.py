import pickle

import numpy as np
import pytest
from gymnasium import spaces
from mpe2 import simple_tag_v4
from pettingzoo.test import parallel_api_test

import team_symmetric_envs as tse
from tests import changing_envs as changing
from tests import outside_envs as outside


@pytest.mark.parametrize(
    "make", [outside.HandWritten, outside.Contextual, outside.Masked, outside.Noisy]
)
def test_symmetric_envs_pass(make):
    assert tse.check_symmetry(make()).counterexample is None


def test_a_counterexample_can_be_replayed():
    env = outside.Captain()
    report = tse.check_symmetry(env)
    example, paid = report.counterexample, []
    for actions in (example.actions, example.permuted):
        env.reset(seed=example.seed)
        paid.append(env.step(actions)[1])
    assert not report
    assert "changes the rewards" in example.reason
    assert paid[0] != paid[1]


def test_asymmetry_is_found_under_noise():
    class NoisyCaptain(outside.Captain):
        def pay(self, actions):
            noise = self.rng.normal()
            return {agent: reward + noise for agent, reward in super().pay(actions).items()}

    assert not tse.check_symmetry(NoisyCaptain())


def test_unequal_rewards_are_found():
    assert "different rewards" in str(tse.check_symmetry(outside.Selfish()).counterexample)


def test_simple_tag_gets_teams_and_is_not_symmetric():
    env = tse.with_teams(simple_tag_v4.parallel_env())
    assert {name: len(team) for name, team in env.teams.items()} == {"adversary": 3, "agent": 1}
    assert env.game is None
    assert pickle.loads(pickle.dumps(env)).teams == env.teams
    parallel_api_test(env, num_cycles=30)
    assert not tse.check_symmetry(env)


@pytest.mark.parametrize(
    ("teams", "cause"),
    [
        ({"a": ["ann", "bo"], "b": ["cy"]}, "'di' is in no team"),
        ({"a": ["ann", "bo"], "b": ["bo", "cy", "di"]}, "'bo' is in two teams"),
        ({"a": ["ann", "bo", "cy", "di"], "b": []}, "'b' is empty"),
        ({"a": ["ann", "bo", "cy", "di", "ed"]}, "'ed', which is not"),
    ],
)
def test_bad_teams(teams, cause):
    with pytest.raises(tse.GameError, match=cause):
        tse.with_teams(outside.HandWritten(), teams)


def test_policy_regret_scores_any_callable():
    env = tse.parallel_env("random_stochastic")
    found, rng = tse.solve(env.game), np.random.default_rng(0)

    def equilibrium(observation, agent):
        return found.strategies[int(agent[4])][observation.argmax()]

    assert tse.policy_regret(env, equilibrium).max() < 1e-9
    always = tse.regret(env.game, [np.tile([0, 1], (5, 1))] * 2)
    assert tse.policy_regret(env, lambda observation, agent: 1) == pytest.approx(always)
    with pytest.raises(tse.GameError, match="different strategies"):
        tse.policy_regret(env, lambda observation, agent: int(agent[-1]))
    with pytest.raises(tse.GameError, match="samples its actions"):
        tse.policy_regret(env, lambda observation, agent: rng.integers(2))


@pytest.mark.parametrize(
    ("space", "inside", "wrong", "ends"),
    [
        (spaces.Discrete(3, start=71), 73, 74, "[71] to [73]"),
        (spaces.Discrete(3, start=81), 81, 81.5, "[81] to [83]"),
        (spaces.MultiDiscrete([2, 91]), [1, 90], [-1, 90], "[0, 0] to [1, 90]"),
        (spaces.Tuple([spaces.Discrete(92)]), (91,), (92,), "[0] to [91]"),
    ],
)
def test_a_value_outside_its_discrete_space_warns_once(space, inside, wrong, ends, caplog):
    class Shows(changing.Clocked):
        shown = {"crew_0": inside, "crew_1": inside}

        def make_space(self):
            return space

        def observe(self, agent):
            return self.shown[agent]

    env, rng = tse.vector_env(lambda: tse.with_teams(Shows()), 1), np.random.default_rng(0)
    flat = spaces.flatten(space, inside)
    assert (env.reset(np.arange(1), rng).obs[0][0, :, : len(flat)] == flat).all()
    assert not caplog.records
    Shows.shown["crew_1"] = wrong
    for _ in range(2):
        good, bad = env.reset(np.arange(1), rng).obs[0][0].sum(axis=1)
    assert bad == good - 1 and caplog.text.count(ends) == 1
