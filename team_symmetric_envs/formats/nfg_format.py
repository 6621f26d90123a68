"""Gambit's strategic-form files, in their payoff and outcome forms.

Joint actions are listed with the first player's action changing fastest.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from urllib.parse import quote, unquote

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.spreadsheet import parse_number
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games import normal_form
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.tables import TeamGame

# Under this title, player names say which team each is in, so identical teams stay apart.
TITLE = "Team game: players are named team_index"
# Gambit reads only printable ASCII with single inner spaces, and garbles backslashes. Under this
# title, such characters are written as in a URL.
ESCAPED_TITLE = f"{TITLE}, and names are percent-encoded"
_UNREADABLE = re.compile(r"[^ -~]|\\|^ | $| (?= )")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}"]|[^\s{}",]+', re.DOTALL)


def dumps(game: TeamGame, outcomes: bool = False) -> str:
    cells, rows = _outcomes(game)
    places = sorted((p, t, i) for t, team in enumerate(game.players) for i, p in enumerate(team))
    names = [[f"{game.team_names[t]}_{i}" for _, t, i in places]]
    names += [list(game.action_names[t]) for _, t, _ in places]
    escaped = any(_UNREADABLE.search(name) for listed in names for name in listed)
    players, *lists = (_braced(_quoted(name, escaped) for name in listed) for listed in names)
    title, actions = ESCAPED_TITLE if escaped else TITLE, _braced(lists)
    if outcomes:
        listed = "\n".join(f'{{ "c{cell}" {", ".join(row)} }}' for cell, row in enumerate(rows))
        body = f"{{\n{listed}\n}}\n" + " ".join(map(str, cells + 1))
    else:
        lines = [" ".join(row) for row in rows]
        body = "\n".join(lines[cell] for cell in cells)
    return f'NFG 1 R "{title}" {players}\n{actions}\n""\n\n{body}\n'


def _outcomes(game: TeamGame) -> tuple[Ints, list[list[str]]]:
    """Each joint action's outcome, and each outcome's payoffs by player."""
    if game.own_payoffs:
        paid = normal_form.profile_payoffs(game).T.reshape(-1, sum(game.team_sizes))
        rows, which = np.unique(paid, axis=0, return_inverse=True)
        return which.ravel(), [list(map(_exact, row)) for row in rows]
    cells = normal_form.cells_of_profiles(game).ravel(order="F")
    owners = sorted((p, team) for team, players in enumerate(game.players) for p in players)
    by_cell = (list(map(_exact, row)) for row in game.payoffs.reshape(game.num_teams, -1).T)
    return cells, [[row[team] for _, team in owners] for row in by_cell]


def _braced(items: Iterable[str]) -> str:
    return "{ " + " ".join(items) + " }"


def _quoted(text: str, escaped: bool) -> str:
    if escaped:
        text = _UNREADABLE.sub(lambda found: quote(found[0]), text.replace("%", "%25"))
    return '"' + text.replace('"', r"\"") + '"'


def _exact(value: float) -> str:
    """The shorter of a decimal and a fraction that read back as this float."""
    decimal = np.format_float_positional(value + 0.0, trim="-")
    if len(decimal) > 12 and float(fraction := Fraction(value).limit_denominator(10**5)) == value:
        return str(fraction)
    return decimal


class _Reader:
    """Tokens, with errors that give the line."""

    def __init__(self, text: str) -> None:
        self._text, self._matches = text, _TOKEN.finditer(text)
        self.token, self._at = "", 0
        self.take()

    def take(self) -> str:
        taken, match = self.token, next(self._matches, None)
        self.token, self._at = (match[0], match.start()) if match else ("", len(self._text))
        return taken

    def fail(self, wanted: str) -> GameError:
        found = repr(self.token[:40]) if self.token else "the end of the file"
        line = self._text.count("\n", 0, self._at) + 1
        return GameError(f"On line {line}, expected {wanted} but found {found}.")

    def expect(self, *tokens: str) -> None:
        if self.token.upper() not in tokens:
            raise self.fail(" or ".join(map(repr, tokens)))
        self.take()

    def at_text(self) -> bool:
        return len(self.token) > 1 and self.token.startswith('"')

    def text(self) -> str:
        if not self.at_text():
            raise self.fail("a name in quotes")
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def texts(self) -> list[str]:
        self.expect("{")
        names = [self.text()]
        while self.token != "}":
            names.append(self.text())
        self.take()
        return names

    def whole(self, wanted: str, low: int, high: int = 10**18) -> int:
        if not (re.fullmatch(r"[0-9]{1,18}", self.token) and low <= int(self.token) <= high):
            raise self.fail(wanted)
        return int(self.take())

    def payoff(self) -> float:
        try:
            value = parse_number(self.token)
        except GameError:
            raise self.fail("a finite payoff such as 2, 0.5 or 1/3") from None
        self.take()
        return value


def loads(text: str, roles: bool = False) -> TeamGame:
    reader = _Reader(text)
    reader.expect("NFG")
    check_version(reader.whole("the format version", 1), 1, ".nfg file")
    reader.expect("R", "D")
    title, players = reader.text(), reader.texts()
    reader.expect("{")
    actions: list[list[str]] = []
    if reader.token == "{":
        actions = [reader.texts() for _ in players]
    if title == ESCAPED_TITLE:
        title, (players, *actions) = TITLE, [list(map(unquote, x)) for x in (players, *actions)]
    sizes = list(map(len, actions)) or [reader.whole("a number of actions", 1) for _ in players]
    reader.expect("}")
    normal_form.check_normal_form_size(len(players), sum(map(math.log10, sizes)))
    if reader.at_text():
        reader.take()
    flat = _read_payoffs(reader, len(players), math.prod(sizes))
    payoffs = flat.reshape(*reversed(sizes), len(players)).T

    stems = [re.sub(r"[\s_]*\d+$", "", name) for name in players]
    if title == TITLE:
        stems = [name.rpartition("_")[0] for name in players]
    labels = stems if title == TITLE else [None] * len(players)
    teams = normal_form.find_teams(payoffs, labels, roles or title == TITLE)
    names = [stems[t[0]] if len({stems[p] for p in t}) == 1 else "" for t in teams]
    if title != TITLE:
        joined = ["+".join(players[p] for p in team) for team in teams]
        names = [n if n and len(t) > 1 else j for n, t, j in zip(names, teams, joined)]
    return TeamGame(
        [len(team) for team in teams],
        [sizes[team[0]] for team in teams],
        normal_form.count_table(payoffs, teams),
        _usable(names, len(teams), "team"),
        [_usable(actions[team[0]] if actions else [], sizes[team[0]], "a") for team in teams],
        teams,
    )


def _read_payoffs(reader: _Reader, players: int, profiles: int) -> Floats:
    if reader.token == "{":
        reader.take()
        outcomes = [[0.0] * players]
        while reader.token != "}":
            reader.expect("{")
            reader.text()
            outcomes.append([reader.payoff() for _ in range(players)])
            reader.expect("}")
        reader.take()
        wanted = f"an outcome number from 0 to {len(outcomes) - 1}"
        chosen = [reader.whole(wanted, 0, len(outcomes) - 1) for _ in range(profiles)]
        payoffs = np.array(outcomes)[chosen]
    else:
        payoffs = np.array([reader.payoff() for _ in range(profiles * players)])
    if reader.token:
        raise reader.fail(f"the end of the file after {profiles} joint actions")
    return payoffs


def _usable(names: list[str], count: int, stem: str) -> list[str]:
    """Gambit allows blank and repeated names. Those get numbered ones."""
    distinct = len({name for name in names if name.strip()}) == count
    return names if distinct else [f"{stem}{index}" for index in range(count)]
