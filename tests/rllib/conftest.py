import warnings

import pytest


@pytest.fixture
def built(local_ray):
    """Builds seeded algorithms with short iterations, and stops them after the test."""
    algorithms = []

    def make(config):
        if config.min_sample_timesteps_per_iteration == 1024:
            config.reporting(min_sample_timesteps_per_iteration=256)
        algorithms.append(config.debugging(seed=1).build_algo())
        return algorithms[-1]

    yield make
    for algorithm in algorithms:
        algorithm.stop()


@pytest.fixture(autouse=True)
def _nothing_is_ignored_unless_expected():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has no effect")
        yield
