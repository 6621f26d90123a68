"""Teams that do not learn. To the others they are part of the env, so those best-respond."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rllib_delac.data.transitions import CRITIC
from rllib_delac.errors import SetupError
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.fitting import actor_for
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import memory_of
from team_symmetric_envs.envs.vector.describing import as_met_by
from team_symmetric_envs.errors import unknown_name


class Opponents(dict[str, Any]):
    """Policies by team name. Configs are copied often, and these need not be."""

    def __deepcopy__(self, memo: object) -> Opponents:
        return self

    @classmethod
    def of(cls, policies: Any) -> Opponents:
        if not isinstance(policies, Mapping | None):
            raise SetupError("opponents must map team names to policies, as in {'blue': policy}.")
        return cls(policies or {})


def with_opponents(info: EnvInfo, opponents: Mapping[str, Any], to_train: Any) -> EnvInfo:
    """`to_train` is RLlib's `policies_to_train`. A team left out of it keeps its module's play."""
    names = info.roster.team_names
    for name in opponents:
        if name not in names:
            raise SetupError(f"In opponents: {unknown_name('team', name, names)}")
    fixed = [team for team, name in enumerate(names) if name in opponents]
    trained = _trained(info, to_train)
    if not (to_train is None or callable(to_train)) and (both := trained.intersection(fixed)):
        raise SetupError(
            f"Team {names[min(both)]!r} is in both opponents and policies_to_train. "
            "Take it out of one."
        )
    frozen = tuple(team for team in range(len(names)) if team in fixed or team not in trained)
    if len(frozen) == len(names):
        raise SetupError(
            "opponents and policies_to_train freeze every team, so nothing would learn. Leave a "
            "team free, or use cross_play to play fixed policies against each other."
        )
    if not (frozen or info.frozen):
        return info
    actors = {team: actor_for(opponents[names[team]], info, team) for team in fixed}
    for team, actor in actors.items():
        if info.spec.one_row and (info.sizes or memory_of(actor)):
            _check_alike(actor, info, names[team])
    learning = [team for team in range(len(names)) if team not in frozen]
    found = info.learners_traits
    if frozen != info.frozen:
        found = as_met_by(learning, info.make_env, info.spec).traits
    return replace(info, frozen=frozen, opponents=actors, learners_traits=found)


def _check_alike(actor: Actor, info: EnvInfo, name: str) -> None:
    if actor.by_agent(info.make_env().dynamics.observations).shape[1] > 1:
        raise SetupError(
            f"The agents of the opponent for {name!r} play differently. With memory or with "
            "team_size_range, this env needs one strategy a team."
        )


def _trained(info: EnvInfo, to_train: Any) -> set[int]:
    modules = info.module_ids
    if to_train is None or callable(to_train):
        return {i for i, module in enumerate(modules) if to_train is None or to_train(module, None)}
    teams = {name: i for ids in (modules, info.roster.team_names) for i, name in enumerate(ids)}
    for name in to_train:
        if name not in teams and name != CRITIC:
            raise SetupError(f"In policies_to_train: {unknown_name('team', name, teams)}")
    return {teams[name] for name in to_train if name in teams}
