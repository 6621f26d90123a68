"""One row per cell: a `team.action` column holds a count, and a `team` column a payoff.

A team with own payoffs has a `team.action payoff` column for each action instead.
"""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.profiles import by_action, check_complete, game_of
from team_symmetric_envs.formats.spreadsheet import decimal_mark, escape, parse_number, unescape
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.counts import Floats, Ints, cell_index
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import TeamGame

# A file with no title that says otherwise is version 1.
VERSION = 1
_VERSION_TITLE = re.compile(r"team-game\W+version\W+(\d{1,9})", re.IGNORECASE)
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_OWN = " payoff"
_STRAY = (
    "fits no team. Each team needs one 'team' column of payoffs, and one 'team.action' column of "
    "counts per action. Own payoffs need a 'team.action payoff' column per action"
)

Row = tuple[int, list[str]]


@dataclass
class _Team:
    name: str
    payoff_columns: list[int]  # One, or one for each action.
    own_payoffs: bool = False
    action_columns: dict[str, int] = field(default_factory=dict)


def dumps(game: TeamGame) -> str:
    names = list(zip(game.team_names, game.action_names))
    header = [escape(f"{team}.{action}") for team, actions in names for action in actions]
    header += [name + _OWN for name in header] if game.own_payoffs else map(escape, game.team_names)
    try:
        read_back = [(team.name, tuple(team.action_columns)) for team in _teams(header)]
    except GameError:
        read_back = []
    if read_back != names:
        raise GameError(
            "A CSV header cannot keep these team and action names: it ignores letter case and "
            "stray spaces, and splits at dots. Rename them, or save as .json."
        )
    counts, payoffs = map(np.hstack, zip(*by_action(game)))
    if not game.own_payoffs:
        payoffs = game.payoffs.reshape(game.num_teams, -1).T
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for cell, row in zip(counts, payoffs):
        paid = [repr(u).removesuffix(".0") for u in row.tolist()]
        if game.own_payoffs:
            paid = [text if count else "" for text, count in zip(paid, cell)]
        writer.writerow(cell.tolist() + paid)
    return out.getvalue()


def loads(text: str) -> TeamGame:
    delimiter, header, rows = _split(text)
    teams = _teams(header)
    numbers = _numbers(header, rows, teams, delimiter)
    lines = [line for line, _ in rows]
    counts = [_counts(team, numbers, lines) for team in teams]
    roster = Roster(
        [int(team[0].sum()) for team in counts],
        [len(team.action_columns) for team in teams],
        [team.name for team in teams],
        [list(team.action_columns) for team in teams],
    )
    roster.check_size(own_payoffs=any(team.own_payoffs for team in teams))
    payoffs = [_payoffs(team, own, numbers, lines) for team, own in zip(teams, counts)]
    order = _row_of_each_cell(roster, counts, np.column_stack(payoffs), lines)
    return game_of(roster, [own[order] for own in payoffs])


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
    teams: dict[str, _Team] = {}
    for column, name in names.items():
        for dot in re.finditer(r" ?\. ?(?=.)", name):
            payoff = columns.get(name[: dot.start()].casefold())
            if payoff is not None:
                team = teams.setdefault(names[payoff].casefold(), _Team(names[payoff], [payoff]))
                team.action_columns[name[dot.end() :]] = column
                break
        else:
            parts, payoff = (
                re.split(r" ?\. ?(?=.)", name, maxsplit=1),
                columns.get(name.casefold() + _OWN),
            )
            if parts[1:] and payoff is not None:
                team = teams.setdefault(parts[0].casefold(), _Team(parts[0], [], own_payoffs=True))
                team.action_columns[parts[1]] = column
                team.payoff_columns.append(payoff)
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
    return {c for team in teams for c in (*team.payoff_columns, *team.action_columns.values())}


def _numbers(header: list[str], rows: list[Row], teams: list[_Team], delimiter: str) -> Floats:
    """A blank own payoff is NaN."""
    if not rows:
        raise GameError("There are no rows below the header. Add one for each count profile.")
    used = _used_columns(teams)
    optional = {column for team in teams if team.own_payoffs for column in team.payoff_columns}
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
                if column in optional and cell.strip().lower() in ("", "-", "nan", "na", "n/a"):
                    numbers[at, column] = np.nan
                elif column in used:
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


def _payoffs(team: _Team, counts: Ints, numbers: Floats, lines: list[int]) -> Floats:
    """Shape (rows,), or (rows, A) with own payoffs."""
    if not team.own_payoffs:
        return numbers[:, team.payoff_columns[0]]
    payoffs = np.where(counts > 0, numbers[:, team.payoff_columns], 0)
    for row, action in np.argwhere(np.isnan(payoffs))[:1]:
        name = f"{team.name}.{list(team.action_columns)[action]}"
        raise GameError(f"In row {lines[row]}, someone plays {name!r}, so it needs a payoff.")
    return payoffs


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
    check_complete(roster, present, "row")
    return first
