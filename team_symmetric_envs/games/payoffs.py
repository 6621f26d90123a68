"""Payoff arrays. Where teammates are paid differently, they end in one more axis: the own action.

That axis is as long as the largest team's actions. An entry for an action that nobody plays holds
the payoff of the team's commonest one. So shared payoffs are the case of an axis that is constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints, count_vectors
from team_symmetric_envs.games.roster import Roster

POOLINGS = ("mean", "sum")


def filled(own: Floats, counts: Ints, width: int) -> Floats:
    """One team's payoffs (..., A) as (..., width), with no entry for an unplayed action kept."""
    own, counts = np.broadcast_arrays(own, counts)
    usual = np.take_along_axis(own, counts.argmax(axis=-1)[..., None], axis=-1)
    padding = usual.repeat(width - own.shape[-1], axis=-1)
    return np.concatenate([np.where(counts > 0, own, usual), padding], axis=-1)


def team_mean(own: Floats, counts: Ints) -> Floats:
    """Over the players: (..., A) -> (...). `own` may be longer than `counts`."""
    shares = counts / counts.sum(axis=-1, keepdims=True).clip(min=1)
    return (own[..., : counts.shape[-1]] * shares).sum(axis=-1)


def counts_in_table(roster: Roster, team: int) -> Ints:
    """One team's count vectors, in a shape that broadcasts to (C_1, ..., C_m, A_team)."""
    vectors = count_vectors(roster.team_sizes[team], roster.num_actions[team])
    return np.expand_dims(vectors, tuple(k for k in range(roster.num_teams) if k != team))


def pooled_table(table: Floats, roster: Roster, how: str = "mean") -> Floats:
    """Own payoffs (..., m, C_1, ..., C_m, A), as each team's mean or sum."""
    axis, parts = -2 - roster.num_teams, []
    for team, own in enumerate(np.moveaxis(table, axis, 0)):
        scale = roster.team_sizes[team] if how == "sum" else 1
        parts.append(scale * team_mean(own, counts_in_table(roster, team)))
    return np.stack(parts, axis=axis + 1)


def payoff_table(name: str, values: Any, roster: Roster, states: int = 0) -> Floats:
    """A checked array of either kind. With `states`, it begins with an axis of that many."""
    shape = (states,) * bool(states) + (roster.num_teams, *roster.table_shape)
    axes = "states, " * bool(states) + "teams, then each team's count vectors"
    by_state = values if states else [values]
    if not _has_own_axis(by_state, roster):
        return checks.table(name, values, shape, axes)
    roster.check_size(states, own_payoffs=True)
    table = np.array([_own_tables(name, teams, roster) for teams in by_state]).reshape(*shape, -1)
    table = checks.table(name, table, table.shape, axes)
    return checks.table(name, table[..., 0], shape, axes) if is_shared(table) else table


def is_shared(own: Floats) -> bool:
    return bool((own == own[..., :1]).all())


def _has_own_axis(by_state: Any, roster: Roster) -> bool:
    with suppress(TypeError, ValueError, LookupError):
        if all(len(teams) == roster.num_teams for teams in by_state):
            return any(_depth(own) == roster.num_teams + 1 for own in by_state[0])
    return False


def _depth(values: Any) -> int:
    listed = isinstance(values, list | tuple) and len(values) > 0
    return 1 + _depth(values[0]) if listed else np.ndim(values)


def _own_tables(name: str, teams: Sequence[Any], roster: Roster) -> list[Floats]:
    cells, width, tables = roster.table_shape, max(roster.num_actions), []
    for team, (values, actions) in enumerate(zip(teams, roster.num_actions)):
        try:
            own = np.asarray(values, dtype=float)
        except (TypeError, ValueError, OverflowError):
            own = np.zeros(0)
        if own.shape not in (cells, (*cells, actions), (*cells, width)):
            raise GameError(
                f"The {name} of team {team} must be numbers of shape {cells} if its players share "
                f"them, or {(*cells, actions)} with one for each own action."
            )
        own = own[..., None] if own.shape == cells else own[..., :actions]
        tables.append(filled(own, counts_in_table(roster, team), width))
    return tables
