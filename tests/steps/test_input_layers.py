"""Input layers: their statistics, and the NumPy policy against the torch module."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from tests import changing_envs as changing
from tests.inside import learner_of, sampled
from tests.steps.test_learners import scramble


def seeing(space):
    class Sees(changing.Clocked):
        length = 1

        def make_space(self):
            self.seen = space.sample()
            return space

        def observe(self, agent):
            return self.seen

    return Sees


@pytest.fixture
def measuring(build):
    algorithm = build(seeing(spaces.Tuple([spaces.Box(0, 1, (3,)), spaces.Discrete(2)])), "iql")
    learner = learner_of(algorithm)
    return learner, sampled(algorithm), algorithm.learner_group.get_weights()


@given(st.integers(0, 999), st.lists(st.integers(0, 30), min_size=1, max_size=5))
def test_running_statistics_are_those_of_all_rows_so_far(measuring, seed, sizes):
    (learner, batch, weights), rng = measuring, np.random.default_rng(seed)
    learner.module.set_state(weights)
    spread, centre = [1e-3, 50, 0, 1, 1, 1, 1], [0, 900, 7, 0, 0, 0, 0]
    parts = [np.float32(rng.normal(size=(n, 2, 7)) * spread + centre) for n in [9, *sizes]]
    for part in parts:
        learner.track_inputs(replace(batch[: len(part)], obs=[part]))
    rows = np.vstack(parts).reshape(-1, 7)
    found = learner.team_modules[0].policy_layers[0](torch.tensor(rows)).numpy()
    assert found[:, :3].mean(axis=0) == pytest.approx(0, abs=1e-3)
    assert found[:, :3].std(axis=0) == pytest.approx([1, 1, 0], abs=1e-3)
    assert np.array_equal(found[:, 3:], rows[:, 3:])


@pytest.mark.parametrize("shape", [(13, 13, 5), (3, 20, 31), (84, 60, 3), (17, 16), (5, 5, 1)])
def test_numpy_normalises_and_convolves_as_torch_does(shape, build):
    picture = spaces.Box(0, 1, shape)
    env = seeing(spaces.Dict({"a": picture, "b": spaces.Box(0, 1, (2,)), "c": picture}))
    algorithm = build(env, "ippo", train_batch_size=4, hidden_layers=[4], activation="tanh")
    learner, batch = learner_of(algorithm), sampled(algorithm)
    learner.track_inputs(batch)
    scramble(module := learner.team_modules[0])
    (network,), rows = algorithm.export_policy().networks, batch.seen(0)
    assert network.layers[:2] == ["Normaliser", "ImageEncoder"]
    expected = module.scores(learner.tensor(rows)).numpy(force=True)
    assert np.ptp(expected) > 0 and network.outputs(rows) == pytest.approx(expected, abs=1e-4)
