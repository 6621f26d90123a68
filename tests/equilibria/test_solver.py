import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import team_symmetric_envs as tse
from tests import brute_force
from tests.samples import EDGE_CASES, SHAPES, edge_game, payoff_shape, small_games, two_step_game


def flat(strategies):
    return np.concatenate(strategies, axis=-1)


@pytest.mark.parametrize("name", EDGE_CASES)
def test_edge_games(name):
    game, case = edge_game(name), EDGE_CASES[name]
    found, known = tse.solve(game), [flat(x) for x in case["equilibria"]]
    assert (brute_force.regret(game, found.strategies) <= 1e-9 * game.spread).all()
    if case["complete"]:
        assert np.abs(known - flat(found.strategies)).max(axis=1).min() < 1e-7
    for x in case["equilibria"]:
        assert flat(tse.solve(game, near=x).strategies) == pytest.approx(flat(x), abs=1e-7)


@given(small_games(top=2), st.sampled_from([1e-300, 1e-9, 1, 1e12, 5e307]))
def test_answers_are_certified_at_any_scale(game, scale):
    found = tse.solve(tse.TeamGame(game.team_sizes, game.num_actions, (game.payoffs - 1) * scale))
    assert brute_force.regret(game, found.strategies).max() <= 2e-9
    assert found.regret <= 2e-9 * scale
    assert found.values / scale == pytest.approx(tse.values(game, found.strategies) - 1, abs=1e-9)


@pytest.mark.parametrize("top", [1, 2, 10])
@pytest.mark.parametrize(("sizes", "actions"), SHAPES)
def test_integer_games(sizes, actions, top):
    payoffs = np.random.default_rng(top).integers(0, top + 1, (150, *payoff_shape(sizes, actions)))
    found = tse.solve_batch(sizes, actions, payoffs)
    for table, *strategies in zip(payoffs, *found.strategies):
        game = tse.TeamGame(sizes, actions, table)
        assert (tse.regret(game, strategies) <= 1e-9 * game.spread + 1e-15).all()
    alone = tse.solve(tse.TeamGame(sizes, actions, payoffs[7]))
    assert np.array_equal(flat(alone.strategies), flat(found.strategies)[7])


def test_the_selected_equilibrium_ends_the_logit_path():
    # A stag hunt: hunting pays most, but the path leads to the risk-dominant hare.
    stag = np.array([[4, 0], [3, 3]])
    x = np.array([0.5, 0.5])
    for precision in np.linspace(0, 30, 3000):
        x = softmax(precision * stag @ x)
    found = tse.solve(tse.TeamGame((1, 1), (2, 2), [stag, stag.T]))
    assert found.strategies[0] == pytest.approx(x, abs=1e-9)
    assert found.method == "logit path"


@pytest.mark.parametrize("seed", range(30))
def test_near_returns_to_each_equilibrium(seed):
    game = tse.random_general_sum((3, 3), 2, seed)
    listed = tse.solve_all(game)
    for known in [] if listed.continuum else listed:
        start = [0.99 * x + 0.005 for x in known.strategies]
        found = tse.solve(game, near=start)
        assert np.abs(flat(found.strategies) - flat(start)).max() <= 0.05
    assert len(listed) > 0


@pytest.mark.parametrize(("sizes", "actions"), [((1000, 1000), 2), ((20, 20), 3)])
def test_large_teams(sizes, actions):
    game = tse.random_general_sum(sizes, actions)
    assert tse.regret(game, tse.solve(game).strategies).max() <= 1e-8


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_markov_perfect_equilibria(seed, discount):
    game = tse.random_stochastic((2, 1, 1) if seed % 2 else (2, 2), 2, seed, 4, discount)
    found = tse.solve(game)
    regrets, values = brute_force.stochastic_regret(game, found.strategies)
    assert (regrets <= 1e-9 * game.spread).all()
    assert found.values == pytest.approx(values)
    assert flat(tse.solve(game, near=found).strategies) == pytest.approx(flat(found.strategies))


def test_a_terminating_game_in_closed_form():
    found = tse.solve(two_step_game())
    assert found.values == pytest.approx(np.array([[9, 9], [0, 0], [10, 10], [0, 0]]), abs=1e-9)


def test_linear_payoffs_match_their_table_and_scale_to_a_million_players():
    rng, sizes, actions = np.random.default_rng(0), (2, 3), (3, 2)
    c = [[rng.normal(size=a) for a in actions] for _ in sizes]
    counts = [tse.count_vectors(n, a) for n, a in zip(sizes, actions)]
    table = tse.TeamGame(sizes, actions, [np.add.outer(counts[0] @ a, counts[1] @ b) for a, b in c])
    closed, tabled = tse.solve_linear(sizes, c), tse.solve(table)
    assert flat(closed.strategies) == pytest.approx(flat(tabled.strategies))
    assert closed.values == pytest.approx(tabled.values)
    huge = tse.solve_linear((10**6, 10**6), [[[1, 2], [0, -1]], [[3, 0], [5, 5]]])
    assert huge.values.tolist() == [1.5e6, 5e6]
    assert huge.regret == 0
