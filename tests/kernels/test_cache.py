"""The cache of compiled code may fail, and that only costs time."""

import os

from tests.processes import python

CODE = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))  # It stands for a full disk.
from team_symmetric_envs.equilibria.sampled.draws import binomial_quantile
print(binomial_quantile(10, 0.5, 0.5, 0.0))
"""


def test_a_full_disk_under_the_cache_is_named_and_the_answer_still_comes(tmp_path):
    done = python(CODE, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert float(done.stdout) == 5 and "NUMBA_CACHE_DIR" in done.stderr
