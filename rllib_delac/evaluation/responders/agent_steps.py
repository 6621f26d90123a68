"""Played episodes as single agents met them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.data.transitions import Columns, concatenate
from rllib_delac.evaluation.play.episodes import Record
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.games.counts import Ints

ROWS = 3  # The deviator's teammates are samples of it too, up to this many rows a step.
MAX_CONTEXT = 512  # What the others see is left out if it has more numbers than this.


@dataclass
class AgentSteps(Columns):
    """N steps. Those of one row's episode are consecutive."""

    state: np.ndarray  # (N, c): what only a critic sees.
    obs: np.ndarray  # (N, d)
    policy: np.ndarray  # (N, A)
    action: np.ndarray  # (N,)
    prob: np.ndarray  # (N,): the one that the action was played with.
    present: np.ndarray  # (N,)
    reads: np.ndarray  # (N,): the agent was to move.
    chose: np.ndarray  # (N,): the agent was present, and had a choice.
    reward: np.ndarray  # (N,): its own.
    last: np.ndarray  # (N,)

    @classmethod
    def of(cls, record: Record, team: int, spec: EnvSpec) -> AgentSteps:
        own, steps, parts = spec.teams[team], np.arange(len(record)), []
        for k in range(min(own.rows, max(ROWS, own.rows_each))):
            rows = (record.focal[team].argmax(axis=1) + k) % own.rows
            obs, counts = record.obs[team][steps, rows], record.counts[team][steps, rows]
            action, has_choice = counts.argmax(axis=1), own.allowed(obs).sum(axis=1) > 1
            parts.append(
                cls(
                    _context(record, team, rows, spec),
                    obs,
                    record.policy[team][steps, rows].astype(np.float32),
                    action,
                    record.probs[team][steps, rows, action],
                    present := counts.any(axis=1),
                    own.reading(obs, present),
                    present & has_choice,
                    record.own[team][steps, rows],
                    record.last,
                )
            )
        return concatenate(parts)

    def critic_inputs(self, steps: Any) -> np.ndarray:
        return np.hstack([self.obs[steps], self.state[steps]], dtype=np.float32)


def _context(record: Record, team: int, rows: Ints, spec: EnvSpec) -> np.ndarray:
    """The time, how many others deviate, and what the others see and would play."""
    own, steps = spec.teams[team], np.arange(len(record))
    deviators = np.stack([deviated.sum(axis=1) for deviated in record.deviated], axis=1)
    deviators[:, team] -= own.rows_each * record.deviated[team][steps, rows]
    parts = [record.time, deviators]
    if record.state.shape[1] <= MAX_CONTEXT:
        parts.append(record.state)
    if sum(t.size * t.width + t.rows * t.num_actions for t in spec.teams) <= MAX_CONTEXT:
        first = rows - rows % own.rows_each
        mates = steps[:, None], (first[:, None] + np.arange(own.rows_each, own.rows)) % own.rows
        for index, other in enumerate(spec.teams):
            whose: Any = mates if index == team else slice(None)
            obs, policy = record.obs[index][whose], record.policy[index][whose]
            parts += [obs[:, :: other.rows_each], policy]
    return np.hstack([part.reshape(len(record), -1) for part in parts], dtype=np.float32)
