"""What an env shows after a reset or a step, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from team_symmetric_envs.games.payoffs import team_mean


@dataclass(slots=True)
class TimeStep:
    """B games at one time. Each list has one array per team.

    A team is R rows, and a row is the agents who have one observation. The fields from
    `team_rewards` on say what the last step led to, and are empty after a reset. A view of a
    single game leaves out the first axis.
    """

    state: np.ndarray  # (B, d): the env's own state, with d = 0 if it has none.
    obs: list[np.ndarray]  # (B, R, d_i), flat. A team's action mask ends its observations.
    agents: list[np.ndarray]  # (B, R): how many act next, or would but for the time limit.
    state_ids: np.ndarray | None = None  # (B,): the rows of the env's `observation_table`.
    team_rewards: Any = None  # (B, m)
    terminated: Any = None  # (B,): the game ended.
    truncated: Any = None  # (B,): its time limit cut it off.
    rewards: list[np.ndarray] = field(default_factory=list)  # (B, R): each agent's own.
    ended: list[np.ndarray] = field(default_factory=list)  # (B, R): the row's agents terminated.
    # (B, R, A_i, R): how many went on to each new row. Empty where agents keep their rows.
    flows: list[np.ndarray] = field(default_factory=list)
    # Where `obs` holds shrunk frames: each game's observations as the env gave them, by agent.
    originals: Any = None
    # (B, R, A_i): each action's pay over `rewards`, where a row's agents are paid differently.
    relative_rewards: list[np.ndarray] = field(default_factory=list)
    # What each team's rows remember, once they have read `obs`. An env leaves it empty.
    memories: list[Any] = field(default_factory=list)

    @property
    def done(self) -> Any:
        return self.terminated | self.truncated

    def with_outcome(
        self, team_rewards: np.ndarray, terminated: np.ndarray, truncated: np.ndarray
    ) -> TimeStep:
        """The result of a step in which teammates shared a reward, and all agents end together."""
        going, rows = ~terminated[:, None], [team.shape[1] for team in self.agents]
        return TimeStep(
            self.state,
            self.obs,
            [team * going for team in self.agents],
            self.state_ids,
            team_rewards,
            terminated,
            truncated & ~terminated,
            [team_rewards[:, team, None].repeat(count, axis=1) for team, count in enumerate(rows)],
            [terminated[:, None].repeat(count, axis=1) for count in rows],
        )

    def with_own_rewards(
        self, paid: Sequence[np.ndarray], counts: Sequence[np.ndarray]
    ) -> TimeStep:
        """The same result, where each row and action (B, R, A_i) was `paid` its own reward."""
        means = list(map(team_mean, paid, counts))
        relative = [(x - mean[..., None]) * (c > 0) for x, mean, c in zip(paid, means, counts)]
        return replace(self, rewards=means, relative_rewards=relative)


def stack_observations(games: Sequence[TimeStep]) -> TimeStep:
    """What these single games show, as a batch with no outcome."""
    state = np.array([game.state for game in games])
    obs = [np.array(team) for team in zip(*(game.obs for game in games))]
    agents = [np.array(team, np.int8) for team in zip(*(game.agents for game in games))]
    originals = None if games[0].originals is None else [game.originals for game in games]
    return TimeStep(state, obs, agents, originals=originals)


def stack_steps(games: Sequence[TimeStep]) -> TimeStep:
    """What one step led to in each of these single games, as a batch."""
    step = stack_observations(games)
    step.team_rewards = np.array([game.team_rewards for game in games])
    step.terminated = np.array([game.terminated for game in games])
    step.truncated = np.array([game.truncated for game in games])
    step.rewards = [np.array(team) for team in zip(*(game.rewards for game in games))]
    step.ended = [np.array(team) for team in zip(*(game.ended for game in games))]
    return step


def one_hot(actions: np.ndarray, num_actions: int) -> np.ndarray:
    """The counts of rows that hold one agent each. Shape (B, n) -> (B, n, A)."""
    return (actions[..., None] == np.arange(num_actions)).view(np.int8)
