"""Loading and saving games, in the format that the file's suffix names."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats import csv_format, egta_format, json_format, nfg_format
from team_symmetric_envs.formats.disk import check_encoding, read_text, write_text
from team_symmetric_envs.games.tables import Game, TeamGame, check_game

SUFFIXES = (".json", ".csv", ".nfg")


def load_game(
    path: str | os.PathLike[str], encoding: str | None = None, *, roles: bool = False
) -> Game:
    """Read a .json, .csv or .nfg game. Loading never runs code from the file.

    Unicode encodings are detected. Other files are read as Windows-1252 unless `encoding` is given.
    With `roles`, the interchangeable players of any .nfg file form a team, whatever their payoffs.
    """
    check_encoding(encoding)
    suffix = _suffix(path)
    if roles and suffix != ".nfg":
        raise GameError(f"Only .nfg files are grouped by role. {path} names its own teams.")
    readers = json_format.loads, csv_format.loads, partial(nfg_format.loads, roles=roles)
    reader: Callable[[str], Game] = readers[SUFFIXES.index(suffix)]
    try:
        return reader(read_text(Path(path), encoding))
    except GameError as error:
        raise GameError(f"{path}: {error}") from None


def save_game(
    game: Game, path: str | os.PathLike[str], outcomes: bool = False, *, egta: bool = False
) -> None:
    """Write a .json, .csv or .nfg file atomically.

    `outcomes` picks .nfg's outcome form, and `egta` the JSON that gameanalysis reads.
    """
    check_game(game, "save_game")
    suffix = _suffix(path)
    if outcomes and suffix != ".nfg":
        raise GameError(f"Only .nfg files have an outcome form, and {path} is not one.")
    if egta and suffix != ".json":
        raise GameError(f"EGTA's format is JSON, so {path} must end in .json.")
    try:
        write_text(path, _dumps(game, "EGTA" if egta else suffix, outcomes))
    except UnicodeEncodeError as error:
        broken = error.object[error.start : error.end]
        raise GameError(f"A name holds {broken!r}, which is not text. Rename it.") from None


def _dumps(game: Game, suffix: str, outcomes: bool) -> str:
    if suffix == ".json":
        return json_format.dumps(game)
    if not isinstance(game, TeamGame):
        raise GameError(
            f"{suffix} files hold one-shot games. Save a stochastic game as .json, in our format."
        )
    if suffix == "EGTA":
        return egta_format.dumps(game)
    return csv_format.dumps(game) if suffix == ".csv" else nfg_format.dumps(game, outcomes)


def _suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise GameError(f"{path}: A game file's name must end in {', '.join(SUFFIXES)}.")
    return suffix
