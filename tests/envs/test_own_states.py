"""The envs and the batched step of scenarios with own states."""

from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests.own_state_games import OWN_STATES, RandomPolicy, Workshop


@pytest.mark.parametrize("name", OWN_STATES)
def test_the_batched_step_and_the_env_give_the_same_statistics(name):
    env, rng = tse.parallel_env(name, team_sizes=(4, 3), horizon=5), np.random.default_rng(0)
    rules, policy, singly = env.scenario, RandomPolicy(env, 0), []
    for seed in range(200):
        seen, returns = env.reset(seed=seed)[0], 0
        while env.agents:
            actions = {a: rng.multinomial(1, policy(seen[a], a)).argmax() for a in env.agents}
            seen, rewards, ended, *_ = env.step(actions)
            returns += np.array([rewards[team[-1]] for team in env.teams.values()])
        assert all(ended.values())
        singly.append(np.append(returns, env.state()[5:]))
    states, returns = rules.reset(10_000, rng), 0
    for time in range(5):
        strategies = policy.play(time, states, [x > 0 for x in states])
        counts = [
            rng.multinomial(n, x / x.sum(2, keepdims=True)) for n, x in zip(states, strategies)
        ]
        rewards, states = rules.step(np.full(10_000, time), counts, rng)
        returns += rewards
    batched = np.hstack([returns, *rules.shares(states)])
    allowed = 4 * batched.std(axis=0) / 200**0.5 + 1 / 200
    assert (np.abs(np.mean(singly, axis=0) - batched.mean(axis=0)) <= allowed).all()


def play_through(env, *steps):
    """Each step gives the actions of all agents in order. Returns what the last one led to."""
    env.reset(seed=0)
    for actions in steps:
        seen, rewards, *_ = env.step(dict(zip(env.agents, actions)))
    return seen, rewards


def test_constrained_rps_pays_the_mean_score_after_the_move():
    env = tse.parallel_env("constrained_rps")
    seen, rewards = play_through(env, [0, 1, 1, 0, 0, 1])
    assert (rewards["blue_0"], rewards["red_2"]) == pytest.approx((-1 / 3, 1 / 3))
    state, time, shares = env.scenario.read(seen["red_2"], "red_2")
    assert (state, time) == (2, 1)
    assert np.array(shares) == pytest.approx(np.array([[1, 2, 0], [0, 2, 1]]) / 3)
    assert play_through(env, *[[0] * 6] * 9) and env.agents
    assert play_through(env, *[[0] * 6] * 10) and not env.agents


def test_the_battlefield_pays_for_arrivals_that_survive():
    stay, west, east = 0, 3, 4
    env = tse.parallel_env("battlefield", team_sizes=(1, 1))
    assert play_through(env, [east, stay], [east, stay])[1]["attackers_0"] == 1
    assert play_through(env, [east, stay], [east, stay], [west, stay])[1]["attackers_0"] == 0
    met = play_through(env, [east, west], [east, stay])[1]
    assert met["attackers_0"] == -met["defenders_0"] == pytest.approx(np.exp(-2 * 0.5))


def test_fleets_share_demand_and_chargers():
    rules, counts = tse.parallel_env("delivery_fleets", team_sizes=(2, 2)).scenario, []
    for _ in range(2):
        counts.append(np.zeros((1, 12, 4), int))
        counts[-1][0, 0, 0] = counts[-1][0, 10, 3] = 1  # Deliver in A. Charge in C, when empty.
    rewards, (vans, _) = rules.outcomes(np.array([0]), counts)
    assert rewards[0] == pytest.approx(np.array([1.5, 1]) * 0.5 * 0.9 / 1.9)
    assert rules.outcomes(np.array([3]), counts)[0][0, 1] == pytest.approx(0.5 * 0.1 / 1.1)
    assert vans.of(np.array([10 * 4 + 3]))[0, [2, 10]] == pytest.approx([0.3 / 1.3, 1 / 1.3])


def faulty(rewards=(0, 0), moves=0, **members):
    def play(self, time, counts):
        return rewards, [0, moves() if callable(moves) else moves]

    return dataclass(kw_only=True)(type("Faulty", (Workshop,), {"play": play, **members}))


@pytest.mark.parametrize(
    ("source", "params", "cause"),
    [
        (
            faulty(moves=[(0.5, 0), (0.4, 1)]),
            {},
            r"'south' has probabilities that do not sum to 1: \[0.5",
        ),
        (faulty(moves=[(1.5, 0), (-0.5, 1)]), {}, "negative probability"),
        (faulty(moves=[(np.nan, 0)]), {}, "do not sum to 1"),
        (faulty(moves=[[0, 0], [0, 2]]), {}, "does not exist.*state 'worn' with action 'repair'"),
        (faulty(moves=-1), {}, "does not exist"),
        (faulty(moves=0.5), {}, "does not exist"),
        (faulty(moves=np.zeros(3)), {}, r"broadcast to \(64, 2, 2\), not \(3,\)"),
        (faulty(moves=iter([0, 1]).__next__), {}, "two answers"),
        (faulty(rewards=(0, np.inf)), {}, "paid team 'south' inf at time 0"),
        (faulty(rewards=(0,)), {}, "one entry a team"),
        (faulty(start=lambda _: [[1, 1]] * 2), {}, "start of team 'north'"),
        (faulty(states=lambda _: [range(10**9)] * 2), {}, "size limit is 1,000"),
        (faulty(states=lambda _: ["ab"]), {}, "one list for each of north, south"),
        (Workshop, {"team_sizes": (10**6, 1)}, "team_sizes.*100,?000"),
        (Workshop, {"horizon": 10**9}, "horizon.*200"),
        (Workshop, {"horizon": None}, "discount"),
        (Workshop, {"wear": 2}, "wear"),
        (Workshop, {"sees_teams": "no"}, "sees_teams"),
    ],
)
def test_bad_rules_and_sizes_are_refused_by_name(source, params, cause):
    with pytest.raises(tse.GameError, match=cause):
        tse.parallel_env(source, **params)
