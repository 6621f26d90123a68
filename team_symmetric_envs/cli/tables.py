"""Terminal tables of strategies."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from team_symmetric_envs.envs.dynamics import Dynamics
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.own_states import OwnStateRules
from team_symmetric_envs.games.roster import Roster


def console(stderr: bool = False) -> Console:
    """A console that never reads users' names as markup."""
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr)


def plain(name: str) -> Text:
    """A name with its control characters made visible."""
    return Text(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], name))


def strategy_table(
    roster: Roster,
    columns: Mapping[str, Sequence[Floats]],
    state_labels: Sequence[str] | None = None,
) -> Table:
    """Profiles side by side: a row per action, or per state and team in a stochastic game."""
    table = Table(box=box.SIMPLE_HEAD)
    profiles = [[np.asarray(x) for x in profile] for profile in columns.values()]
    one_shot = profiles[0][0].ndim == 1
    for heading in ("team", "action") if one_shot else ("state", "team"):
        table.add_column(heading)
    for heading in columns:
        table.add_column(heading, justify="right" if one_shot else "left")
    teams = list(enumerate(zip(roster.team_names, roster.action_names)))
    if one_shot:
        for i, (team, actions) in teams:
            for a, action in enumerate(actions):
                probs = [f"{profile[i][a]:.4f}" for profile in profiles]
                table.add_row(plain("" if a else team), plain(action), *probs)
        return table
    for s in range(len(profiles[0][0])):
        for i, (team, actions) in teams:
            label = "" if i else state_labels[s] if state_labels else str(s)
            mixes = [plain(_mix(actions, profile[i][s])) for profile in profiles]
            table.add_row(plain(label), plain(team), *mixes)
    return table


def profile_table(rules: Dynamics | OwnStateRules, profile: Sequence[Floats]) -> Table:
    """One profile. With own states it has a row for each team, time and state."""
    if isinstance(rules, Dynamics):
        return strategy_table(rules.roster, {"probability": profile}, rules.state_labels())
    table, roster = (
        Table("team", "time", "own state", "probability", box=box.SIMPLE_HEAD),
        rules.roster,
    )
    for team, actions, states, x in zip(
        roster.team_names, roster.action_names, rules.states(), profile
    ):
        for time, state in np.ndindex(x.shape[:2]):
            when = "" if state else str(time) if rules.horizon else "any"
            cells = (
                "" if time or state else team,
                when,
                str(states[state]),
                _mix(actions, x[time, state]),
            )
            table.add_row(*map(plain, cells))
    return table


def per_team(roster: Roster, numbers: Iterable[float], form: str = ".6g") -> Text:
    return plain(", ".join(f"{team} {x:{form}}" for team, x in zip(roster.team_names, numbers)))


def _mix(actions: Sequence[str], strategy: Floats) -> str:
    return ", ".join(f"{name} {x:.3f}" for name, x in zip(actions, strategy) if x >= 5e-4)
