"""Between a team game and its normal form, which has one axis of actions per player."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import MAX_ENTRIES, Floats, Ints, count_index, count_vectors
from team_symmetric_envs.games.tables import TeamGame

MAX_PLAYERS = 60


def check_normal_form_size(players: int, log10_profiles: float) -> None:
    digits = math.log10(players) + log10_profiles
    if players > MAX_PLAYERS or digits > math.log10(MAX_ENTRIES):
        raise GameError(
            f"The normal form is too large: {players:,} players and about 10^{digits:.1f} payoffs. "
            f"The size limit is {MAX_PLAYERS} players and {MAX_ENTRIES:,} payoffs. "
            "A .json or .csv file holds a team game in far less."
        )


def cells_of_profiles(game: TeamGame) -> Ints:
    """The cell of every joint action. Axis p holds the actions of player number p."""
    log_profiles = sum(n * math.log10(a) for n, a in zip(game.team_sizes, game.num_actions))
    check_normal_form_size(sum(game.team_sizes), log_profiles)
    cells = np.zeros((), dtype=np.int64)
    for players, actions, counts in zip(game.team_sizes, game.num_actions, game.table_shape):
        vectors = np.zeros(actions, dtype=np.int16)
        for _ in range(players):
            vectors = vectors[..., None, :] + np.eye(actions, dtype=np.int16)
        cells = np.add.outer(cells * counts, count_index(vectors, players))  # type: ignore[arg-type]
    return cells.transpose(np.argsort(np.concatenate(game.players)))


def profile_payoffs(game: TeamGame) -> Floats:
    """The normal form: each player's payoff from every joint action. Shape (n, A_1, ..., A_n)."""
    cells, tables = (
        cells_of_profiles(game),
        game.payoffs.reshape(game.num_teams, game.num_cells, -1),
    )
    payoffs, own = np.empty((cells.ndim, *cells.shape)), np.indices(cells.shape, sparse=True)
    for table, players in zip(tables, game.players):
        for player in players:
            payoffs[player] = table[cells, own[player] * game.own_payoffs]
    return payoffs


def find_teams(payoffs: Floats, labels: Sequence[object], roles: bool = False) -> list[list[int]]:
    """Group the players who can swap their actions, and with them their payoffs, unnoticed.

    `payoffs` has shape (n, A_1, ..., A_n). Players with different `labels` are kept apart and,
    without `roles`, so are those who do not share their payoffs.
    """

    def alike(a: int, b: int) -> bool:
        if labels[a] != labels[b] or not (roles or np.array_equal(payoffs[a], payoffs[b])):
            return False
        swapped = payoffs.swapaxes(1 + a, 1 + b)
        others = ({a: b, b: a}.get(player, player) for player in range(len(payoffs)))
        return all(np.array_equal(own, swapped[other]) for own, other in zip(payoffs, others))

    teams: list[list[int]] = []
    for player in range(len(payoffs)):
        if team := next((team for team in teams if alike(player, team[0])), None):
            team.append(player)
        else:
            teams.append([player])
    return teams


def count_table(payoffs: Floats, teams: Sequence[Sequence[int]]) -> list[Floats]:
    """Each team's table of payoffs, from a normal form that is symmetric within these teams."""
    index: dict[int, Ints] = {}
    for axis, team in enumerate(teams):
        running = count_vectors(len(team), payoffs.shape[1 + team[0]]).cumsum(axis=1)
        shape = [-1 if other == axis else 1 for other in range(len(teams))]
        for place, player in enumerate(team):
            index[player] = (running <= place).sum(axis=1).reshape(shape)
    profile = tuple(index[player] for player in range(len(payoffs)))
    tables = []
    for team in teams:
        table = payoffs[team[0]][profile]
        if any(not np.array_equal(payoffs[team[0]], payoffs[player]) for player in team):
            table = table[..., None].repeat(payoffs.shape[1 + team[0]], axis=-1)
            for player in team:
                played = np.broadcast_to(index[player], table.shape[:-1])[..., None]
                np.put_along_axis(table, played, payoffs[player][profile][..., None], axis=-1)
        tables.append(table)
    return tables
