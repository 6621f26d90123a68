"""Normalisation, images and the replay budget."""

import numpy as np
import pytest

from rllib_delac import SetupError, train
from tests import changing_envs as changing
from tests.inside import learner_of, sampled
from tests.processes import python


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
    algorithm = build(changing.Lamp, "iql", replay_bytes=2**20, train_batch_size=64)
    batch, buffer = sampled(algorithm), learner_of(algorithm).replay
    for _ in range(5):
        buffer.add(batch)
    assert 2**20 - batch[:1].nbytes < buffer.oldest_first().nbytes <= 2**20
    with pytest.raises(SetupError, match="replay_bytes"):
        train(changing.Lamp, "iql", 64, settings={"replay_bytes": 1000, "train_batch_size": 64})


def test_a_batch_past_the_size_limit_is_refused():
    with pytest.raises(SetupError, match="size limit"):
        train(changing.Lamp, settings={"train_batch_size": 2**20})
