from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import chisquare

import team_symmetric_envs as tse
from tests import brute_force
from tests.samples import uniform_regret

SCENARIOS = tse.list_envs()[4:9]


@pytest.mark.parametrize("name", tse.list_envs()[:9])
def test_samples_match_the_exact_model(name):
    env, rng = tse.parallel_env(name, reward_noise=0.5), np.random.default_rng(0)
    game, (_, joints) = env.game, brute_force.joint_actions(env.game)
    one_shot, seen = isinstance(game, tse.TeamGame), env.state_observations
    assert len(np.unique(seen, axis=0)) == len(seen)
    env.reset(seed=0)
    for _ in range(4):
        state, (joint, cell) = int(rng.integers(len(seen))), joints[rng.integers(len(joints))]
        paid, reached = [], np.zeros(len(seen))
        for _ in range(400):
            env.reset(options={"state": state})
            observations, rewards, *_ = env.step(dict(zip(env.agents, joint)))
            paid.append([rewards[team[-1]] for team in env.teams.values()])
            reached += (seen == observations[env.possible_agents[0]]).all(axis=1)
        expected = (game.payoffs if one_shot else game.rewards[state])[:, *cell]
        assert np.mean(paid, axis=0) == pytest.approx(expected, abs=4 * 0.5 / 20)
        assert np.std(paid, axis=0) == pytest.approx(0.5, abs=0.08)
        probs = np.ones(1) if one_shot else game.transitions[state, *cell]
        assert reached[probs == 0].sum() == 0
        if (probs > 0).sum() > 1:
            assert chisquare(reached[probs > 0], 400 * probs[probs > 0]).pvalue > 1e-4


@pytest.mark.parametrize("name", tse.list_envs()[:9])
def test_permuting_teammates_changes_nothing(name):
    first, second, rng = tse.parallel_env(name), tse.parallel_env(name), np.random.default_rng(0)
    first.reset(seed=3), second.reset(seed=3)
    while first.agents:
        actions = {a: rng.integers(first.action_space(a).n) for a in first.agents}
        teams = first.teams.values()
        shuffled = {a: actions[b] for team in teams for a, b in zip(team, rng.permutation(team))}
        assert first.step(actions)[1] == second.step(shuffled)[1]
        assert np.array_equal(first.state(), second.state())
    assert tse.check_symmetry(first, probes=12)


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_scenario_is_worth_learning(name):
    game = tse.parallel_env(name).game
    found = tse.solve(game)
    assert 20 <= game.num_states < 100
    assert all(np.ptp(x, axis=0).max() > 0.5 for x in found.strategies)
    assert any((x.max(axis=1) < 0.9).any() for x in found.strategies)

    def constant_regret(logits):
        teams = np.split(logits, np.cumsum(game.num_actions)[:-1])
        return tse.regret(game, [np.tile(softmax(z), (game.num_states, 1)) for z in teams]).max()

    start = np.log(np.concatenate([x.mean(axis=0) for x in found.strategies]) + 0.01)
    best = minimize(constant_regret, start, method="Nelder-Mead", options={"maxfev": 200})
    assert best.fun > 0.2 * uniform_regret(game)


@pytest.mark.parametrize("name", SCENARIOS)
def test_large_scenarios_run_without_a_table(name):
    env = tse.parallel_env(name, team_sizes=[1000] * len(tse.parallel_env(name).teams))
    env.reset(seed=0)
    assert env.game is None
    assert np.isfinite(list(env.step(dict.fromkeys(env.agents, 1))[1].values())).all()


def test_botnet_defense_is_zero_sum_and_matches_a_worked_step():
    game = tse.parallel_env("botnet_defense").game
    assert not game.rewards.sum(axis=1).any()
    # Every host held, no alert, all attack, all filter: 3 * (1 - 0.4) + 0.5, and alert rises 0.7.
    assert game.rewards[20, 0, -1, -1] == pytest.approx(2.3)
    assert game.transitions[20, -1, -1, 20:22] == pytest.approx([0.3, 0.7])


def test_a_faulty_scenario_is_told_why():
    @dataclass(kw_only=True)
    class Leaky(tse.Scenario):
        teams, levels = {"solo": ("a", "b")}, {"level": 3}

        def play(self, state, counts):
            return [0], {"level": [(0.5, state["level"])]}

    with pytest.raises(tse.GameError, match=r"'level'.*do not sum to 1"):
        _ = tse.parallel_env(Leaky, team_sizes=[2]).game
