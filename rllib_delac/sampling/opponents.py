"""Teams that do not learn. To the others they are part of the env, so those best-respond."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from rllib_delac.errors import SetupError
from rllib_delac.sampling.env_info import CRITIC, EnvInfo
from rllib_delac.sampling.players import player_for
from team_symmetric_envs.envs.outside.observations import Span
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games.roster import Roster

_PER_TEAM = ("agents", "first_actions", "recipes", "widths", "masked")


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
    players = {team: player_for(opponents[names[team]], info, team) for team in fixed}
    return replace(info, frozen=frozen, opponents=players)


def _trained(info: EnvInfo, to_train: Any) -> set[int]:
    modules = info.module_ids
    if to_train is None or callable(to_train):
        return {i for i, module in enumerate(modules) if to_train is None or to_train(module, None)}
    teams = {name: i for ids in (modules, info.roster.team_names) for i, name in enumerate(ids)}
    for name in to_train:
        if name not in teams and name != CRITIC:
            raise SetupError(f"In policies_to_train: {unknown_name('team', name, teams)}")
    return {teams[name] for name in to_train if name in teams}


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnersInfo(EnvInfo):
    """The env as the Learner sees it. It has only the teams that learn, but the whole state."""

    whole: EnvInfo

    @cached_property
    def module_ids(self) -> tuple[str, ...]:
        return tuple(self.whole.module_ids[team] for team in self.whole.learning)

    @property
    def learning(self) -> list[int]:
        return list(range(self.roster.num_teams))

    @property
    def large_scenario(self) -> bool:
        return self.whole.large_scenario

    @property
    def crowded(self) -> bool:
        return self.whole.crowded

    @property
    def step_bytes(self) -> int:
        return self.whole.step_bytes

    @property
    def state_width(self) -> int:
        return self.whole.state_width

    @property
    def state_spans(self) -> list[Span]:
        return self.whole.state_spans


def learners_info(info: EnvInfo) -> EnvInfo:
    if not info.frozen:
        return info

    def kept(per_team: Any) -> list[Any]:
        return [per_team[team] for team in info.learning]

    parts = {field.name: getattr(info, field.name) for field in fields(info)}
    parts |= {name: kept(parts[name]) for name in _PER_TEAM}
    parts["own_states"] = tuple(kept(info.own_states)) if info.own_states else ()
    parts["roster"] = Roster(*(kept(getattr(info.roster, f.name)) for f in fields(Roster)))
    return LearnersInfo(**parts, whole=info)
