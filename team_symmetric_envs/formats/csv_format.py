"""One row per cell: a `team.action` column holds a count, and a `team` column a payoff."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.spreadsheet import decimal_mark, escape, parse_number, unescape
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.counts import Floats, Ints, cell_counts, cell_index
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import TeamGame

# A file with no title that says otherwise is version 1.
VERSION = 1
_VERSION_TITLE = re.compile(r"team-game\W+version\W+(\d{1,9})", re.IGNORECASE)
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_STRAY = (
    "fits no team. Each team needs one 'team' column of payoffs, and one 'team.action' column of "
    "counts per action"
)

Row = tuple[int, list[str]]


@dataclass
class _Team:
    name: str
    payoff_column: int
    action_columns: dict[str, int] = field(default_factory=dict)


def dumps(game: TeamGame) -> str:
    names = list(zip(game.team_names, game.action_names))
    header = [escape(f"{team}.{action}") for team, actions in names for action in actions]
    header += [escape(team) for team in game.team_names]
    try:
        read_back = [(team.name, tuple(team.action_columns)) for team in _teams(header)]
    except GameError:
        read_back = []
    if read_back != names:
        raise GameError(
            "A CSV header cannot keep these team and action names: it ignores letter case and "
            "stray spaces, and splits at dots. Rename them, or save as .json."
        )
    counts = np.hstack(cell_counts(np.arange(game.num_cells), game.team_sizes, game.num_actions))
    payoffs = game.payoffs.reshape(game.num_teams, -1).T
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for cell, row in zip(counts, payoffs):
        writer.writerow(cell.tolist() + [repr(u).removesuffix(".0") for u in row.tolist()])
    return out.getvalue()


def loads(text: str) -> TeamGame:
    delimiter, header, rows = _split(text)
    teams = _teams(header)
    numbers = _numbers(header, rows, _used_columns(teams), delimiter)
    lines = [line for line, _ in rows]
    counts = [_counts(team, numbers, lines) for team in teams]
    roster = Roster(
        [int(team[0].sum()) for team in counts],
        [len(team.action_columns) for team in teams],
        [team.name for team in teams],
        [list(team.action_columns) for team in teams],
    )
    roster.check_size()
    payoffs = numbers[:, [team.payoff_column for team in teams]]
    table = payoffs[_row_of_each_cell(roster, counts, payoffs, lines)].T
    return TeamGame(
        roster.team_sizes,
        roster.num_actions,
        table.reshape(-1, *roster.table_shape),
        roster.team_names,
        roster.action_names,
    )


def _split(text: str) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header, and the numbered non-blank rows below it."""
    lines = text.split("\n")
    filled = [number for number, line in enumerate(lines) if line.strip(_DELIMITERS + ' "')]
    near_miss = None
    for start in filled[:_TITLE_LINES]:
        if version := _VERSION_TITLE.search(lines[start]):
            check_version(int(version[1]), VERSION, "CSV game")
        for delimiter in _DELIMITERS:
            try:
                header = _rows(lines[start : start + 1], delimiter, start)[0][1]
                if _teams(header):
                    return delimiter, header, _rows(lines[start + 1 :], delimiter, start + 1)
            except GameError as error:
                near_miss = near_miss or error
    raise near_miss or GameError(
        "Found no header. It needs a 'team.action' column for each count and a 'team' column "
        "for each payoff, such as: red.heads,red.tails,blue.heads,blue.tails,red,blue"
    )


def _rows(lines: list[str], delimiter: str, before: int) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [(before + reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise GameError(f"Cannot read row {before + reader.line_num}: {error}.") from None


def _clean(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", unescape(name.strip())).split())


def _teams(header: list[str]) -> list[_Team]:
    """The teams in the order of their first count columns. Empty if this is no header."""
    names = {column: _clean(cell) for column, cell in enumerate(header) if cell.strip()}
    columns = {name.casefold(): column for column, name in names.items()}
    teams: dict[int, _Team] = {}
    for column, name in names.items():
        for dot in re.finditer(r" ?\. ?(?=.)", name):
            payoff = columns.get(name[: dot.start()].casefold())
            if payoff is not None:
                team = teams.setdefault(payoff, _Team(names[payoff], payoff))
                team.action_columns[name[dot.end() :]] = column
                break
    if not teams:
        return []
    used = _used_columns(teams.values())
    for column, name in names.items():
        if columns[name.casefold()] != column:
            raise GameError(f"The header has the column {name!r} twice. Keep one.")
        if column not in used and "." in name:
            raise GameError(f"The column {name!r} {_STRAY}.")
    return list(teams.values())


def _used_columns(teams: Iterable[_Team]) -> set[int]:
    return {c for team in teams for c in (team.payoff_column, *team.action_columns.values())}


def _numbers(header: list[str], rows: list[Row], used: set[int], delimiter: str) -> Floats:
    if not rows:
        raise GameError("There are no rows below the header. Add one for each count profile.")
    cells = [cell for _, row in rows for column, cell in enumerate(row) if column in used]
    mark = decimal_mark(cells)
    if mark is None and delimiter != ";" and not any("," in cell for cell in cells):
        mark = "."
    numbers = np.zeros((len(rows), len(header)))
    for at, (line, row) in enumerate(rows):
        if "".join(row[len(header) :]).strip():
            raise GameError(
                f"Row {line} has more values than the header has columns. "
                "Put quotes around numbers that have a decimal comma."
            )
        for column, (name, cell) in enumerate(zip(header, row + [""] * len(header))):
            try:
                if column in used:
                    numbers[at, column] = parse_number(cell, mark)
                elif re.fullmatch(r"[-+.,\s]*\d[-+.,\d\s]*", cell) and (column or name.strip()):
                    # Notes are passed over, and so are row numbers in an unnamed first column.
                    raise GameError(f"the number {cell.strip()} {_STRAY}")
            except GameError as error:
                raise GameError(f"In row {line}, column {name.strip()!r}: {error}.") from None
    return numbers


def _counts(team: _Team, numbers: Floats, lines: list[int]) -> Ints:
    counts = numbers[:, list(team.action_columns.values())]
    for row, action in np.argwhere((counts < 0) | (counts % 1 != 0) | (counts > 1e15))[:1]:
        name = f"{team.name}.{list(team.action_columns)[action]}"
        raise GameError(
            f"In row {lines[row]}, column {name!r}: {counts[row, action]:g} is not a count of "
            "players. Use a whole number from 0 up, within the size limit."
        )
    totals = counts.sum(axis=1)
    sizes, votes = np.unique(totals, return_counts=True)
    size = sizes[votes.argmax()]
    for row in np.flatnonzero(totals != size)[:1]:
        raise GameError(
            f"In row {lines[row]}, the counts of team {team.name!r} add up to {totals[row]:g}, "
            f"but in other rows to {size:g}. They must add up to the team's size in every row."
        )
    return counts.astype(np.int64)


def _row_of_each_cell(
    roster: Roster, counts: list[Ints], payoffs: Floats, lines: list[int]
) -> Ints:
    cells = cell_index(counts, roster.team_sizes)
    present, first, group = np.unique(cells, return_index=True, return_inverse=True)
    for row in np.flatnonzero((payoffs != payoffs[first[group]]).any(axis=1))[:1]:
        raise GameError(
            f"The payoffs in row {lines[row]} conflict with row {lines[first[group[row]]]}, "
            "which has the same counts. Keep one of them."
        )
    if len(present) < roster.num_cells:
        gap = np.append(np.flatnonzero(present != np.arange(len(present))), len(present))[:1]
        missing = cell_counts(gap, roster.team_sizes, roster.num_actions)
        profile = ", ".join(
            f"{team}.{action}={count}"
            for team, actions, vector in zip(roster.team_names, roster.action_names, missing)
            for action, count in zip(actions, vector[0])
        )
        raise GameError(
            f"The row for {profile} is missing ({roster.num_cells - len(present)} of "
            f"{roster.num_cells} count profiles are). Add one row for each."
        )
    return first
