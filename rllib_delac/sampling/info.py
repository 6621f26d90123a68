"""An env as one run meets it: how to make it, its spec, its modules and its fixed teams."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ray.rllib.core import DEFAULT_MODULE_ID

from rllib_delac.data.transitions import CRITIC
from rllib_delac.sampling.memories import memory_of
from rllib_delac.sampling.source import EnvSource, ship_with_pickles
from team_symmetric_envs.envs.outside.teams import OWN
from team_symmetric_envs.envs.outside.view import GameView
from team_symmetric_envs.envs.spec import LAYOUT, USUAL_RESOLUTION, EnvSpec, Resolution, Traits
from team_symmetric_envs.envs.vector import describing
from team_symmetric_envs.envs.vector.base import MakeEnv
from team_symmetric_envs.envs.vector.pettingzoo import MAX_COPIES
from team_symmetric_envs.games.roster import Roster

_WINDOWS_DEVICES = r"con|prn|aux|nul|(com|lpt)\d"


@dataclass(frozen=True, eq=False)
class EnvInfo:
    source: EnvSource
    params: dict[str, Any]
    spec: EnvSpec
    renamed: tuple[str, ...] = ()  # The modules' ids, if a policy mapping chose them.
    frozen: tuple[int, ...] = ()  # The teams that do not learn.
    opponents: Mapping[int, Any] | None = None  # The Actor of each that a user's policy plays.
    learners_traits: Traits | None = None  # With frozen teams, what holds of the others.
    recurrent: bool = False  # Whether the teams' modules are.
    sizes: tuple[EnvInfo, ...] = ()  # The env at each size in `size_range`, for training.
    size_range: tuple[Any, ...] = ()  # The env's parameter, and its least and greatest value.

    def __deepcopy__(self, memo: object) -> EnvInfo:
        return self

    def make_env(self) -> Any:
        return self.source.make(self.params)

    def copies(self, worker: int = 0, for_play: bool = False) -> MakeEnv:
        """Makes envs with a new `vector_index` each. Those for play come after training's."""
        first = MAX_COPIES if for_play and not self.spec.traits.one_copy else 0
        indices = itertools.count(first, 0 if self.spec.traits.one_copy else 1)
        return lambda: self.source.make(self.params, worker, next(indices))

    def make_view(self, worker: int = 0, index: int = 0) -> GameView:
        return self.spec.kind.game_view(self.source.make(self.params, worker, index), self.spec)

    @property
    def roster(self) -> Roster:
        return self.spec.roster

    @property
    def has_memory(self) -> bool:
        """Whether any team remembers, and so has no one strategy in each state."""
        return self.recurrent or any(map(memory_of, (self.opponents or {}).values()))

    @property
    def learning(self) -> list[int]:
        return [team for team in range(self.roster.num_teams) if team not in self.frozen]

    @cached_property
    def learner_spec(self) -> EnvSpec:
        """The env with only the teams that learn, but the whole state."""
        if not self.frozen:
            return self.spec
        return self.spec.of_teams(self.learning, self.learners_traits or self.spec.traits)

    @cached_property
    def learner_ids(self) -> tuple[str, ...]:
        return tuple(self.module_ids[team] for team in self.learning)

    @cached_property
    def module_ids(self) -> tuple[str, ...]:
        """One RLModule per team. The ids name folders in checkpoints, so odd names are numbered."""
        names = self.roster.team_names
        plain = all(re.fullmatch(r"[A-Za-z0-9_]{1,40}", name) for name in names)
        usable = plain and fit_for_folders(names) and DEFAULT_MODULE_ID not in map(str.lower, names)
        return self.renamed or (names if usable else Roster(*self.spec.shape).team_names)


def fit_for_folders(ids: Sequence[Any]) -> bool:
    """Whether each can name a folder of its own, beside the critics'."""
    devices = _WINDOWS_DEVICES if os.name == "nt" else ""
    safe = all(
        isinstance(name, str) and re.fullmatch(r"\w[\w.-]*(?<!-mixer)", name) for name in ids
    )
    free = {name.lower() for name in ids if safe and not re.fullmatch(devices, name.lower())}
    return len(free - {CRITIC}) == len(ids)


class PolicyMapping:
    """RLlib's `policy_mapping_fn`: every agent acts through its team's module."""

    def __init__(self, info: EnvInfo) -> None:
        teams = zip(info.module_ids, info.spec.teams)
        self._module_of = {agent: module for module, team in teams for agent in team.row_names}

    @property
    def ids(self) -> set[str]:
        return set(self._module_of.values())

    def __call__(self, agent_id: Any, episode: Any = None, **kwargs: Any) -> str:
        return self._module_of[agent_id]

    def __deepcopy__(self, memo: object) -> PolicyMapping:
        return self


def describe(
    source: EnvSource,
    params: Mapping[str, Any],
    layout: int = LAYOUT,
    resolution: Resolution = USUAL_RESOLUTION,
) -> EnvInfo:
    indices = itertools.count()

    def make() -> Any:
        env = source.make(params, index=next(indices))
        ship_with_pickles(type(getattr(env, "unwrapped", env)))
        return env

    spec = describing.describe(make, layout, source.kinds, resolution)
    return EnvInfo(source, dict(params), spec.seeking_own() if source.rewards == OWN else spec)
