"""Who plays: the teams, their sizes and their actions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.checks import as_whole
from team_symmetric_envs.games.counts import MAX_ENTRIES, num_counts

MAX_TEAMS = 30
MAX_ACTIONS = 2_000


@dataclass(frozen=True, init=False, eq=False)
class Roster:
    """Checked team sizes, action counts and names. It holds no table, so teams may be huge."""

    team_sizes: tuple[int, ...]
    num_actions: tuple[int, ...]
    team_names: tuple[str, ...]
    action_names: tuple[tuple[str, ...], ...]

    def __init__(
        self,
        team_sizes: Sequence[int],
        num_actions: Sequence[int],
        team_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
    ) -> None:
        sizes = _per_team(team_sizes, "team_sizes", "player")
        actions = _per_team(num_actions, "num_actions", "action")
        if len(sizes) != len(actions):
            raise GameError(
                f"team_sizes lists {len(sizes)} teams but num_actions lists {len(actions)}. "
                "Give one entry per team in each."
            )
        if len(sizes) > MAX_TEAMS or max(actions) > MAX_ACTIONS:
            raise GameError(
                f"The game is past the size limit of {MAX_TEAMS} teams and {MAX_ACTIONS:,} actions "
                f"a team: it has {len(sizes)} teams and up to {max(actions):,} actions."
            )
        if team_names is None:
            team_names = [f"team{i}" for i in range(len(sizes))]
        if action_names is None:
            action_names = [[f"a{a}" for a in range(count)] for count in actions]
        per_team = _listed(action_names, "action_names")
        if len(per_team) != len(sizes):
            raise GameError(f"action_names needs one list for each of the {len(sizes)} teams.")
        self._set(
            team_sizes=sizes,
            num_actions=actions,
            team_names=_names(team_names, len(sizes), "team_names"),
            action_names=tuple(
                _names(names, actions[i], f"action_names[{i}]") for i, names in enumerate(per_team)
            ),
        )

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    @property
    def num_teams(self) -> int:
        return len(self.team_sizes)

    @property
    def players(self) -> tuple[tuple[int, ...], ...]:
        """Each team's zero-based player numbers."""
        edges = accumulate(self.team_sizes, initial=0)
        return tuple(tuple(range(first, stop)) for first, stop in pairwise(edges))

    @cached_property
    def table_shape(self) -> tuple[int, ...]:
        """(C_1, ..., C_m): how many count vectors each team has."""
        return tuple(num_counts(n, a) for n, a in zip(self.team_sizes, self.num_actions))

    @cached_property
    def num_cells(self) -> int:
        return math.prod(self.table_shape)

    def table_entries(self, states: int = 0, own_payoffs: bool = False) -> int:
        """The numbers that a game's tables hold. `states` is 0 for a one-shot game."""
        count_lists = sum(c * a for c, a in zip(self.table_shape, self.num_actions))
        payoffs = self.num_teams * (max(self.num_actions) if own_payoffs else 1)
        return max(self.num_cells * max(states, 1) * (payoffs + states), count_lists)

    def check_size(self, states: int = 0, own_payoffs: bool = False) -> None:
        """Refuse a game past the size limit. Call it before allocating any table."""
        entries = self.table_entries(states, own_payoffs)
        if entries > MAX_ENTRIES:
            raise GameError(
                f"The game is too large: its tables need about 10^{math.log10(entries):.1f} "
                f"numbers, and the size limit is {MAX_ENTRIES:,}. "
                "Use fewer players, actions or states."
            )


def _listed(values: Any, field: str) -> list[Any]:
    if isinstance(values, str | bytes | dict) or not isinstance(values, Iterable):
        raise GameError(f"{field} must be a list, not {values!r}.")
    return list(values)


def _per_team(values: Any, field: str, unit: str) -> tuple[int, ...]:
    listed = list(map(as_whole, _listed(values, field)))
    if not listed:
        raise GameError(f"{field} is empty. A game needs at least one team.")
    for team, value in enumerate(listed):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise GameError(f"{field}[{team}] must be a whole number, not {value!r}.")
        if int(value) < 1:
            raise GameError(
                f"{field}[{team}] is {value}, which leaves team {team} empty of {unit}s. "
                f"Every team needs at least one {unit}."
            )
    return tuple(int(value) for value in listed)


def _names(values: Any, count: int, field: str) -> tuple[str, ...]:
    names = _listed(values, field)
    if len(names) != count or not all(isinstance(n, str) and n.strip() for n in names):
        raise GameError(f"{field} must hold {count} non-blank names, not {names!r}.")
    if len(set(names)) != count:
        raise GameError(f"{field} repeats a name: {names!r}. Give each its own.")
    return tuple(str(name) for name in names)
