"""The project's own format, which holds either kind of game without loss."""

from __future__ import annotations

import json
from typing import Any

from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.formats import egta_format
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.checks import as_whole
from team_symmetric_envs.games.tables import Game, StochasticTeamGame, TeamGame

FORMAT = "team-game"
VERSION = 1
_SHAPE = ("team_sizes", "num_actions")
_NAMES = ("team_names", "action_names")
# Per kind: the class, its required fields and its optional ones.
_KINDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "one-shot": (TeamGame, (*_SHAPE, "payoffs"), (*_NAMES, "players")),
    "stochastic": (
        StochasticTeamGame,
        (*_SHAPE, "discount", "rewards", "transitions"),
        (*_NAMES, "initial"),
    ),
}


def dumps(game: Game) -> str:
    kind = "one-shot" if isinstance(game, TeamGame) else "stochastic"
    _, required, optional = _KINDS[kind]
    fields = {"format": FORMAT, "version": VERSION, "kind": kind}
    fields |= {name: getattr(game, name) for name in (*_SHAPE, *optional, *required)}
    lines = [
        f'  "{name}": {json.dumps(value, ensure_ascii=False, default=lambda a: a.tolist())}'
        for name, value in fields.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def loads(text: str) -> Game:
    try:
        fields = json.loads(text, object_pairs_hook=_fields)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise GameError(f"Not valid JSON at {where}: {error.msg}.") from None
    except GameError:
        raise
    except (RecursionError, ValueError):
        raise GameError("Not a game: the JSON is nested too deeply or has a huge number.") from None
    named = fields.items() if isinstance(fields, dict) else ()
    fields = _fields([(key.strip().lower(), value) for key, value in named])
    if egta_format.is_egta(fields):
        return egta_format.read(fields)
    if str(fields.pop("format", "")).strip().lower() != FORMAT:
        raise GameError(
            f'Not a game file: it needs the field "format": "{FORMAT}", or EGTA\'s "players", '
            '"strategies" and "profiles".'
        )
    for name in fields.keys() & {"version", "players", *_SHAPE}:
        fields[name] = _whole(fields[name], depth=2)
    check_version(fields.pop("version", None), VERSION, "game file")
    kind = str(fields.pop("kind", None)).strip().lower()
    if kind not in _KINDS:
        raise GameError(unknown_name("'kind'", kind, _KINDS))
    game_class, required, optional = _KINDS[kind]
    for name in fields:
        if name not in required + optional:
            raise GameError(unknown_name("field", name, required + optional))
    for name in required:
        if name not in fields:
            raise GameError(f"The field {name!r} is missing. A {kind} game needs it.")
    return game_class(**fields)


def _whole(value: Any, depth: int) -> Any:
    """Some tools write every number as 2.0."""
    listed = depth and isinstance(value, list)
    return [_whole(item, depth - 1) for item in value] if listed else as_whole(value)


def _fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) is not value:
            raise GameError(f"The field {key!r} appears twice. Keep one.")
    return fields
