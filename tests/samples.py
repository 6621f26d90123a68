"""Games that many tests share."""

import json
from pathlib import Path

import numpy as np
import pettingzoo
import pytest
from hypothesis import strategies as st

from team_symmetric_envs import StochasticTeamGame, TeamGame, count_vectors, regret

DATA = Path(__file__).parent / "data"
HAS_REGISTRY = hasattr(pettingzoo, "make")
needs_registry = pytest.mark.skipif(not HAS_REGISTRY, reason="this PettingZoo has no registry")
ROOT = Path(__file__).parent.parent
EDGE_CASES = {case["name"]: case for case in json.loads((DATA / "edge_games.json").read_text())}
SHAPES = [
    ((2, 2), (2, 2)),
    ((1, 1), (4, 4)),
    ((1, 1), (6, 6)),
    ((3, 3), (3, 3)),
    ((5, 5), (2, 2)),
    ((1, 1, 1), (2, 2, 2)),
    ((2, 2, 2), (2, 2, 2)),
    ((1, 2, 3), (3, 2, 2)),
    ((1, 1, 1), (3, 3, 3)),
    ((4,), (3,)),
    ((2, 3), (1, 3)),
    ((1, 1, 1, 1), (2, 2, 2, 2)),
    ((2, 2), (4, 4)),
    ((10, 1), (2, 5)),
]


def edge_game(name):
    case = EDGE_CASES[name]
    return TeamGame(case["team_sizes"], case["num_actions"], case["payoffs"])


def payoff_shape(sizes, actions):
    return (len(sizes), *(len(count_vectors(n, a)) for n, a in zip(sizes, actions)))


def uniform_profile(game):
    states = (game.num_states,) if isinstance(game, StochasticTeamGame) else ()
    return [np.full((*states, actions), 1 / actions) for actions in game.num_actions]


def random_profile(game, rng):
    """Some strategies are pure, since zero probabilities take their own path through the code."""
    profile = [rng.dirichlet(np.ones(x.shape[-1]), x.shape[:-1]) for x in uniform_profile(game)]
    return [np.eye(x.shape[-1])[x.argmax(-1)] if rng.random() < 0.3 else x for x in profile]


def uniform_regret(game):
    return regret(game, uniform_profile(game)).max()


@st.composite
def small_games(draw, top=None):
    """Up to three teams and five players. With `top`, payoffs are integers from 0 to it."""
    sizes = draw(st.lists(st.integers(1, 3), min_size=1, max_size=3).filter(lambda s: sum(s) <= 5))
    actions = [draw(st.integers(1, 3)) for _ in sizes]
    rng, shape = np.random.default_rng(draw(st.integers(0, 2**32))), payoff_shape(sizes, actions)
    return TeamGame(
        sizes, actions, rng.integers(0, top + 1, shape) if top else rng.normal(size=shape)
    )


def dominant_game():
    """The first team's action 1 is dominant, and so is the second's action 2."""
    first, second = count_vectors(2, 2), count_vectors(2, 3)
    payoffs = [2 * first[:, 1, None] - second[:, 0], 2 * second[:, 2] + first[:, 0, None]]
    return TeamGame((2, 2), (2, 3), payoffs)


def two_step_game():
    """In state 0, action 0 pays at once, but action 1 leads to the far richer state 2."""
    patient = count_vectors(2, 2)[:, 1]
    rewards, transitions = np.zeros((4, 2, 3, 3)), np.zeros((4, 3, 3, 4))
    rewards[0] = [np.tile(2 - patient, (3, 1)).T / 2, np.tile(2 - patient, (3, 1)) / 2]
    rewards[2] = 10
    transitions[0, ..., 2] = (patient[:, None] + patient) / 4
    transitions[0, ..., 1] = 1 - transitions[0, ..., 2]
    transitions[1:, ..., 3] = 1
    return StochasticTeamGame((2, 2), (2, 2), rewards, transitions, 0.9, initial=[1, 0, 0, 0])
