import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from team_symmetric_envs import GameError, StochasticTeamGame, TeamGame
from tests import brute_force
from tests.samples import edge_game, two_step_game

ZEROS = np.zeros((2, 3, 3))


@given(st.integers(0, 6), st.integers(1, 5))
def test_count_vectors_descend_and_index_back(players, actions):
    vectors = tse.count_vectors(players, actions)
    assert list(map(tuple, vectors)) == brute_force.count_list(players, actions)
    if players:
        numbered = TeamGame((players,), (actions,), [np.arange(len(vectors))])
        games, rng = np.arange(len(vectors)), np.random.default_rng(0)
        env = tse.vector_env(lambda: tse.parallel_env(numbered), len(vectors))
        env.reset(games, rng)
        assert env.step(games, [vectors[:, None]], rng).team_rewards[:, 0].tolist() == list(games)


def test_the_papers_games():
    assert np.array_equal(tse.gmp().payoffs, edge_game("gmp").payoffs)
    zero_sum = tse.random_zero_sum((9, 9), game_seed=3)
    assert not zero_sum.payoffs.sum(axis=0).any()
    assert set(zero_sum.payoffs[0].ravel()) == set(range(11))
    assert tse.random_general_sum(game_seed=1) == tse.random_general_sum(game_seed=1)
    assert tse.random_general_sum(game_seed=1) != tse.random_general_sum(game_seed=2)


@pytest.mark.parametrize("clone", [copy.copy, lambda game: pickle.loads(pickle.dumps(game))])
def test_games_are_immutable(clone):
    payoffs = ZEROS.copy()
    game = clone(TeamGame((2, 2), (2, 2), payoffs))
    payoffs[0] = 1
    assert not game.payoffs.any()
    with pytest.raises(ValueError, match="read-only"):
        game.payoffs[0] = 1
    with pytest.raises(AttributeError):
        game.team_sizes = (1, 1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (((2, 2), (2, 2), np.zeros((2, 2, 2))), r"shape \(2, 3, 3\)"),
        (((2, 2), (2, 2), ZEROS + np.nan), r"payoffs\[0, 0, 0\] is NaN"),
        (((2, 2), (2, 2), [[1], [1, 2]]), "rectangular"),
        (((2, 2), (2, 2), ZEROS.astype(str)), "array of numbers"),
        (((2, 0), (2, 2), ZEROS), "team 1 empty"),
        (((2, 2.5), (2, 2), ZEROS), "whole number"),
        (((2, 2), (2,), ZEROS), "one entry per team"),
        (((), (), ZEROS), "at least one team"),
        (((2, 2), (2, 2), ZEROS, ("a", "a")), "repeats a name"),
        (((2, 2), (2, 2), ZEROS, None, None, [[0, 1], [1, 2]]), "each once"),
    ],
)
def test_malformed_games_name_the_cause(arguments, cause):
    with pytest.raises(GameError, match=cause):
        TeamGame(*arguments)


def test_malformed_stochastic_games_name_the_cause():
    game = two_step_game()
    leaky = game.transitions.copy()
    leaky[1, 2, 0] /= 2
    with pytest.raises(GameError, match=r"transitions\[1, 2, 0\] sums to 0.5"):
        StochasticTeamGame((2, 2), (2, 2), game.rewards, leaky, 0.9)
    with pytest.raises(GameError, match="below 1"):
        StochasticTeamGame((2, 2), (2, 2), game.rewards, game.transitions, 1)


def test_play_starts_outside_terminal_states():
    game = two_step_game()
    default = StochasticTeamGame((2, 2), (2, 2), game.rewards, game.transitions, 0.9)
    assert default.terminal.tolist() == [False, False, False, True]
    assert default.initial == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: TeamGame((1000, 1000), (3, 3), None),
        lambda: tse.random_general_sum((10**9, 10**9), 1000),
        lambda: tse.random_stochastic(num_states=10**5),
    ],
)
def test_huge_games_are_refused_before_allocation(make):
    tracemalloc.start()
    with pytest.raises(GameError, match="size limit"):
        make()
    assert tracemalloc.get_traced_memory()[1] < 10**7
    tracemalloc.stop()
