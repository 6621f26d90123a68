"""How to make an env, in a form that can travel to workers which cannot see the driver's disk."""

from __future__ import annotations

import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ray import cloudpickle

from rllib_delac.errors import SetupError
from rllib_delac.names import IMPORT_PATH
from rllib_delac.runtime import private_api
from rllib_delac.sampling.makers import as_maker, imported, make_outside_env, registered_maker
from team_symmetric_envs import load_game, parallel_env
from team_symmetric_envs.envs.outside.adapters.open_spiel import FromOpenSpiel
from team_symmetric_envs.envs.outside.conversion import KINDS_OF_ENV
from team_symmetric_envs.envs.outside.teams import OWN, check_rewards
from team_symmetric_envs.envs.registry import is_game_file, is_scenario_class, short_name
from team_symmetric_envs.envs.vector.registry import KINDS, Kinds, kind_of

_OURS = ("team_symmetric_envs", "rllib_delac", "__main__")


@dataclass(frozen=True, eq=False)
class EnvSource:
    """What `parallel_env` takes, a function that makes an outside env, or "module:function".

    Files are read now, and modules imported. `rewards` is as in `with_teams`.
    """

    source: Any
    rewards: str | None = None
    kinds: Kinds = ()  # The adapters that the user had registered, which workers have not.

    @classmethod
    def of(cls, source: Any) -> EnvSource:
        if isinstance(source, EnvSource):
            return source
        made = hasattr(source, "possible_agents") or hasattr(source, "action_space")
        if made and not isinstance(source, type):
            raise SetupError(
                "Training makes many copies of an env, so pass a function that makes it, "
                "such as `lambda: MyEnv()`, in place of the env itself."
            )
        if is_game_file(source) and not short_name(source):
            source = load_game(source)
        elif isinstance(source, str) and not short_name(source):
            creator = private_api.registered_env(source)
            if creator:
                source = registered_maker(creator)
            elif IMPORT_PATH.fullmatch(source):
                source = as_maker(imported(source), source)
        source = as_maker(partial(_same, source) if FromOpenSpiel.accepts(source) else source)
        ship_with_pickles(getattr(source, "func", source))
        kinds = [kind for kind in KINDS if not kind.__module__.startswith(_OURS[:2])]
        for kind in kinds:
            ship_with_pickles(kind)
        return cls(source, kinds=kinds)

    @property
    def outside(self) -> bool:
        return callable(self.source) and not is_scenario_class(self.source)

    def pooling(self, rewards: str | None) -> EnvSource:
        check_rewards(rewards)
        return self if rewards is None else replace(self, rewards=rewards)

    @cached_property
    def pickling_fault(self) -> str | None:
        """Why it cannot travel to workers, or into a checkpoint."""
        try:
            cloudpickle.dumps(self.source)
        except Exception as error:
            return str(error)
        return None

    def check_travels(self) -> None:
        if self.outside and self.pickling_fault:
            raise SetupError(
                f"Remote workers need the env's function, which cannot be pickled: "
                f"{self.pickling_fault}. Install its module on every node, or train with no remote "
                "runners and Learner."
            )

    def make(self, params: Mapping[str, Any], worker: int = 0, index: int = 0) -> Any:
        """The env, with teams. RLlib's envs are told `worker` and `index`."""
        pooling = None if self.rewards == OWN else self.rewards
        if not self.outside:
            env = parallel_env(self.source, **params)
            return _pooled(env, pooling) if pooling else env
        env = make_outside_env(self.source, params, worker, index)
        if (kind := kind_of(env, self.kinds)) is None:
            name = getattr(self.source, "__name__", "The source")
            raise SetupError(f"{name} must return {KINDS_OF_ENV}, not {type(env).__name__}.")
        if kind.__module__.partition(".")[0] not in _OURS[:2]:
            if pooling is not None:
                raise SetupError(f"rewards pools a PettingZoo env's. Pool them in {kind.__name__}.")
            return env
        return kind.with_teams(env, pooling)

    def __deepcopy__(self, memo: object) -> EnvSource:
        return self


def _pooled(env: Any, how: str) -> Any:
    """A new env of ours, whose rules are to pay teammates the mean or sum of their own payoffs."""
    name = "dynamics" if hasattr(env, "dynamics") else "scenario"
    if not (rules := getattr(env, name))._own_payoffs:
        raise SetupError(
            "rewards pools teammates' own rewards. This game or scenario pays each team one "
            "reward already, so leave it out."
        )
    setattr(env, name, rules._pooled(how))
    return env


def _same(game: Any) -> Any:
    return game


@dataclass(frozen=True)
class UnpickledMaker:
    """Stands in a checkpoint for a function that could not be pickled."""

    reason: str

    def __call__(self, **params: Any) -> Any:
        raise SetupError(
            f"The checkpoint does not hold its env, which could not be pickled: {self.reason}. "
            "Build the algorithm with the env, and call restore_from_path."
        )


def ship_with_pickles(thing: Any) -> None:
    """Pickle the code of a user's own module, since workers cannot import it."""
    name = getattr(thing, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or name.partition(".")[0] in _OURS:
        return
    installed = file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file
    if not installed:
        cloudpickle.register_pickle_by_value(sys.modules[name])
