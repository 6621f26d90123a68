"""Reading KEY=VALUE arguments, and ending a command with the right message and status."""

from __future__ import annotations

import argparse
import ast
import json
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from team_symmetric_envs.errors import GameError, SolveError
from team_symmetric_envs.formats.interrupts import Terminated, sigterm_as_interrupt

BAD_INPUT, FAILED, INTERRUPTED, TERMINATED = 2, 1, 130, 143
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def add_pairs(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=meaning)


def parse_value(text: str) -> Any:
    """A number, true, false, null, a Python or JSON literal, a list such as 3,3, or else text."""
    text = text.strip()
    for parse in (int, float, _literal):
        try:
            return parse(text)
        except (ValueError, SyntaxError, TypeError):
            pass
    if "," in text and not re.search(r"[\[(]", text):
        return [parse_value(part) for part in text.split(",") if part.strip()]
    return _WORDS.get(text.lower(), text)


class _BareWords(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(parse_value(node.id))


def _literal(text: str) -> Any:
    if not text.startswith(tuple("[({\"'")):
        raise ValueError(text)
    value = ast.literal_eval(_BareWords().visit(ast.parse(text, mode="eval")))
    listed = [value] if text[0] == "(" and not isinstance(value, tuple) else value
    return json.loads(json.dumps(listed))  # Tuples become lists, as a stored run has them.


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
        with sigterm_as_interrupt():
            return command() or 0
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except expected as error:
        print(f"{program}: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, GameError | OSError) else FAILED
    except Terminated:
        print(f"{program}: terminated", file=sys.stderr)
        return TERMINATED
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return INTERRUPTED
