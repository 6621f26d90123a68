"""Actions with several axes: Box, MultiDiscrete and MultiBinary spaces.

Each axis of an agent is a row of its own. All the axes' choices lie side by side as the team's A
actions, and a row's mask allows only its own axis's. So no learner needs to know of axes, and the
cost never grows with the product of their sizes.

An *index* is a place among those A actions. On a Box it may lie between two bins. Its counts then
share one agent between them, which lets a Gaussian policy's actions reach the env exactly.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.roster import MAX_ACTIONS

DEFAULT_BINS = 5
# The mask of an agent that waits for its turn allows only its last action, and holds this there.
WAITING = 2


@dataclass(frozen=True)
class Axes:
    """K axes, each with `sizes` evenly spaced choices from `low` to `high`."""

    sizes: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    shape: tuple[int, ...]
    dtype: str
    continuous: bool

    def __post_init__(self) -> None:
        if not 0 < sum(self.sizes) <= MAX_ACTIONS:
            raise GameError(
                f"An action's {self.count:,} axes have {sum(self.sizes):,} choices in all, which "
                f"is outside the size limit of 1 to {MAX_ACTIONS:,}. For a Box, lower action_bins."
            )

    @classmethod
    def of(cls, space: spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary) -> Axes:
        low: Any
        if continuous := isinstance(space, spaces.Box):
            low, high, sizes = space.low, space.high, np.full(space.shape, DEFAULT_BINS)
        else:
            sizes = np.broadcast_to(getattr(space, "nvec", 2), space.shape)
            low = getattr(space, "start", 0 * sizes)
            high = low + sizes - 1
        lists = (tuple(np.ravel(x).tolist()) for x in (sizes, low, high))
        return cls(next(lists), next(lists), next(lists), space.shape, str(space.dtype), continuous)

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> Axes:
        own: Any = {k: tuple(x) if isinstance(x, list) else x for k, x in fields.items()}
        return cls(**own)

    def with_bins(self, bins: int) -> Axes:
        return replace(self, sizes=(bins,) * self.count) if self.continuous else self

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    @cached_property
    def starts(self) -> np.ndarray:
        """The index of each axis's first choice. Shape (K,)."""
        return np.cumsum([0, *self.sizes[:-1]])

    @cached_property
    def masks(self) -> np.ndarray:
        """Each axis's choices. Shape (K, A)."""
        return np.eye(self.count, dtype=bool).repeat(self.sizes, axis=1)

    def rows(self, agents: np.ndarray) -> np.ndarray:
        """Agents' observations, which end with their masks, as rows. (..., d) -> (..., K, d)."""
        rows = agents[..., None, :].repeat(self.count, axis=-2)
        masks = rows[..., -sum(self.sizes) :]
        masks *= self.masks
        masks += self.masks & ~masks.any(axis=-1, keepdims=True)
        return rows

    def values(self, indices: np.ndarray) -> np.ndarray:
        """Actions in the env's own space. Shape (..., K) -> (..., *shape)."""
        first, gap = self._grid
        values = (first + gap * (indices - self.starts)).clip(self.low, self.high)
        values = values if np.dtype(self.dtype).kind == "f" else values.round()
        return values.astype(self.dtype).reshape((*indices.shape[:-1], *self.shape))

    def counts(self, indices: np.ndarray) -> Floats:
        """Shape (..., K) -> (..., K, A). Each row adds up to exactly 1. Its mean is its index."""
        places = ((indices - self.starts) * 2**30).round() / 2**30
        below = np.floor(places).clip(0, np.maximum(np.array(self.sizes) - 2, 0))[..., None]
        part, at = places[..., None] - below, np.arange(sum(self.sizes)) - self.starts[:, None]
        return (at == below) * (1 - part) + (at == below + 1) * part

    def centred(self, indices: np.ndarray) -> Floats:
        """On the scale of a Gaussian head, where a Box runs from -1 to 1. Shape (..., K)."""
        return 2 * (indices - self.starts) / (np.array(self.sizes) - 1) - 1

    def from_centred(self, centred: np.ndarray) -> Floats:
        return self.starts + (centred + 1) / 2 * (np.array(self.sizes) - 1)

    def is_action(self, answer: Any) -> bool:
        """Whether a policy's answer is a point in a Box, and not probabilities."""
        return self.continuous and np.shape(answer) == self.shape

    def probs_of(self, answer: Any, name: str) -> Floats:
        """A policy's answer as one row of probabilities for each axis. Shape (K, A)."""
        if self.is_action(answer):
            if not np.isfinite(action := np.ravel(answer).astype(float)).all():
                raise GameError(f"{name} holds a NaN or infinite number.")
            first, gap = self._grid
            places = (action.clip(self.low, self.high) - first) / np.where(gap > 0, gap, 1)
            return self.counts(self.starts + places)
        if not hasattr(answer, "__len__") or len(answer) != self.count:
            point = f", or an action of shape {self.shape}" * self.continuous
            raise GameError(f"{name} must have probabilities for each of {self.count} axes{point}.")
        probs = np.zeros(self.masks.shape)
        for row, own, start, size in zip(probs, answer, self.starts, self.sizes):
            # Fewer bins serve too, if they are among these.
            given = np.size(own)
            stride = (size - 1) // (given - 1) if self.continuous and 1 < given < size else 1
            spots = row[start : start + size : stride if stride * (given - 1) == size - 1 else 1]
            spots[:] = checks.distributions(name, own, spots.shape, "choices")
        return probs

    def by_axis(self, probs: Floats) -> Any:
        """Rows (K, A) as each axis's own probabilities: an array, or a list if sizes differ."""
        parts = [row[mask] for row, mask in zip(probs, self.masks)]
        return np.array(parts) if len(set(self.sizes)) == 1 else parts

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Each axis's first value, and the gap to the next. An unbounded axis spans 2."""
        low, high = np.array([self.low, self.high], float)
        first = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - 2, -1))
        span = np.where(np.isfinite(high), high - first, 2)
        return first, span / np.maximum(np.array(self.sizes) - 1, 1)
