import gc
import inspect
import os
import sys
from types import SimpleNamespace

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


def two_frames():
    return [SimpleNamespace(frame=sys._getframe(depth)) for depth in (1, 2)]


def pytest_collection_finish():
    if connectors := sys.modules.get("ray.rllib.connectors.connector_v2"):
        # Each connector reads the whole stack's sources to find its caller, and pytest's is deep.
        connectors.inspect = SimpleNamespace(**vars(inspect) | {"stack": two_frames})
    if inside := sys.modules.get("tests.inside"):
        inside.quicken_pickling()
    gc.freeze()  # Or every full collection would walk all of torch and Ray.
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def blank_figures(request):
    """Every run with a folder draws a curve. Only the tests that look at one pay for that."""
    with pytest.MonkeyPatch.context() as patch:  # Tests undo the shared `monkeypatch`.
        if not request.node.get_closest_marker("draws"):
            patch.setattr("matplotlib.figure.Figure.draw", lambda figure, renderer: None)
            patch.setattr("matplotlib.figure.Figure.get_children", lambda figure: [])
        yield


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


@pytest.fixture
def drive(build):
    """Takes the arguments of `build`, and gives a `Driver` of that algorithm."""
    from tests.driver import Driver

    return lambda *arguments, **settings: Driver(build(*arguments, **settings))
