import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# Tests talk to loopback only, whatever cluster the developer's shell points at.
os.environ.pop("RAY_ADDRESS", None)
settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk all of torch and Ray.


@pytest.fixture(scope="session")
def local_ray():
    from rllib_delac import start_ray

    start_ray(num_cpus=4)


@pytest.fixture
def build(local_ray):
    """Builds algorithms as `train` does, and stops them after the test."""
    from tests.inside import config_for

    built = []

    def make(*arguments, **settings):
        built.append(config_for(*arguments, **settings).build_algo())
        return built[-1]

    yield make
    for algorithm in built:
        algorithm.stop()
