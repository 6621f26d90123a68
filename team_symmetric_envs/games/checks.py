"""Checks on the numbers and arrays that users pass in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Strategies

SUM_TOLERANCE = 1e-6


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    valid = isinstance(value, Real) and not isinstance(value, bool)
    if not (valid and max(low, -1e308) <= value <= min(high, 1e308)):
        raise GameError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def as_whole(value: Any) -> Any:
    """2 for 2.0, as spreadsheets and Tune give it. Anything else stays as it is."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return int(value) if whole and abs(float(value)) < 2**53 else value


def whole_number(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int in [low, high]."""
    value = as_whole(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise GameError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def table(name: str, values: Any, shape: tuple[int, ...], axes: str) -> Floats:
    """A read-only float copy of `values`, which must be finite and have this shape."""
    expected = f"{name} must have shape {shape} ({axes})"
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        if array.shape == shape:
            array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise GameError(f"{expected}, but it is not a rectangular array of numbers.") from None
    if array.shape != shape:
        raise GameError(f"{expected}, but it has shape {array.shape}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        found = "NaN" if np.isnan(array[tuple(where)]) else "infinite"
        raise GameError(f"{name}{where} is {found}. Every entry must be a finite number.")
    array.setflags(write=False)
    return array


def distributions(name: str, values: Any, shape: tuple[int, ...], axes: str) -> Floats:
    """Like `table`, where the last axis holds probabilities. Rounded rows are rescaled."""
    array = table(name, values, shape, axes)
    if array.size and array.min() < -1e-12:
        where = np.argwhere(array < -1e-12)[0].tolist()
        raise GameError(f"{name}{where} is {array[tuple(where)]:g}, a negative probability.")
    error = np.abs(array.sum(axis=-1) - 1)
    if (error > SUM_TOLERANCE).any():
        where = np.argwhere(error > SUM_TOLERANCE)[0].tolist()
        total = array[tuple(where)].sum()
        raise GameError(f"{name}{where or ''} sums to {total:.9g}. Probabilities must sum to 1.")
    if array.size and (error.max() > 1e-13 or array.min() < 0):
        array = array.clip(min=0)
        array /= array.sum(axis=-1, keepdims=True)
        array.setflags(write=False)
    return array


def profile(
    strategies: Any,
    num_actions: Sequence[int],
    leading: tuple[int, ...] = (),
    name: str = "strategies",
) -> Strategies:
    """One checked array of shape (*leading, A_i) per team."""
    shapes = [(*leading, actions) for actions in num_actions]
    return shaped_profile(strategies, shapes, "the last axis is actions", name)


def shaped_profile(
    strategies: Any, shapes: Sequence[tuple[int, ...]], axes: str, name: str
) -> Strategies:
    """One checked array per team, given as they are or as an Equilibrium's."""
    strategies = getattr(strategies, "strategies", strategies)
    if not hasattr(strategies, "__len__") or len(strategies) != len(shapes):
        raise GameError(f"{name} must hold one array for each of the {len(shapes)} teams.")
    return tuple(
        distributions(f"{name}[{team}]", strategy, shape, axes)
        for team, (strategy, shape) in enumerate(zip(strategies, shapes))
    )
