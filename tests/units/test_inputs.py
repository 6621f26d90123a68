"""Input layers in NumPy, against torch's."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from rllib_delac.networks.inputs import ImageEncoder, Normaliser
from team_symmetric_envs.envs.outside.observations import spans_of, spec_of, width_of
from team_symmetric_envs.policies.inputs import encode_images, normalise


@given(st.integers(0, 999), st.lists(st.integers(0, 30), min_size=1, max_size=5))
def test_running_statistics_are_those_of_all_rows_so_far(seed, sizes):
    space = spaces.Tuple([spaces.Box(0, 1, (3,)), spaces.Discrete(2)])
    layer, rng = Normaliser(5, spans_of(spec_of(space))), np.random.default_rng(seed)
    parts = [rng.normal(size=(n, 5)) * [1e-3, 50, 0, 1, 1] + [0, 900, 7, 0, 0] for n in [9, *sizes]]
    for part in parts:
        layer.track(part.astype(np.float32))
    rows = np.vstack(parts).astype(np.float32)
    found = normalise(rows, layer.arrays())
    assert found[:, :3].mean(axis=0) == pytest.approx(0, abs=1e-3)
    assert found[:, :3].std(axis=0) == pytest.approx([1, 1, 0], abs=1e-3)
    assert np.array_equal(found[:, 3:], rows[:, 3:])
    assert layer(torch.tensor(rows)).numpy() == pytest.approx(found, abs=1e-5)


@pytest.mark.parametrize("shape", [(13, 13, 5), (3, 20, 31), (84, 60, 3), (17, 16), (5, 5, 1)])
def test_numpy_convolves_as_torch_does(shape):
    picture = spaces.Box(0, 1, shape)
    spec = spec_of(spaces.Dict({"a": picture, "b": spaces.Box(0, 1, (2,)), "c": picture}))
    assert [bool(span.image) for span in spans_of(spec)] == [True, False, True]
    layer = ImageEncoder(width_of(spec), spans_of(spec))
    rows = np.random.default_rng(0).normal(size=(3, width_of(spec))).astype(np.float32)
    expected = layer(torch.tensor(rows)).detach().numpy()
    assert encode_images(rows, layer.arrays()) == pytest.approx(expected, abs=1e-4)
