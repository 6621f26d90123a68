"""Actions with axes, shrunk frames and draws among many actions."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import cross_play
from tests.small_envs import Small


def receiving(space):
    """An env with this action space, and a list that gets its first agent's actions."""
    received = []
    return partial(
        Small, does=space, pay=lambda actions: received.append(actions[0]) or 0
    ), received


@pytest.mark.parametrize("seed", range(5))
def test_any_point_of_a_box_reaches_the_env_as_it_is(seed):
    low = np.random.default_rng(seed).normal(size=(2, 2))
    box = spaces.Box(low, low + 3, dtype=np.float64, seed=seed)
    (make, received), point = receiving(box), box.sample()
    cross_play(make, {"fixed": lambda *_: point}, 2)
    assert received[-1] == pytest.approx(point, abs=1e-7)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(-3, 3))
def test_every_choice_on_the_axes_is_another_action_of_a_multi_discrete_space(sizes, start):
    make, received = receiving(spaces.MultiDiscrete(sizes, start=[start] * len(sizes)))
    env, games, rng = (
        tse.vector_env(lambda: tse.with_teams(make()), 1),
        np.arange(1),
        np.random.default_rng(0),
    )
    for choices in np.ndindex(*sizes):
        counts = np.eye(sum(sizes), dtype=int)[choices + np.cumsum([0, *sizes[:-1]])]
        env.reset(games, rng)
        env.step(games, [np.tile(counts, (1, 2, 1))], rng)
        assert list(received[-1]) == [start + choice for choice in choices]


@pytest.mark.parametrize(("shape", "blocks"), [((240, 270, 3), (1, 3)), ((2, 240, 270), (2, 4))])
def test_a_shrunk_frame_has_each_blocks_mean(shape, blocks):
    space = spaces.Box(0, 255, shape, np.uint8, seed=0)
    frame, split = space.sample(), (80, 3, 90, 3, 3) if shape[2] == 3 else (2, 80, 3, 90, 3)
    env = tse.vector_env(lambda: tse.with_teams(Small(sees=space, see=lambda: [frame] * 2)), 1)
    (seen,) = env.reset(np.arange(1), np.random.default_rng(0)).obs
    wanted = frame.reshape(split).mean(axis=blocks).ravel()
    assert seen.dtype == np.uint8 and np.abs(seen[0, 0, : len(wanted)] - wanted).max() <= 1


@pytest.mark.parametrize("agents", [1, 2, 3])
def test_counts_among_many_actions_have_a_multinomials_moments(agents, drive):
    probs = np.array([0, 0.2, 0, 0.8] + [0] * 70)
    game = tse.TeamGame((agents,), (74,), np.zeros((1, len(tse.count_vectors(agents, 74)))))
    run = drive(game, "ia2c", initial_strategies=[probs.tolist()], train_batch_size=8192)
    counts = run.batch.counts[0][:, 0]
    assert (counts.sum(axis=1) == agents).all()
    assert counts.mean(axis=0) == pytest.approx(agents * probs, abs=0.025)
    assert counts.var(axis=0) == pytest.approx(agents * probs * (1 - probs), abs=0.025)
