"""Calling the function or class that makes an outside env."""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from rllib_delac.errors import SetupError
from team_symmetric_envs.envs.registry import is_scenario_class
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games.checks import as_whole

# The extra that installs each suite's modules.
_EXTRAS = {
    **{name: name for name in ("lbforaging", "rware", "vmas", "mpe2", "magent2")},
    **dict.fromkeys(("pyspiel", "open_spiel", "shimmy"), "openspiel"),
    **dict.fromkeys(("pygame", "pymunk", "Box2D", "supersuit", "rlcard", "chess"), "pettingzoo"),
}


@dataclass(frozen=True)
class _Registered:
    """What RLlib calls with an EnvContext: a creator from `register_env`, or an env's class."""

    creator: Any
    name: str = "_Registered"  # Stored runs know all creators by this.

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def func(self) -> Any:
        return self.creator

    def __call__(self, **params: Any) -> Any:
        return self.creator(EnvContext(params, worker_index=0))


class _Imported:
    """A function that goes by the name that the user gave, so that a resumed run can match it."""

    def __init__(self, name: str, func: Any) -> None:
        self.__name__, self.func = name, func

    def __call__(self, **params: Any) -> Any:
        try:
            return _called(self.func, params)
        except Exception as error:
            raise SetupError(
                f"{self.__name__} made no env from the parameters {params}: "
                f"{type(error).__name__}: {error}{_how_to_install(error)}"
            ) from error


def registered_maker(creator: Any) -> Any:
    return _Registered(creator)


def as_maker(func: Any, name: str | None = None) -> Any:
    """`func`, in the form that `make_outside_env` calls. `name` is the path that named it."""
    if isinstance(func, type) and issubclass(func, MultiAgentEnv):
        return _Registered(func, name or func.__name__)
    if name and not callable(func):
        raise SetupError(f"{name} is a {type(func).__name__}, not a function that makes an env.")
    return _Imported(name, func) if name and not is_scenario_class(func) else func


def make_outside_env(maker: Any, params: Mapping[str, Any], worker: int, index: int) -> Any:
    """A maker that fails on a parameter such as 2.0 is given 2."""

    def make(params: Mapping[str, Any]) -> Any:
        if not isinstance(maker, _Registered):
            return _called(maker, params)
        if isinstance(maker.creator, type) and not _takes_a_config(maker.creator, params):
            return maker.creator(**params)
        return maker.creator(EnvContext(dict(params), worker_index=worker, vector_index=index))

    try:
        return make(params)
    except ModuleNotFoundError as error:
        raise SetupError(f"The env needs a module: {error}.{_how_to_install(error)}") from error
    except Exception:
        whole = {name: as_whole(value) for name, value in params.items()}
        if all(whole[name] is value for name, value in params.items()):
            raise
        return make(whole)


def imported(path: str) -> Any:
    """What "module:name" names."""
    module_name, _, name = path.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        usual = " Check its name, and that it is installed or on Python's path."
        raise SetupError(
            f"Cannot import the module {module_name!r} of {path}: {type(error).__name__}: {error}."
            + (_how_to_install(error) or usual)
        ) from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        public = [k for k, v in vars(module).items() if callable(v) and not k.startswith("_")]
        raise SetupError(unknown_name(f"{module_name} name", name, public)) from None


def _called(func: Any, params: Mapping[str, Any]) -> Any:
    """A compiled function, such as `pyspiel.load_game`, has no names for its arguments."""
    return func(*params.values()) if inspect.isbuiltin(func) else func(**params)


def _takes_a_config(kind: type, params: Mapping[str, Any]) -> bool:
    """RLlib hands a class its parameters as one argument, unless it names them itself."""
    named = inspect.signature(kind).parameters
    positional = any(own.kind <= own.VAR_POSITIONAL for own in named.values())
    return positional and not named.keys() & params.keys()


def _how_to_install(error: BaseException | None) -> str:
    while error is not None:
        suite = (error.name or "").partition(".")[0] if isinstance(error, ImportError) else ""
        # If the suite itself was imported, a name inside it is wrong.
        if (extra := _EXTRAS.get(suite)) and not sys.modules.get(suite):
            return f' That suite is not installed. In a clone, run: pip install ".[{extra}]"'
        error = error.__cause__
    return ""
