"""The exact solver's kernels, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import team_symmetric_envs as tse
from team_symmetric_envs.equilibria.kernels import logit_path, vectors
from team_symmetric_envs.equilibria.kernels.evaluate import evaluate
from team_symmetric_envs.equilibria.kernels.layout import layout
from team_symmetric_envs.equilibria.kernels.search import scaled_problem
from tests.samples import SHAPES


def numpy_advantages(game, flat):
    """Each action's payoff over its block's first, in units of the reward spread."""
    x = np.hsplit(flat.reshape(game.num_states, -1), np.cumsum(game.num_actions)[:-1])
    stage = game.rewards + game.discount * np.moveaxis(
        game.transitions @ tse.values(game, x), -1, 1
    )
    games = [tse.TeamGame(game.team_sizes, game.num_actions, table) for table in stage]
    payoffs = map(np.array, zip(*map(tse.deviation_payoffs, games, zip(*x))))
    spreads = game.spread * (1 - game.discount)
    return np.hstack([(u - u[:, :1]) / spread for u, spread in zip(payoffs, spreads)]).ravel()


@given(st.sampled_from(SHAPES), st.sampled_from([(1, 0.0), (3, 0.9)]), st.integers(0, 999))
def test_payoffs_and_their_jacobian(shape, kind, seed):
    (states, discount), rng = kind, np.random.default_rng(seed)
    game = tse.random_stochastic(*shape, seed, states, discount)
    rewards = game.rewards.reshape(states, game.num_teams, -1)
    moves = game.transitions.reshape(states, -1, states)
    problem, _, _ = scaled_problem(*layout(*shape), rewards, moves, discount)
    x, y = (np.hstack([rng.dirichlet([5] * a, states) for a in shape[1]]).ravel() for _ in "xy")
    payoffs, grads = np.empty(len(x)), np.empty((len(x), len(x)))
    evaluate(problem, x, payoffs, grads)
    first = np.repeat(problem.blocks[:-1], np.diff(problem.blocks))
    assert payoffs - payoffs[first] == pytest.approx(numpy_advantages(game, x), abs=1e-11)
    ahead, behind = (numpy_advantages(game, x + step * (y - x)) for step in (1e-5, -1e-5))
    assert (grads - grads[first]) @ (y - x) == pytest.approx((ahead - behind) / 2e-5, abs=1e-6)


@given(st.integers(1, 8), st.integers(0, 999))
def test_elimination(size, seed):
    system = np.random.default_rng(seed).normal(size=(size, size + 2))
    matrix, sides = system[:, :size].copy(), system[:, size:].copy()
    assert vectors.eliminate(system, size, 0.0) == np.sign(np.linalg.det(matrix))
    assert system[:, size:] == pytest.approx(np.linalg.solve(matrix, sides))
    assert vectors.eliminate(np.ones((2, 4)), 2, 1e-12) == 0


def test_block_operations():
    blocks, z, x, gaps = np.array([0, 2, 5]), np.array([1.0, 3, 0, 2, -1]), np.empty(5), np.empty(5)
    logit_path.softmax(blocks, z, x)
    assert x == pytest.approx(np.concatenate([softmax(z[:2]), softmax(z[2:])]))
    worst = vectors.shortfalls(blocks, x, z, gaps)
    assert gaps.tolist() == [2, 0, 2, 0, 3]
    assert worst == pytest.approx(x[2:] @ gaps[2:])
    assert vectors.shortfalls(blocks, x, z * [np.nan, 1, 1, 1, 1], gaps) == np.inf
