"""An outside env's steps as Transitions, for both samplers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.transitions import Transitions, one_hot
from team_symmetric_envs.envs.outside.view import Sight, Step


def by_team(steps: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Each step's array per team -> each team's array of steps."""
    return [np.array(team) for team in zip(*steps)]


def as_transitions(
    info: EnvInfo,
    before: Sequence[Sight],
    obs: list[np.ndarray],
    present: Sequence[np.ndarray],
    actions: Sequence[np.ndarray],
    steps: Sequence[Step],
    new_obs: list[np.ndarray],
) -> Transitions:
    """The caller, who knows which game each step is from, fills in `last` and `returns`."""
    teams = info.roster.num_actions
    done = np.array([step.terminated or step.truncated for step in steps])
    team_rewards = np.array([step.team_rewards for step in steps])
    return Transitions(
        state=np.array([info.critic_state(sight) for sight in before]),
        new_state=np.array([info.critic_state(step.sight) for step in steps]),
        terminated=np.array([step.terminated for step in steps]),
        done=done,
        last=done,
        team_rewards=team_rewards,
        returns=team_rewards,
        obs=obs,
        new_obs=new_obs,
        counts=[one_hot(a, k) * here[..., None] for a, k, here in zip(actions, teams, present)],
        new_crowd=[team.astype(np.int8) for team in by_team(step.going for step in steps)],
        ended=by_team(step.ended for step in steps),
        rewards=by_team(step.rewards for step in steps),
    )
