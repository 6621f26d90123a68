"""A recipe for an env that can travel to workers which cannot see the driver's disk."""

from __future__ import annotations

import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ray import cloudpickle
from ray.rllib.env.env_context import EnvContext

from rllib_delac.errors import SetupError
from rllib_delac.runtime import private_api
from team_symmetric_envs import load_game, parallel_env
from team_symmetric_envs.envs.registry import is_game_file, is_scenario_class, short_name

_OURS = ("team_symmetric_envs", "rllib_delac", "__main__")


@dataclass(frozen=True, eq=False)
class EnvSource:
    """What `parallel_env` takes, or a function that makes an outside env. Files are read now."""

    source: Any

    @classmethod
    def of(cls, source: Any) -> EnvSource:
        if isinstance(source, EnvSource):
            return source
        if hasattr(source, "possible_agents") and not isinstance(source, type):
            raise SetupError(
                "Training makes many copies of an env, so pass a function that makes it, "
                "such as `lambda: MyEnv()`, in place of the env itself."
            )
        if is_game_file(source) and not short_name(source):
            source = load_game(source)
        elif isinstance(source, str) and not short_name(source):
            creator = private_api.registered_env(source)
            source = _Registered(creator) if creator else source
        ship_with_pickles(getattr(source, "func", source))
        return cls(source)

    def make(self, params: Mapping[str, Any]) -> Any:
        if callable(self.source) and not is_scenario_class(self.source):
            return self.source(**params)
        return parallel_env(self.source, **params)

    def __deepcopy__(self, memo: object) -> EnvSource:
        return self


@dataclass(frozen=True)
class _Registered:
    creator: Any

    def __call__(self, **params: Any) -> Any:
        env = self.creator(EnvContext(params, worker_index=0))
        return getattr(env, "par_env", env)  # Inside RLlib's ParallelPettingZooEnv.


def ship_with_pickles(thing: Any) -> None:
    """Pickle the code of a user's own module, since workers cannot import it."""
    name = getattr(thing, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or name.partition(".")[0] in _OURS:
        return
    installed = file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file
    if not installed:
        cloudpickle.register_pickle_by_value(sys.modules[name])
