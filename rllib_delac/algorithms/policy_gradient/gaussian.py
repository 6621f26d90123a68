"""Steps as a Gaussian head learns from them: one sample for each agent, with all its axes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rllib_delac.data.transitions import Transitions
from team_symmetric_envs.envs.spec import TeamSpec

FARTHEST = 6.0  # Deviations from the mean. One draw in 500 million lies beyond.


def with_one_view_each(batch: Transitions, rows_each: list[int]) -> Transitions:
    """All of an agent's rows get its first row's observation, so networks run once for them."""
    if max(rows_each) == 1:
        return batch
    obs, new_obs = (
        [own[:, ::rows].repeat(rows, axis=1) for own, rows in zip(column, rows_each)]
        for column in (batch.obs, batch.new_obs)
    )
    return replace(batch, obs=obs, new_obs=new_obs)


def centred_actions(team: TeamSpec, counts: np.ndarray) -> np.ndarray:
    """The action of each row's agent, before the env's bounds. Shape (B, R, A) -> (B * R, K)."""
    assert team.axes
    indices = team.indices(counts).reshape(-1, team.rows_each)
    return team.axes.centred(indices).repeat(team.rows_each, axis=0)


def log_densities(outputs: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """From means and log deviations (N, 2 K), those of the actions (N, K). Shape (N,).

    The inputs' statistics move between a draw and its update, and so does a narrow Gaussian. An
    action that it has left far behind would get an infinite ratio. With a floor, it gets none.
    """
    means, logs = np.hsplit(outputs, 2)
    distances = ((actions - means) / np.exp(logs)).clip(-FARTHEST, FARTHEST)
    each = -0.5 * distances**2 - logs - 0.5 * np.log(2 * np.pi)
    return each.sum(axis=1)
