"""Solving the critic's stage games, steadily from one update to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rllib_delac.data.state import Stateful
from team_symmetric_envs.equilibria.engine import attempt_batch, split
from team_symmetric_envs.games.counts import count_vectors

SWITCH_DISTANCE = 0.25
MAX_REMEMBERED = 10_000


class Solutions(NamedTuple):
    strategies: tuple[np.ndarray, ...]  # (U, A_i) per team.
    values: np.ndarray  # (U, m)
    solved: np.ndarray  # (U,)


Shape = tuple[int, ...]
Concept = Callable[[Shape, Shape, np.ndarray, Sequence[np.ndarray] | None], Solutions]


def nash(
    sizes: Shape, num_actions: Shape, tables: np.ndarray, near: Sequence[np.ndarray] | None
) -> Solutions:
    found, solved = attempt_batch(sizes, num_actions, tables, near)
    return Solutions(found.strategies, found.values, solved)


def best_response(
    sizes: Shape, num_actions: Shape, tables: np.ndarray, near: Sequence[np.ndarray] | None
) -> Solutions:
    """For a lone team, whose equilibria are its local optima: the best one from several starts."""
    best = nash(sizes, num_actions, tables, near)
    margin = 1e-6 * np.ptp(tables.reshape(len(tables), -1), axis=1)
    pure = tables[:, 0, count_vectors(sizes[0], num_actions[0]).argmax(axis=0)].argmax(axis=1)
    peak = count_vectors(sizes[0], num_actions[0])[tables[:, 0].argmax(axis=1)] / sizes[0]
    for start in (np.eye(num_actions[0])[pure], peak):
        found = nash(sizes, num_actions, tables, [start])
        better = found.solved & ~(best.solved & (found.values[:, 0] <= best.values[:, 0] + margin))
        best.strategies[0][better] = found.strategies[0][better]
        best.values[better], best.solved[better] = found.values[better], True
    return best


def solve_masked(
    concept: Concept,
    sizes: Shape,
    num_actions: Shape,
    tables: np.ndarray,
    near: Sequence[np.ndarray] | None,
    allowed: np.ndarray,
) -> Solutions:
    """Solve each game without its forbidden actions. `allowed` has shape (U, sum of A_i)."""
    profiles = np.zeros(allowed.shape)
    values, solved = np.zeros(tables.shape[:2]), np.zeros(len(tables), dtype=bool)
    patterns, kinds = np.unique(allowed, axis=0, return_inverse=True)
    for kind, pattern in enumerate(patterns):
        rows, masks = np.flatnonzero(kinds.ravel() == kind), split(pattern, num_actions)
        kept = [~count_vectors(n, len(m))[:, ~m].any(axis=1) for n, m in zip(sizes, masks)]
        smaller = tables[np.ix_(rows, np.arange(len(sizes)), *kept)]
        start = near and [_normalised(x[rows][:, mask]) for x, mask in zip(near, masks)]
        found = concept(sizes, tuple(int(mask.sum()) for mask in masks), smaller, start)
        profiles[np.ix_(rows, pattern)] = np.hstack(found.strategies)
        values[rows], solved[rows] = found.values, found.solved
    return Solutions(split(profiles, num_actions), values, solved)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return (weights + 1e-12) / (weights + 1e-12).sum(axis=1, keepdims=True)


class Selection(Stateful):
    """The last answer in each recent state, which the next answer stays near."""

    SAVED = ("_last",)

    def __init__(self) -> None:
        self._last: dict[bytes, np.ndarray] = {}

    def latest(self, states: np.ndarray, fallback: Callable[[], np.ndarray]) -> np.ndarray:
        """Flat profiles. New states take the policy's own, which ties them to similar states."""
        known = [self._last.get(state.tobytes()) for state in states]
        if all(profile is not None for profile in known):
            return np.array(known)
        return np.array([new if old is None else old for old, new in zip(known, fallback())])

    def record(self, states: np.ndarray, found: Solutions) -> int:
        """Remember the solved states. Returns how many jumped away from their last answer."""
        if not found.solved.any():
            return 0
        names = [state.tobytes() for state in states[found.solved]]
        profiles = np.hstack(found.strategies)[found.solved]
        before = np.array([self._last.get(name, x) for name, x in zip(names, profiles)])
        self._last.update(zip(names, profiles))
        if len(self._last) > MAX_REMEMBERED:
            self._last = dict(list(self._last.items())[-MAX_REMEMBERED // 2 :])
        return int((np.abs(profiles - before) > SWITCH_DISTANCE).any(axis=-1).sum())
