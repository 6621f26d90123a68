"""Reading KEY=VALUE arguments, and ending a command with the right message and status."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from team_symmetric_envs.errors import GameError, SolveError

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def add_pairs(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=meaning)


def parse_value(text: str) -> Any:
    """A number, true, false, null, a list such as 3,3 or [[1,0],[0,1]], or else the text."""
    text = text.strip()
    listed = text.replace("(", "[").replace(")", "]").replace(",]", "]")
    for parse in (int, float, lambda _: json.loads(listed.lower().replace("none", "null"))):
        try:
            return parse(text)
        except ValueError:
            pass
    if "," in text and not re.search(r"[\[(]", text):
        return [parse_value(part) for part in text.split(",") if part.strip()]
    return text


def parse_pairs(pairs: Sequence[str]) -> dict[str, Any]:
    parsed = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals or not key.strip():
            raise GameError(f"{pair!r} is not of the form KEY=VALUE, such as team_sizes=3,3.")
        parsed[key.strip()] = parse_value(value)
    return parsed


def run_command(
    program: str, command: Callable[[], int | None], failures: tuple[type[Exception], ...] = ()
) -> int:
    """Run `command`, turning the errors that users can cause into one message and a status."""
    expected: tuple[type[Exception], ...] = (GameError, OSError, SolveError, *failures)
    try:
        return command() or 0
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except expected as error:
        print(f"{program}: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, GameError | OSError) else FAILED
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return INTERRUPTED
