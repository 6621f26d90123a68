"""Pickles that name our classes without their modules, so that a class can move freely.

RLlib stores the class and the config of each part of a checkpoint. All else is plain data.
"""

from __future__ import annotations

import pkgutil
from collections import defaultdict
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import IO, Any

from ray import cloudpickle

import rllib_delac
from rllib_delac.sampling.source import EnvSource, UnpickledMaker

PACKAGES = ("rllib_delac", "team_symmetric_envs")


def find(name: str) -> Any:
    """Our class or function of this name."""
    if len(found := _definitions()[name]) != 1:
        raise rllib_delac.SetupError(
            f"The checkpoint names {name}, which this release cannot find. If a newer release "
            "wrote it, upgrade."
        )
    return found[0]


def dump(value: Any, file: IO[bytes]) -> None:
    _Pickler(file).dump(value)


class _Pickler(cloudpickle.CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, EnvSource) and value.outside and value.pickling_fault:
            return EnvSource, (UnpickledMaker(value.pickling_fault), value.rewards, value.kinds)
        named = isinstance(value, type | FunctionType) and value is not rllib_delac._named
        if named and _definitions().get(value.__name__) == [value]:
            return rllib_delac._named, (value.__name__,)
        return super().reducer_override(value)


@cache
def _definitions() -> dict[str, list[Any]]:
    found = defaultdict(list)
    for package in map(import_module, PACKAGES):
        for part in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for name, value in vars(import_module(part.name)).items():
                own = isinstance(value, type | FunctionType) and value.__module__ == part.name
                if own and value.__name__ == name:
                    found[name].append(value)
    return found
