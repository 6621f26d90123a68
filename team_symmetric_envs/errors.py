"""The errors that the package raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class GameError(ValueError):
    """A malformed game, strategy, parameter, action or file."""


class SolveError(RuntimeError):
    """Every method failed. `strategies` is the best profile found, and `regret` its regret."""

    def __init__(self, message: str, strategies: Any = None, regret: Any = None) -> None:
        super().__init__(message)
        self.strategies = strategies
        self.regret = regret


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """A message that offers the nearest valid name and lists them all."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Valid choices: {', '.join(names)}."
