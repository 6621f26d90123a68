"""Regret where agents have their own states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import team_symmetric_envs as tse
from tests.faults import forbid_exact_own_state_regret
from tests.own_state_games import OWN_STATES, RandomPolicy, Workshop, brute_force_regret


def check_against_brute_force(env, seed):
    policy = RandomPolicy(env, seed)
    regret, error = tse.policy_regret_with_error(env, policy)
    expected = [brute_force_regret(env.scenario, policy, team) for team in range(2)]
    assert regret == pytest.approx(expected, abs=1e-6) and not error.any() and regret.max() > 1e-3


@pytest.mark.parametrize(
    ("source", "params"),
    [
        ("constrained_rps", {"team_sizes": (2, 2), "horizon": 3}),
        (Workshop, {"team_sizes": (2, 2)}),
        ("battlefield", {"team_sizes": (1, 1), "horizon": 2}),
    ],
)
def test_exact_regret_matches_a_brute_force_expansion(source, params):
    check_against_brute_force(tse.parallel_env(source, **params), 0)


@settings(max_examples=8)
@given(st.integers(1, 3), st.booleans(), st.floats(0.1, 1), st.integers(0, 99))
def test_it_matches_at_any_sizes_observations_and_discount(players, sees_teams, discount, seed):
    params = {"team_sizes": (players, 1), "sees_teams": sees_teams, "discount": discount}
    check_against_brute_force(tse.parallel_env(Workshop, horizon=3, **params), seed)


def test_an_endless_game_is_the_limit_of_long_ones():
    def policy(observation, agent):
        return [0.3, 0.7] if observation[0] else [0.6, 0.4]

    endless, long = (tse.parallel_env(Workshop, horizon=h, discount=0.5) for h in (None, 40))
    assert tse.policy_regret(endless, policy) == pytest.approx(tse.policy_regret(long, policy))
    assert endless.observation_space("north_0").shape == (2 + 4,)


@pytest.mark.parametrize("players", [1000, 100_000])
def test_the_closed_form_of_constrained_rps_is_an_equilibrium(players):
    env = tse.parallel_env("constrained_rps", team_sizes=(players, players), sees_teams=False)
    # The share that moves from each state in the first two steps, which spreads a team evenly.
    moving = {"blue": [[2 / 3, 0, 0], [0, 1 / 2, 0]], "red": [[0, 1 / 3, 0], [0, 1 / 2, 1]]}

    def closed_form(observation, agent):
        state, time, _ = env.scenario.read(observation, agent)
        prob = moving[agent.partition("_")[0]][time][state] if time < 2 else 0
        return [1 - prob, prob]

    regret, error = tse.policy_regret_with_error(env, closed_form)
    uniform = tse.policy_regret(env, lambda *_: [0.5, 0.5])
    assert (regret < 2 * uniform / players**0.5).all() and (regret <= 1.5 * error).all()
    if players == 1000:
        seen, paid, rng = env.reset(seed=0)[0], 0, np.random.default_rng(0)
        while env.agents:
            actions = {a: int(rng.random() < closed_form(seen[a], a)[1]) for a in env.agents}
            seen, rewards, *_ = env.step(actions)
            paid += rewards["blue_0"]
        assert paid == pytest.approx(-1 / 3, abs=0.03)


def test_blue_has_other_first_moves_in_constrained_rps():
    """Half may move first, if half are then on scissors. Red cannot bring more rock in time."""
    env = tse.parallel_env(
        "constrained_rps", team_sizes=(10**5, 10**5), horizon=2, sees_teams=False
    )
    moving = {"blue": [[1 / 2, 0, 0], [1 / 3, 1, 0]], "red": [[0, 1 / 3, 0], [0, 1 / 2, 1]]}

    def other(observation, agent):
        state, time, _ = env.scenario.read(observation, agent)
        prob = moving[agent.partition("_")[0]][time][state]
        return [1 - prob, prob]

    uniform = tse.policy_regret(env, lambda *_: [0.5, 0.5])
    assert tse.policy_regret(env, other).max() < 0.01 * uniform.max()


@pytest.mark.parametrize("name", OWN_STATES)
def test_intervals_from_other_seeds_overlap(name):
    env = tse.parallel_env(name, team_sizes=(1000, 500), sees_teams=False, horizon=4)
    policy = RandomPolicy(env, 0)
    (first, a), (second, b) = (tse.policy_regret_with_error(env, policy, seed) for seed in (0, 1))
    assert (np.abs(first - second) <= a + b).all() and (a < 0.2 * first).all() and (a > 0).all()


def test_teammates_must_act_alike():
    with pytest.raises(tse.GameError, match="different strategies"):
        tse.policy_regret(tse.parallel_env(Workshop), lambda _, agent: int(agent[-1]))


def test_the_marginal_figure_approaches_the_exact_one(monkeypatch):
    envs = [tse.parallel_env(Workshop, team_sizes=(n, n), horizon=3) for n in (1, 3, 10)]
    exact = [tse.policy_regret(env, RandomPolicy(env, 1))[0] for env in envs]
    forbid_exact_own_state_regret(monkeypatch)
    marginal = [tse.policy_regret(env, RandomPolicy(env, 1))[0] for env in envs]
    gaps = np.abs(np.divide(marginal, exact) - 1).tolist()
    assert gaps == sorted(gaps, reverse=True) and 0 < gaps[-1] < 0.03
