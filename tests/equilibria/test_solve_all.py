import numpy as np
import pytest
from numpy.polynomial import Polynomial

import team_symmetric_envs as tse
from tests import brute_force
from tests.samples import EDGE_CASES, edge_game, payoff_shape


def points(equilibria):
    return np.array([np.concatenate(found.strategies) for found in equilibria])


@pytest.mark.parametrize("name", EDGE_CASES)
def test_edge_games(name):
    case, listed = EDGE_CASES[name], tse.solve_all(edge_game(name))
    assert listed.continuum == (name in ("all_zero", "tied_cycle", "continuum"))
    if case["complete"]:
        assert listed.exhaustive
        assert len(listed) == len(case["equilibria"])
    if name != "tied_cycle":  # Its listed point lies inside a continuum, not at a corner.
        for known in case["equilibria"]:
            assert np.abs(points(listed) - np.concatenate(known)).max(axis=1).min() < 1e-7


@pytest.mark.parametrize("seed", range(20))
def test_one_team_matches_the_roots_of_its_polynomial(seed):
    payoffs = np.random.default_rng(seed).normal(size=(1, 10))
    game, grid = tse.TeamGame((9,), (2,), payoffs), np.linspace(0, 1, 30)
    gains = [np.diff(tse.deviation_payoffs(game, [[1 - p, p]])[0])[0] for p in grid]
    roots = [
        r.real for r in Polynomial.fit(grid, gains, 8).roots() if r.imag == 0 and 0 < r.real < 1
    ]
    expected = sorted(roots + [0] * int(gains[0] < 0) + [1] * int(gains[-1] > 0))
    assert points(tse.solve_all(game))[:, 1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("sizes", "actions", "exhaustive"),
    [
        ((1, 1), (4, 5), True),
        ((3, 4), (2, 2), True),
        ((2, 1, 2), (2, 2, 2), True),
        ((2, 2), (3, 2), False),
    ],
)
def test_generic_games_have_an_odd_number_of_equilibria(sizes, actions, exhaustive):
    for seed in range(12):
        payoffs = np.random.default_rng(seed).normal(size=payoff_shape(sizes, actions))
        game = tse.TeamGame(sizes, actions, payoffs)
        listed = tse.solve_all(game)
        assert (len(listed) % 2, listed.exhaustive, listed.continuum) == (1, exhaustive, False)
        assert max(brute_force.regret(game, e.strategies).max() for e in listed) < 1e-8


def test_a_continuum_in_a_team_game_is_flagged():
    payoffs = np.stack([edge_game("mixed_off_centre").payoffs[0], np.zeros((3, 3))])
    listed = tse.solve_all(tse.TeamGame((2, 2), (2, 2), payoffs))
    assert listed.continuum
    assert not listed.exhaustive


def test_refusals():
    with pytest.raises(tse.GameError, match="too large to list"):
        tse.solve_all(tse.random_general_sum((1, 1), 30))
    with pytest.raises(tse.GameError, match="one-shot"):
        tse.solve_all(tse.random_stochastic())
