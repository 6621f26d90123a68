"""Steps as the pooled critic learns from them, and their replay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rllib_delac.critics.deep_sets.groups import ObservationGroups, merge_rows
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.returns import n_step_returns
from rllib_delac.data.transitions import Columns, Transitions, concatenate


@dataclass
class DeepSetsSteps(Columns):
    """B steps with merged rows. Each leads to a later state, whose value completes its return."""

    state: np.ndarray  # (B, d), with d = 0 where the observations say all.
    new_state: np.ndarray
    rewards: np.ndarray  # (B, m): discounted and summed, up to the later state.
    discounts: np.ndarray  # (B, m): the weight of that state's value.
    obs: list[np.ndarray]  # (B, R, d_i)
    keys: list[np.ndarray]  # (B, R)
    counts: list[np.ndarray]  # (B, R, A_i)
    new_obs: list[np.ndarray]  # (B, R', d_i)
    new_keys: list[np.ndarray]
    new_sizes: list[np.ndarray]  # (B, R')

    @classmethod
    def of(cls, batch: Transitions, gamma: float, span: int | None) -> DeepSetsSteps:
        """Returns add up `span` rewards. With None they run to the episode's end, and stop."""
        ended = np.stack([batch.team_ended(team) for team in range(len(batch.obs))], axis=1)
        discount_t = gamma * ~(ended if span else ended | batch.last[:, None])
        rewards, discounts, later = n_step_returns(
            batch.team_rewards, discount_t, batch.last, span or len(batch)
        )
        goes_on = np.reshape(discounts.any(axis=1), (-1, 1, 1))
        now = map(merge_rows, batch.obs, batch.counts)
        then = [
            merge_rows(obs[later], group[later, :, None] * goes_on)
            for obs, group in zip(batch.new_obs, batch.new_agents)
        ]
        return cls(
            batch.state,
            batch.new_state[later],
            rewards,
            discounts,
            *map(list, zip(*now)),
            *map(list, zip(*[(obs, keys, sizes[..., 0]) for obs, keys, sizes in then])),
        )

    def groups(self) -> list[ObservationGroups]:
        return list(
            map(ObservationGroups.of, self.obs, self.keys, [c.sum(axis=2) for c in self.counts])
        )

    def new_groups(self) -> list[ObservationGroups]:
        return list(map(ObservationGroups.of, self.new_obs, self.new_keys, self.new_sizes))

    def as_wide_as(self, other: DeepSetsSteps) -> DeepSetsSteps:
        """With empty rows added where `other` has more."""
        columns: dict[str, Any] = {
            name: list(map(_widened, column, getattr(other, name)))
            for name, column in vars(self).items()
            if isinstance(column, list)
        }
        return DeepSetsSteps(**vars(self) | columns)


def joined(batches: Sequence[DeepSetsSteps]) -> DeepSetsSteps:
    """One batch, with as many rows as the widest has."""
    widest = reduce(DeepSetsSteps.as_wide_as, batches)
    return concatenate([batch.as_wide_as(widest) for batch in batches])


class DeepSetsReplay(ReplayBuffer[DeepSetsSteps]):
    """It is built anew when a step needs more rows than any before it."""

    def __init__(self, capacity: int, max_bytes: int) -> None:
        super().__init__(DeepSetsSteps, capacity, max_bytes)

    def add(self, batch: DeepSetsSteps) -> None:
        if self._rows is not None:
            batch = batch.as_wide_as(self._rows)
            if batch[:1].nbytes > self._rows[:1].nbytes:
                kept = self.oldest_first()[-max(1, self._max_bytes // batch[:1].nbytes) :]
                self.clear()
                super().add(kept.as_wide_as(batch))
        super().add(batch)


def _widened(array: np.ndarray, other: np.ndarray) -> np.ndarray:
    more = other.shape[1] - array.shape[1]
    return np.pad(array, [(0, 0), (0, more), (0, 0)][: array.ndim]) if more > 0 else array
