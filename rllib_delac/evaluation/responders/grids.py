"""Grid worlds, where what matters is how far apart things are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.outside.observations import Span

MOST_COORDINATES, FAR = 16, 3


@dataclass(frozen=True)
class Distances:
    """Adds each two coordinates' distance to a network's inputs. All far ones are alike."""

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
