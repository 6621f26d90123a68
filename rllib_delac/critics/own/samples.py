"""Single agents' steps, drawn from a batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rllib_delac.critics.own.inputs import AgentInputs
from rllib_delac.data.transitions import Columns, Transitions
from team_symmetric_envs.envs.dynamics import draw

SAMPLES_A_STEP, SUCCESSORS = 12, 3


@dataclass
class AgentSamples(Columns):
    state: np.ndarray  # (N, w): `AgentInputs.with_counts`.
    action: np.ndarray
    reward: np.ndarray
    ended: np.ndarray
    new_views: np.ndarray  # (N, K, v): where it may have gone.
    new_probs: np.ndarray  # (N, K)

    @classmethod
    def of(
        cls, batch: Transitions, team: int, inputs: AgentInputs, rng: np.random.Generator
    ) -> AgentSamples:
        """A rare action counts as much as a common one, since a deviator may choose it."""
        counts, peers = batch.counts[team], inputs.peers(batch.counts[team], batch.obs[team])
        cells = np.nonzero(counts)
        order = np.argsort(rng.exponential(peers[cells] / counts[cells]))
        order = order[: SAMPLES_A_STEP * len(batch)]
        if inputs.pointer:  # Each agent's steps stay together, as sequences.
            order = order[np.lexsort((cells[0][order], cells[1][order]))]
        step, row, action = (axis[order] for axis in cells)
        views = inputs.views(team, batch.obs[team][step, row], batch.state[step])
        totals = [inputs.totals(own)[step] for own in batch.counts]
        reward = batch.rewards[team][step, row]
        if batch.relative_rewards:
            reward = reward + batch.relative_rewards[team][step, row, action]
        rows, probs = row[:, None], np.ones((len(row), 1))
        if batch.flows:
            rows, probs = _successors(batch.flows[team][step, row, action], rng)
        later = step.repeat(rows.shape[1])
        new_views = inputs.views(
            team, batch.new_obs[team][later, rows.ravel()], batch.new_state[later]
        )
        return cls(
            inputs.with_counts(team, views, totals, peers[step, row]),
            action,
            reward,
            batch.ended[team][step, row],
            new_views.reshape(*rows.shape, views.shape[1]),
            probs,
        )


def _successors(flows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """From flows (N, R): the likeliest rows, then one drawn to stand for all the others."""
    rest = flows / flows.sum(axis=1, keepdims=True)
    likeliest = np.argsort(-rest, axis=1)[:, : SUCCESSORS - 1]
    probs = np.take_along_axis(rest, likeliest, axis=1)
    np.put_along_axis(rest, likeliest, 0, axis=1)
    drawn = draw(rest + 1e-30, rng)
    return np.column_stack([likeliest, drawn]), np.column_stack([probs, rest.sum(axis=1)])
