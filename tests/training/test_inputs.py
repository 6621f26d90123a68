"""Images, and the size limit of a batch."""

import numpy as np
import pytest

from rllib_delac import SetupError, train
from tests import changing_envs as changing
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


def test_a_batch_past_the_size_limit_is_refused():
    with pytest.raises(SetupError, match="size limit"):
        train(changing.Lamp, settings={"train_batch_size": 2**20})
