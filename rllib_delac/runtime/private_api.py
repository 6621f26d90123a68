"""The calls into Ray's and RLlib's private API. Check this file when Ray's version changes."""

from __future__ import annotations

import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

import psutil
import ray
import torch
from ray import tune
from ray._private import ray_constants, services, state, worker
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]
from ray.rllib.core.learner import learner_group
from ray.rllib.utils import checkpoints
from ray.train.backend import BackendConfig
from ray.tune.registry import ENV_CREATOR, _global_registry

_MAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER


def use_loopback_address(wanted: bool = True) -> None:
    """Ray reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER on import, which may have happened already."""
    ray_constants.ENABLE_RAY_CLUSTER = _MAY_CLUSTER and not wanted


def forget_token() -> None:
    AuthenticationTokenLoader.instance().reset_cache()


def has_live_actors() -> bool:
    return any(actor["State"] != "DEAD" for actor in state.actors().values())


def raylet_children() -> list[int]:
    """The process ids of the agents and first workers of the Ray that this process started."""
    (raylet,) = worker._global_node.all_processes[ray_constants.PROCESS_TYPE_RAYLET]
    return [child.pid for child in psutil.Process(raylet.process.pid).children()]


def ping_command(address: str) -> list[str]:
    """A command that prints the addresses of a cluster's nodes, and fails if no head answers."""
    code = (
        "import sys; from ray._raylet import GcsClient; "
        "nodes = GcsClient(address=sys.argv[1]).get_all_node_info().values(); "
        "print(*(node.node_manager_address for node in nodes))"
    )
    return [sys.executable, "-P", "-c", code, address]


def registered_env(name: str) -> Callable[[Any], Any] | None:
    """The creator that a user gave to `ray.tune.register_env`."""
    known = _global_registry.contains(ENV_CREATOR, name)
    return _global_registry.get(ENV_CREATOR, name) if known else None


def local_learner(algorithm: Any) -> Any:
    """The Learner in this process, or None if it is remote."""
    return algorithm.learner_group._learner


def restart_episodes(runner: Any) -> None:
    runner._needs_initial_reset = True


@contextmanager
def episodes_as_lists(runner: Any) -> Iterator[None]:
    """Making arrays of short episodes takes half of the time that RLlib's runner samples for."""
    runner.episodes_to_numpy = False
    try:
        yield
    finally:
        runner.episodes_to_numpy = runner.config.episodes_to_numpy


def replace_dead_runners(algorithm: Any) -> None:
    group = algorithm.env_runner_group
    if restored := algorithm.restore_env_runners(group):
        algorithm._make_on_env_runners_recreated_callbacks(
            config=algorithm.config, env_runner_group=group, restored_env_runner_indices=restored
        )


def around_api_server(wrapper: Callable[[Any], Any]) -> AbstractContextManager[None]:
    """Start a head's API server, the one process that reads usage settings, inside `wrapper`."""
    return _replaced(services, "start_api_server", wrapper(services.start_api_server))


def without_process_group() -> AbstractContextManager[None]:
    """A lone remote Learner needs no torch process group, whose store listens on the network."""
    return _replaced(learner_group, "_get_backend_config", lambda learner_class: BackendConfig())


def pickling_with(dump: Callable[[Any, Any], None]) -> AbstractContextManager[None]:
    """RLlib writes checkpoints' pickles with this function."""
    return _replaced(checkpoints, "pickle", SimpleNamespace(dump=dump, load=pickle.load))


def quick_seeding() -> Any:
    """RLlib's call to make torch repeatable also imports its compiler, which takes seconds."""
    return _replaced(torch, "use_deterministic_algorithms", _make_repeatable)


def unpickled_config(config: Any) -> AbstractContextManager[None]:
    """RLlib pickles the config for remote runners even if there are none. An env may not pickle."""
    put, local = ray.put, not (config.num_env_runners or config.evaluation_num_env_runners)

    def put_others(value: Any, **options: Any) -> Any:
        return value if local and isinstance(value, type(config)) else put(value, **options)

    return _replaced(ray, "put", put_others)


def _make_repeatable(wanted: bool) -> None:
    torch.set_deterministic_debug_mode("error" if wanted else "default")


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


class TemporaryLogdir:
    """Outside Tune, an Algorithm would leave an empty folder in ~/ray_results on every build."""

    _storage: Any

    def __init__(self, **kwargs: Any) -> None:
        older_ray = not hasattr(tune.Trainable, "_setup_logdir")
        if older_ray and not kwargs.get("logger_creator"):
            kwargs["logger_creator"] = lambda config: tune.logger.NoopLogger(config, self._folder())
        super().__init__(**kwargs)

    def _setup_logdir(self) -> None:
        if self._storage:
            super()._setup_logdir()  # type: ignore[misc]
        else:
            self._logdir = self._folder()

    def _folder(self) -> str:
        folder = tempfile.mkdtemp(prefix="delac-log-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder
