import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from tests import brute_force
from tests.samples import edge_game, random_profile, small_games

seeds = st.integers(0, 2**32).map(np.random.default_rng)


@given(small_games(), seeds)
def test_one_shot_measures_match_the_sum_over_joint_actions(game, rng):
    x = random_profile(game, rng)
    expected = brute_force.deviation_payoffs(game, x)
    for ours, theirs in zip(tse.deviation_payoffs(game, x), expected, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-12)
    assert tse.regret(game, x) == pytest.approx(brute_force.regret(game, x), abs=1e-12)
    assert tse.values(game, x) == pytest.approx([u @ p for u, p in zip(expected, x)], abs=1e-12)
    assert (tse.regret(game, x) >= 0).all()
    assert (tse.joint_regret(game, x) >= tse.regret(game, x) - 1e-12).all()


@given(st.sampled_from([(2, 2), (1, 2), (1, 1, 2)]), st.integers(1, 4), st.integers(0, 999), seeds)
def test_stochastic_regret_matches_trying_every_policy(sizes, states, seed, rng):
    game = tse.random_stochastic(sizes, 2, seed, states, discount=rng.choice([0, 0.5, 0.99]))
    x = random_profile(game, rng)
    regrets, values = brute_force.stochastic_regret(game, x)
    assert tse.regret(game, x) == pytest.approx(regrets, abs=1e-8)
    assert tse.values(game, x) == pytest.approx(values)


def test_a_team_can_gain_together_at_an_equilibrium():
    # At GMP's equilibrium, red's HH pays (1 + 2 * 0.5 - 1) / 4, and blue's HT as much.
    assert tse.joint_regret(tse.gmp(), [[0.5, 0.5]] * 2) == pytest.approx([0.25, 0.25])


@given(small_games(), seeds)
def test_feasibility_holds_exactly_at_equilibria(game, rng):
    x = random_profile(game, rng)
    point = tse.feasibility(game, x)
    for u, slack, best in zip(
        brute_force.deviation_payoffs(game, x), point.slacks, point.best_payoffs
    ):
        assert u + slack == pytest.approx(best, abs=1e-12)
        assert slack.min() == 0
    worst = brute_force.regret(game, x).max()
    assert worst / max(game.num_actions) - 1e-12 <= point.residual <= worst + 1e-12
    assert tse.feasibility(game, tse.solve(game).strategies).residual < 1e-8


@pytest.mark.parametrize(
    ("strategies", "cause"),
    [
        ([[0.5, 0.5]], "each of the 2 teams"),
        ([[0.5, 0.6], [1, 0]], "sums to 1.1"),
        ([[1.5, -0.5], [1, 0]], "negative"),
        ([[1, 0], [np.nan, 1]], "NaN"),
        ([[1, 0, 0], [1, 0]], r"shape \(2,\)"),
    ],
)
def test_malformed_strategies_name_the_cause(strategies, cause):
    with pytest.raises(tse.GameError, match=cause):
        tse.regret(edge_game("gmp"), strategies)
