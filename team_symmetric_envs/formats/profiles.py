"""What the formats that list a game's cells one by one have in common."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints, cell_counts
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import TeamGame


def check_complete(roster: Roster, present: Ints, entry: str) -> None:
    """`present` has the distinct cells that a file lists, in order. Each needs an `entry`."""
    if len(present) == roster.num_cells:
        return
    gap = np.append(np.flatnonzero(present != np.arange(len(present))), len(present))[:1]
    missing = cell_counts(gap, roster.team_sizes, roster.num_actions)
    profile = ", ".join(
        f"{team}.{action}={count}"
        for team, actions, vector in zip(roster.team_names, roster.action_names, missing)
        for action, count in zip(actions, vector[0])
    )
    raise GameError(
        f"The {entry} for {profile} is missing ({roster.num_cells - len(present)} of "
        f"{roster.num_cells} count profiles are). Add one {entry} for each."
    )


def by_action(game: TeamGame) -> list[tuple[Ints, Floats]]:
    """For each team, its counts in every cell and what each action pays. Both are (cells, A)."""
    counts = cell_counts(np.arange(game.num_cells), game.team_sizes, game.num_actions)
    tables = game.payoffs.reshape(game.num_teams, game.num_cells, -1)
    return [(c, np.broadcast_to(x[:, : c.shape[1]], c.shape)) for c, x in zip(counts, tables)]


def game_of(roster: Roster, payoffs: list[Floats]) -> TeamGame:
    """From each team's payoffs in every cell: (cells,), or (cells, A) if they are its own."""
    tables = [own.reshape(*roster.table_shape, *own.shape[1:]) for own in payoffs]
    names = roster.team_names, roster.action_names
    return TeamGame(roster.team_sizes, roster.num_actions, tables, *names)
