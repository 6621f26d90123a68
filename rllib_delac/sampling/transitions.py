"""A batch of steps as arrays. This layout is all that learners see of an env."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch

from rllib_delac.sampling.env_info import CRITIC

_PER_TEAM = ("obs", "new_obs", "counts", "actions", "rewards")


@dataclass
class Transitions:
    """B steps. Each game's steps are consecutive, and `last` marks where such a run stops.

    The lists have one array per team. In `obs`, `new_obs` and `rewards`, k is the team's size, or
    1 where one row stands for the whole team. `actions` is then empty, since `counts` says all.
    """

    state: np.ndarray  # (B, d): what a central critic sees.
    new_state: np.ndarray
    terminated: np.ndarray  # (B,): the game ended.
    done: np.ndarray  # (B,): the episode ended, by termination or by its time limit.
    last: np.ndarray  # (B,): the next row is not this step's successor.
    returns: np.ndarray  # (B, m): each team's undiscounted sum so far in the episode.
    obs: list[np.ndarray]  # (B, k, d_i)
    new_obs: list[np.ndarray]
    counts: list[np.ndarray]  # (B, A_i)
    actions: list[np.ndarray]  # (B, n_i) or (B, 0)
    rewards: list[np.ndarray]  # (B, k)

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, rows: Any) -> Transitions:
        return combine(lambda array: array[rows], self)

    @property
    def team_rewards(self) -> np.ndarray:
        """The mean over teammates. Shape (B, m)."""
        return np.stack([r[:, 0] if r.shape[1] == 1 else r.mean(axis=1) for r in self.rewards], 1)

    def with_actions(self, rng: np.random.Generator) -> Transitions:
        """Deal each team's counts out to its agents, who are interchangeable, in random order."""
        actions = [
            known if known.size else rng.permuted(_deal(counts), axis=1)
            for known, counts in zip(self.actions, self.counts)
        ]
        return Transitions(**{**vars(self), "actions": actions})

    def to_batch(self, module_ids: Sequence[str]) -> MultiAgentBatch:
        shared = {name: array for name, array in vars(self).items() if name not in _PER_TEAM}
        batches = {
            module: SampleBatch({name: getattr(self, name)[team] for name in _PER_TEAM})
            for team, module in enumerate(module_ids)
        }
        return MultiAgentBatch({**batches, CRITIC: SampleBatch(shared)}, len(self))

    @classmethod
    def from_batch(cls, batch: MultiAgentBatch, module_ids: Sequence[str]) -> Transitions:
        parts = batch.policy_batches
        per_team: dict[str, Any] = {
            name: [parts[module][name] for module in module_ids] for name in _PER_TEAM
        }
        return cls(**parts[CRITIC], **per_team)


_FIELDS = tuple(field.name for field in fields(Transitions))


def combine(function: Callable[..., Any], *batches: Transitions) -> Transitions:
    """Apply `function` to each set of matching arrays."""
    columns: dict[str, Any] = {}
    for name in _FIELDS:
        parts = [getattr(batch, name) for batch in batches]
        per_team = name in _PER_TEAM
        columns[name] = [function(*team) for team in zip(*parts)] if per_team else function(*parts)
    return Transitions(**columns)


def concatenate(batches: Sequence[Transitions]) -> Transitions:
    return batches[0] if len(batches) == 1 else combine(lambda *a: np.concatenate(a), *batches)


def count_actions(actions: np.ndarray, num_actions: int) -> np.ndarray:
    """Shape (B, n) -> (B, A)."""
    return (actions[:, :, None] == np.arange(num_actions)).sum(axis=1)


def _deal(counts: np.ndarray) -> np.ndarray:
    games, actions = counts.shape
    return np.repeat(np.tile(np.arange(actions), games), counts.ravel()).reshape(games, -1)
