"""Actions with axes, Gaussian densities, shrunk frames and draws among many actions."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from rllib_delac.algorithms.policy_gradient.gaussian import log_densities
from rllib_delac.data.transitions import draw_counts
from rllib_delac.evaluation.responders.regression import Ridge
from team_symmetric_envs.envs.actions import Axes
from team_symmetric_envs.envs.outside.frames import shrink, shrunk
from team_symmetric_envs.envs.outside.observations import spec_of

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(2, 9))
def test_counts_carry_any_point_of_a_box(seed, bins):
    low = np.random.default_rng(seed).normal(size=(2, 2))
    box = spaces.Box(low, low + 3, dtype=np.float64, seed=seed)
    axes, point = Axes.of(box).with_bins(bins), box.sample()
    counts = axes.probs_of(point, "it")
    assert (counts.sum(axis=1) == 1).all() and not counts[~axes.masks].any()
    assert axes.values(counts @ np.arange(4 * bins)) == pytest.approx(point, abs=1e-7)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(-3, 3))
def test_every_index_is_another_action_of_a_multi_discrete_space(sizes, start):
    space = spaces.MultiDiscrete(sizes, start=[start] * len(sizes))
    axes = Axes.of(space)
    actions = axes.values(np.array(list(np.ndindex(*sizes))) + axes.starts)
    assert all(map(space.contains, actions))
    assert len(np.unique(actions, axis=0)) == np.prod(sizes)


@given(SEEDS)
def test_densities_are_torchs(seed):
    means, logs, actions = np.random.default_rng(seed).normal(size=(3, 4, 2))
    normal = torch.distributions.Normal(torch.tensor(means), torch.tensor(logs).exp())
    expected = normal.log_prob(torch.tensor(actions)).sum(dim=1).numpy()
    assert log_densities(np.hstack([means, logs]), actions) == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "blocks"), [((24, 36, 3), (1, 3)), ((2, 24, 36), (2, 4))])
def test_a_shrunk_frame_has_each_blocks_mean(shape, blocks):
    space = spaces.Box(0, 255, shape, np.uint8, seed=0)
    frame, split = space.sample(), (8, 3, 12, 3, 3) if shape[2] == 3 else (2, 8, 3, 12, 3)
    small = shrink(shrunk(spec_of(space), 100), frame)
    assert small.dtype == np.uint8
    assert small == pytest.approx(frame.reshape(split).mean(axis=blocks), abs=1)


@pytest.mark.parametrize("agents", [1, 2, 3])
def test_drawn_counts_have_a_multinomials_moments(agents):
    probs, sizes = np.float32([0, 0.2, 0, 0.8] + [0] * 70), np.tile([agents, 0], (20_000, 1))
    counts = draw_counts(sizes, np.tile(probs, (*sizes.shape, 1)), np.random.default_rng(0))
    assert (counts.sum(axis=2) == sizes).all() and not counts[..., probs == 0].any()
    assert counts[:, 0].mean(axis=0) == pytest.approx(agents * probs, abs=0.02)
    assert counts[:, 0].var(axis=0) == pytest.approx(agents * probs * (1 - probs), abs=0.02)


def test_many_regressions_that_share_a_gram_matrix_find_their_weights():
    rng = np.random.default_rng(0)
    features, truth = rng.normal(size=(300, 4)), rng.normal(size=(4, 100))
    weights = np.outer(rng.uniform(1, 2, 300), rng.uniform(1, 5, 100))
    ridge = Ridge(truth.shape, memory=0.5)
    ridge.add(features, weights)
    assert ridge.fit(weights * (features @ truth), 1e-6).weights == pytest.approx(truth, abs=1e-3)
