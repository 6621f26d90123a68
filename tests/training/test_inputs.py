"""Normalisation, images and the replay budget."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from rllib_delac import SetupError, train
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.inputs import ImageEncoder, Normaliser
from team_symmetric_envs.envs.outside.observations import spans_of, spec_of, width_of
from team_symmetric_envs.policies.inputs import encode_images, normalise
from tests import changing_envs as changing
from tests.processes import python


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


def test_a_policy_for_pictures_runs_without_torch(tmp_path, local_ray):
    policy = train(changing.Lamp, steps=256, out=tmp_path).policy
    assert policy.networks[0].layers[:2] == ["Normaliser", "ImageEncoder"]
    code = """
import sys
import numpy as np
import team_symmetric_envs as tse
print(tse.load_policy(sys.argv[1])(np.full((20, 12, 3), 121), "crew_0")[0])
assert "torch" not in sys.modules
"""
    expected = policy(np.full((20, 12, 3), 121), "crew_0")[0]
    assert float(python(code, tmp_path).stdout) == pytest.approx(expected)


def test_replay_keeps_to_its_budget_in_bytes(build):
    batch, buffer = build(changing.Lamp, "iql")._sample(), ReplayBuffer(Transitions, 10**6, 2**20)
    for _ in range(3):
        buffer.add(batch)
    assert 2**20 - batch[:1].nbytes < buffer.oldest_first().nbytes <= 2**20
    with pytest.raises(SetupError, match="replay_bytes"):
        ReplayBuffer(Transitions, 10, 1000).add(batch)


def test_a_batch_past_the_size_limit_is_refused():
    with pytest.raises(SetupError, match="size limit"):
        train(changing.Lamp, settings={"train_batch_size": 2**20})
