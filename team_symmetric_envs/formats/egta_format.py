"""The JSON of empirical game theory, as gameanalysis and EGTA Online write it.

A role is a team, and a strategy an action. Each is numbered in the order of the file's header.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.formats.profiles import by_action, check_complete, game_of
from team_symmetric_envs.formats.spreadsheet import parse_number
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints, cell_index
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import TeamGame

TYPES = ("game", "samplegame", "matrix")
_SHAPE_FAULTS = (TypeError, ValueError, LookupError, AttributeError)


class Entry(NamedTuple):
    """The players of one role who play one strategy."""

    role: Any
    strategy: Any
    players: Any
    payoff: Any  # A number, or a list of samples.


def is_egta(fields: Mapping[str, Any]) -> bool:
    return "format" not in fields and bool(fields.keys() & {"strategies", "roles", "profiles"})


def dumps(game: TeamGame) -> str:
    teams = [(c.tolist(), x.tolist()) for c, x in by_action(game)]
    profiles = (
        {
            role: [entry for entry in zip(names, counts[cell], payoffs[cell]) if entry[1]]
            for role, names, (counts, payoffs) in zip(game.team_names, game.action_names, teams)
        }
        for cell in range(game.num_cells)
    )
    header = {
        "type": "game.1",
        "players": dict(zip(game.team_names, game.team_sizes)),
        "strategies": dict(zip(game.team_names, game.action_names)),
    }
    lines = [f'  "{key}": {json.dumps(x, ensure_ascii=False)},' for key, x in header.items()]
    listed = ",\n".join(f"    {json.dumps(one, ensure_ascii=False)}" for one in profiles)
    return "\n".join(["{", *lines, '  "profiles": [', listed, "  ]", "}", ""])


def read(fields: Mapping[str, Any]) -> TeamGame:
    kind, _, version = str(fields.get("type", "game")).strip().lower().partition(".")
    if kind not in TYPES:
        raise GameError(
            f"An EGTA file of type {kind!r} lists no payoffs. Write it out with its profiles, as "
            f"one of these types: {', '.join(TYPES)}."
        )
    check_version(int(version) if version.isdecimal() else version or 1, 1, "EGTA file")
    roster = _roster(fields)
    roster.check_size(own_payoffs=True)
    profiles = _matrix_profiles(roster, fields) if kind == "matrix" else fields.get("profiles", [])
    if not isinstance(profiles, list):
        raise GameError("'profiles' must be a list, with an entry for each profile.")
    counts, totals, samples = _read_profiles(roster, profiles)
    edges = list(accumulate(roster.num_actions[:-1]))
    present, cell = np.unique(
        cell_index(np.hsplit(counts, edges), roster.team_sizes), return_inverse=True
    )
    sums = np.zeros((2, len(present), counts.shape[1]))
    np.add.at(sums.swapaxes(0, 1), cell, np.stack([totals, samples], axis=1))
    unpaid = cell[((counts > 0) & (sums[1, cell] == 0)).any(axis=1)]
    check_complete(roster, np.delete(present, unpaid), "profile")
    return game_of(roster, np.hsplit(sums[0] / sums[1].clip(min=1), edges))


def _roster(fields: Mapping[str, Any]) -> Roster:
    try:
        if "roles" in fields:
            listed = map(_lowered, fields["roles"])
            roles = [(role["name"], role["count"], role["strategies"]) for role in listed]
        else:
            players, strategies = fields["players"], fields["strategies"]
            names, lists = list(players), list(strategies.values())
            if len(names) != len(lists):
                raise ValueError
            places = [_place(name, list(strategies), "role") for name in names]
            roles = [(name, players[name], lists[at]) for name, at in zip(names, places)]
        names, _, lists = map(list, zip(*roles))
        sizes = [
            checks.whole_number(f"The count of role {role!r}", _number(n), 1)
            for role, n, _ in roles
        ]
        actions = list(map(len, lists))
    except GameError:
        raise
    except _SHAPE_FAULTS:
        raise GameError(
            "An EGTA file needs 'players', from each role to its count, and 'strategies', from "
            "the same roles to lists of names."
        ) from None
    return Roster(sizes, actions, names, lists)


def _read_profiles(roster: Roster, profiles: Sequence[Any]) -> tuple[Ints, Floats, Floats]:
    """Each profile's counts, summed payoffs and numbers of samples, for all strategies in a row."""
    starts = list(accumulate(roster.num_actions, initial=0))
    counts, totals, samples = np.zeros((3, len(profiles), starts[-1]))
    for row, profile in enumerate(profiles):
        try:
            for role, strategy, players, payoff in _entries(profile):
                team = _place(role, roster.team_names, "role")
                names, what = roster.action_names[team], f"{roster.team_names[team]} strategy"
                at = row, starts[team] + _place(strategy, names, what)
                count = checks.whole_number("a count", _number(players), 0, 10**15)
                listed = payoff if isinstance(payoff, list) else [payoff] * (payoff is not None)
                paid = [checks.number("a payoff", _number(x)) for x in listed] if count else []
                counts[at] += count
                totals[at] += math.fsum(paid)
                samples[at] += len(paid)
            _check_counts(roster, np.add.reduceat(counts[row], starts[:-1]))
        except GameError as error:
            raise GameError(f"In profile {row + 1}: {error}") from None
        except _SHAPE_FAULTS:
            raise GameError(
                f"Profile {row + 1} must map each role to entries [strategy, count, payoff], or "
                "hold EGTA Online's 'symmetry_groups'."
            ) from None
    return counts.astype(np.int64), totals, samples


def _check_counts(roster: Roster, totals: Floats) -> None:
    for role, size, total in zip(roster.team_names, roster.team_sizes, totals):
        if total != size:
            raise GameError(
                f"the counts of role {role!r} add up to {total:g}, but it has {size} players. "
                "Correct the counts, or 'players'."
            )


def _entries(profile: Mapping[str, Any]) -> Iterator[Entry]:
    fields, paid = _lowered(profile), defaultdict[Any, list](list)
    if "symmetry_groups" in fields:
        for observation in map(_lowered, fields.get("observations") or ()):
            for one in map(_lowered, observation.get("symmetry_groups") or observation["players"]):
                paid[one.get("sid", one.get("id"))].append(one.get("p", one.get("payoff")))
        for group in map(_lowered, fields["symmetry_groups"]):
            payoff = paid[group.get("id")] or group.get("payoff")
            yield Entry(group["role"], group["strategy"], group["count"], payoff)
    elif any(isinstance(one, Mapping) for one in fields.get("players", ())):  # One simulation.
        for one in map(_lowered, fields["players"]):
            paid[one["role"], one["strategy"]].append(one["payoff"])
        yield from (Entry(role, own, len(x), x) for (role, own), x in paid.items())
    else:
        for role, entry in ((role, entry) for role, own in profile.items() for entry in own):
            if isinstance(entry, str):
                raise TypeError
            yield Entry(role, *entry)


def _matrix_profiles(roster: Roster, fields: Mapping[str, Any]) -> list[Any]:
    """Each role is one player. `payoffs` nests their strategies, with the roles sorted by name."""
    roles, names = zip(*sorted(zip(roster.team_names, roster.action_names)))
    profiles = []
    for joint in product(*names):
        try:
            paid = fields["payoffs"]
            for strategy in joint:
                paid = paid[strategy]
            profiles.append({role: [(own, 1, paid[role])] for role, own in zip(roles, joint)})
        except _SHAPE_FAULTS:
            raise GameError(f"'payoffs' has no payoff for each role at {list(joint)}.") from None
    return profiles


def _place(name: Any, names: Sequence[str], what: str) -> int:
    """Letter case and stray spaces matter only where they tell two names apart."""
    if name in names:
        return names.index(name)
    alike = [k for k, own in enumerate(names) if _key(own) == _key(name)]
    if len(alike) != 1:
        raise GameError(unknown_name(what, name, names))
    return alike[0]


def _key(name: Any) -> str:
    return str(name).strip().casefold()


def _lowered(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {_key(name): value for name, value in fields.items()}


def _number(value: Any) -> Any:
    return parse_number(value) if isinstance(value, str) else value
