"""Steps as the pooled critic learns from them, and their replay."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.algorithms.pooled.crowds import Crowd, merge_rows
from rllib_delac.sampling.replay import ReplayBuffer
from rllib_delac.sampling.transitions import Columns, Transitions
from rllib_delac.targets import n_step_returns


@dataclass
class PooledSteps(Columns):
    """B steps with merged rows. Each leads to a later moment, whose value completes its return."""

    state: np.ndarray  # (B, d), with d = 0 where the observations say all.
    new_state: np.ndarray
    rewards: np.ndarray  # (B, m): discounted and summed, up to the later moment.
    discounts: np.ndarray  # (B, m): the weight of that moment's value.
    obs: list[np.ndarray]  # (B, R, d_i)
    keys: list[np.ndarray]  # (B, R)
    counts: list[np.ndarray]  # (B, R, A_i)
    new_obs: list[np.ndarray]  # (B, R', d_i)
    new_keys: list[np.ndarray]
    new_sizes: list[np.ndarray]  # (B, R')

    @classmethod
    def of(
        cls, batch: Transitions, gamma: float, span: int | None, keeps_state: bool
    ) -> PooledSteps:
        """Returns add up `span` rewards. With None they run to the episode's end, and stop."""
        ended = np.stack([batch.team_ended(team) for team in range(len(batch.obs))], axis=1)
        discount_t = gamma * ~(ended if span else ended | batch.last[:, None])
        rewards, discounts, later = n_step_returns(
            batch.team_rewards, discount_t, batch.last, span or len(batch)
        )
        goes_on = np.reshape(discounts.any(axis=1), (-1, 1, 1))
        now = map(merge_rows, batch.obs, batch.counts)
        then = [
            merge_rows(obs[later], crowd[later, :, None] * goes_on)
            for obs, crowd in zip(batch.new_obs, batch.new_crowd)
        ]
        width = None if keeps_state else 0
        return cls(
            batch.state[:, :width],
            batch.new_state[later, :width],
            rewards,
            discounts,
            *map(list, zip(*now)),
            *map(list, zip(*[(obs, keys, sizes[..., 0]) for obs, keys, sizes in then])),
        )

    def crowds(self) -> list[Crowd]:
        return list(map(Crowd.of, self.obs, self.keys, [c.sum(axis=2) for c in self.counts]))

    def new_crowds(self) -> list[Crowd]:
        return list(map(Crowd.of, self.new_obs, self.new_keys, self.new_sizes))

    def as_wide_as(self, other: PooledSteps) -> PooledSteps:
        """With empty rows added where `other` has more."""
        columns: dict[str, Any] = {
            name: list(map(_widened, column, getattr(other, name)))
            for name, column in vars(self).items()
            if isinstance(column, list)
        }
        return PooledSteps(**vars(self) | columns)


class PooledReplay:
    """A ReplayBuffer that is built anew when a step needs more rows than any before it."""

    def __init__(self, capacity: int, max_bytes: int) -> None:
        self._limits = capacity, max_bytes
        self._buffer: ReplayBuffer[PooledSteps] = ReplayBuffer(*self._limits)
        self._widest: PooledSteps | None = None

    def add(self, steps: PooledSteps) -> None:
        if self._widest is not None:
            steps = steps.as_wide_as(self._widest)
            if steps[:1].nbytes > self._widest.nbytes:
                fitting = max(1, self._limits[1] // steps[:1].nbytes)
                kept = self._buffer.oldest_first()[-fitting:]
                self._buffer = ReplayBuffer(*self._limits)
                self._buffer.add(kept.as_wide_as(steps))
        self._widest = steps[[0]]
        self._buffer.add(steps)

    def sample(self, steps: int, rng: np.random.Generator) -> PooledSteps:
        return self._buffer.sample(steps, rng)


def _widened(array: np.ndarray, other: np.ndarray) -> np.ndarray:
    more = other.shape[1] - array.shape[1]
    return np.pad(array, [(0, 0), (0, more), (0, 0)][: array.ndim]) if more > 0 else array
