"""How to make an env, in a form that can travel to workers which cannot see the driver's disk."""

from __future__ import annotations

import importlib
import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from ray import cloudpickle
from ray.rllib.env.env_context import EnvContext

from rllib_delac.errors import SetupError
from rllib_delac.names import IMPORT_PATH
from rllib_delac.runtime import private_api
from team_symmetric_envs import load_game, parallel_env, with_teams
from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.envs.registry import is_game_file, is_scenario_class, short_name
from team_symmetric_envs.envs.vector.registry import KINDS, Kinds, kind_of
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games.checks import as_whole

_OURS = ("team_symmetric_envs", "rllib_delac", "__main__")


@dataclass(frozen=True, eq=False)
class EnvSource:
    """What `parallel_env` takes, a function that makes an outside env, or "module:function".

    Files are read now, and modules imported. `rewards` is passed to `with_teams`.
    """

    source: Any
    rewards: str | None = None
    kinds: Kinds = ()  # The adapters that the user had registered, which workers have not.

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
            if creator:
                source = _Registered(creator)
            elif IMPORT_PATH.fullmatch(source):
                source = _maker(source)
        ship_with_pickles(getattr(source, "func", source))
        kinds = [kind for kind in KINDS if not kind.__module__.startswith(_OURS[:2])]
        for kind in kinds:
            ship_with_pickles(kind)
        return cls(source, kinds=kinds)

    @property
    def outside(self) -> bool:
        return callable(self.source) and not is_scenario_class(self.source)

    def pooling(self, rewards: str | None) -> EnvSource:
        if rewards is not None and not self.outside:
            raise SetupError(
                "rewards pools the own rewards of an outside env's agents. A game or scenario "
                "pays each team one reward already, so leave it out."
            )
        return self if rewards is None else replace(self, rewards=rewards)

    def make(self, params: Mapping[str, Any]) -> Any:
        """The env. A PettingZoo one with no teams gets them from its agents' prefixes."""
        if not self.outside:
            return parallel_env(self.source, **params)
        env = _call(self.source, params)
        if (kind := kind_of(env, self.kinds)) is None:
            name = getattr(self.source, "__name__", "The source")
            raise SetupError(f"{name} must return a PettingZoo env, not {type(env).__name__}.")
        if kind.__module__.partition(".")[0] not in _OURS[:2]:
            if self.rewards is not None:
                raise SetupError(f"rewards pools a PettingZoo env's. Pool them in {kind.__name__}.")
            return env
        env = as_parallel(env)
        teams = getattr(env, "teams", None)
        if teams is not None and self.rewards is None:
            return env
        game = None if self.rewards == "sum" else getattr(env, "game", None)
        return with_teams(env, teams, game, self.rewards)

    def __deepcopy__(self, memo: object) -> EnvSource:
        return self


def _call(maker: Any, params: Mapping[str, Any]) -> Any:
    """A maker that fails on a parameter such as 2.0 is given 2."""
    try:
        return maker(**params)
    except Exception:
        whole = {name: as_whole(value) for name, value in params.items()}
        if all(whole[name] is value for name, value in params.items()):
            raise
        return maker(**whole)


@dataclass(frozen=True)
class _Registered:
    creator: Any

    def __call__(self, **params: Any) -> Any:
        env = self.creator(EnvContext(params, worker_index=0))
        return getattr(env, "par_env", env)  # Inside RLlib's ParallelPettingZooEnv.


class _Imported:
    """A function that goes by the name that the user gave, so that a resumed run can match it."""

    def __init__(self, name: str, func: Any) -> None:
        self.__name__, self.func = name, func

    def __call__(self, **params: Any) -> Any:
        try:
            return self.func(**params)
        except Exception as error:
            raise SetupError(
                f"{self.__name__} made no env from the parameters {params}: "
                f"{type(error).__name__}: {error}"
            ) from error


def _maker(path: str) -> Any:
    if not callable(func := imported(path)):
        raise SetupError(f"{path} is a {type(func).__name__}, not a function that makes an env.")
    return func if is_scenario_class(func) else _Imported(path, func)


def imported(path: str) -> Any:
    """What "module:name" names."""
    module_name, _, name = path.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise SetupError(
            f"Cannot import the module {module_name!r} of {path}: {type(error).__name__}: {error}. "
            "Check its name, and that it is installed or on Python's path."
        ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [k for k, v in vars(module).items() if callable(v) and not k.startswith("_")]
        raise SetupError(unknown_name(f"{module_name} name", name, public)) from None


def ship_with_pickles(thing: Any) -> None:
    """Pickle the code of a user's own module, since workers cannot import it."""
    name = getattr(thing, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or name.partition(".")[0] in _OURS:
        return
    installed = file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file
    if not installed:
        cloudpickle.register_pickle_by_value(sys.modules[name])
