"""Inputs that show a network how far apart things are, which it is slow to work out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.outside.observations import Span

MOST_COORDINATES, FAR = 16, 3
REAL_VALUES = 32  # A number that takes more values than this counts as a real one.
NEAR = 0.25  # In deviations of the number.


@dataclass(frozen=True)
class Distances:
    """For grid worlds. It adds each two coordinates' distance, and all far ones are alike."""

    columns: tuple[int, ...] = ()

    @classmethod
    def of(cls, obs: np.ndarray) -> Distances:
        """A coordinate is a whole number that spans more than two values. There may be none."""
        if obs.dtype == np.uint8 or (obs != obs.round()).any():
            return cls()
        columns = np.flatnonzero(np.ptp(obs, axis=0) > 1).tolist()
        return cls(tuple(columns) if 2 <= len(columns) <= MOST_COORDINATES else ())

    def __bool__(self) -> bool:
        return bool(self.columns)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if not self:
            return inputs
        first, second = np.take(self.columns, np.triu_indices(len(self.columns), 1))
        return np.hstack([inputs, np.abs(inputs[:, first] - inputs[:, second]).clip(max=FAR)])

    def spans(self, width: int) -> list[Span]:
        """Where they stand, after inputs of this width."""
        count = len(self.columns) * (len(self.columns) - 1) // 2
        return [Span(width, width + count)] * bool(self)


@dataclass(frozen=True)
class Nearness:
    """Adds a bump at zero for each real number. Positions are often relative to the agent's."""

    columns: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, inputs: np.ndarray) -> Nearness:
        columns = np.flatnonzero(value_counts(inputs) > REAL_VALUES)
        return cls(columns, NEAR * inputs[:, columns].std(axis=0))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return np.hstack([inputs, 1 / (1 + np.square(inputs[:, self.columns] / self.widths))])

    def spans(self, width: int) -> list[Span]:
        return [Span(width, width + len(self.columns))] * bool(len(self.columns))


def value_counts(inputs: np.ndarray) -> np.ndarray:
    """How many values each column takes."""
    return 1 + (np.diff(np.sort(inputs, axis=0), axis=0) > 0).sum(axis=0)
