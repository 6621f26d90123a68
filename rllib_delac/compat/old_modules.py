"""The modules that checkpoints of formats 1 and 2 name. RLlib unpickles those itself."""

from __future__ import annotations

import sys
from dataclasses import fields, replace
from types import ModuleType
from typing import Any

from rllib_delac.compat import version1, version2
from rllib_delac.compat.names import find
from rllib_delac.sampling import makers, source
from rllib_delac.sampling.info import EnvInfo, describe
from team_symmetric_envs.envs.outside import view
from team_symmetric_envs.envs.spec import Traits

_GONE = {
    "algorithms.base": "algorithm config custom held_out inputs learner modules settings tracing",
    "algorithms.delac": "actor by_counts by_flows by_rows by_shares config learner",
    "algorithms.factored": "critic replay stages",
    "algorithms.flows": "critic learner stages",
    "algorithms.pooled": "critic steps",
    "algorithms.stage": "critics delac ffq nashq solutions",
    "sampling": (
        "array_runner env_info experience players replay stock_env stock_runner transitions"
    ),
}
_RENAMED = {
    **dict.fromkeys(("CountDelACLearner", "FactoredDelACLearner"), "DelACLearner"),
    **dict.fromkeys(("FlowDelACLearner", "PooledDelACLearner"), "DelACLearner"),
    **dict.fromkeys(("FactoredNashQLearner", "FFQLearner"), "NashQLearner"),
    "NetworkPlayer": "NetworkActor",
    "FunctionPlayer": "FunctionActor",
    "EnvInfo": "StoredEnvInfo",
    **version2.CRITIC_MODULES,
}


class StoredEnvInfo(EnvInfo):
    """It describes its env anew, and keeps what random play had shown of it."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        info = describe(old["source"], old["params"], old.get("layout", 1))
        known = old | {"shared_observations": old["shared_sight"]}
        traits = Traits(**{f.name: known[f.name] for f in fields(Traits) if f.name in known})
        teams = tuple(replace(t, common_reward=not traits.unequal_rewards) for t in info.spec.teams)
        by_counts = info.spec.by_counts or old.get("counted", False)
        spec = replace(info.spec, teams=teams, traits=traits, by_counts=by_counts)
        kept = {name: old[name] for name in ("renamed", "frozen", "opponents") if name in old}
        vars(self).update(vars(replace(info, spec=spec, **kept)))
        kind = EnvInfo if "frozen" in old else version1.Version1Info
        object.__setattr__(self, "__class__", kind)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.islower() and name != "make_connector":
            raise AttributeError(name)
        return version2.AS_PLAIN_DATA.get(name) or find(_RENAMED.get(name, name))


def install() -> None:
    for package, modules in _GONE.items():
        for name in (package, *(f"{package}.{module}" for module in modules.split())):
            sys.modules.setdefault(f"rllib_delac.{name}", _OldModule(f"rllib_delac.{name}"))
    vars(source).update(_Registered=makers._Registered, _Imported=makers._Imported)
    view.Sight = version2.Attributes  # type: ignore[attr-defined]
