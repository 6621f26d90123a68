"""Declaring an algorithm's settings: each has a default and a check."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rllib_delac.errors import SetupError
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games import checks

Check = Callable[[str, Any], object]


class Setting(NamedTuple):
    default: Any
    check: Check


def real(low: float = 0, high: float = np.inf) -> Check:
    return lambda name, value: checks.number(name, value, low, high)


def whole(low: int = 1, high: float = np.inf) -> Check:
    return lambda name, value: checks.whole_number(name, value, low, high)


def optional(check: Check) -> Check:
    return lambda name, value: value is None or check(name, value)


def one_of(*choices: Any) -> Check:
    def check(name: str, value: Any) -> None:
        if not any(type(value) is type(choice) and value == choice for choice in choices):
            raise SetupError(unknown_name(f"{name} value", value, map(str, choices)))

    return check


flag = one_of(True, False)


def listed(each: Check) -> Check:
    def check(name: str, value: Any) -> None:
        if not isinstance(value, list | tuple) or not value:
            raise SetupError(f"{name} must be a list that is not empty, not {value!r}.")
        for item in value:
            each(f"Each entry of {name}", item)

    return check


def schedule(each: Check) -> Check:
    """A number, or RLlib's list of [step, value] pairs."""

    def check(name: str, value: Any) -> None:
        if not isinstance(value, list | tuple):
            each(name, value)
            return
        listed(listed(real()))(name, value)
        if any(len(pair) != 2 for pair in value):
            raise SetupError(f"{name} must be a number, or a list of [step, value] pairs.")
        for _, level in value:
            each(name, level)

    return check


def scheduled(value: Any, steps: int) -> float | None:
    """A list schedule's value after `steps`. None if `value` is a plain number."""
    if not isinstance(value, list | tuple):
        return None
    return float(np.interp(steps, [at for at, _ in value], [level for _, level in value]))
