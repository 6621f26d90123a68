"""The first game of a TeamVectorEnv, for the code that plays one game at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Ints

_ONLY = np.zeros(1, dtype=np.int64)


class OneGame:
    """A `GameView` of any TeamVectorEnv that has a row for each agent."""

    def __init__(self, env: Any, games: Any) -> None:
        self.env, self._games, self.teams = env, games, list(games.spec.teams)
        self.agents = [agent for team in self.teams for agent in team.agents]
        self.infos: dict[Any, Any] = {}

    def reset(self, seed: int | None = None) -> TimeStep:
        self._rng = np.random.default_rng(seed)
        return self._first(self._games.reset(_ONLY, self._rng), "reset")

    def step(self, actions: Sequence[Ints]) -> TimeStep:
        teams = zip(actions, self.teams, self._present)
        counts = [team.counts(a[None]) * here[:, None] for a, team, here in teams]
        step = self._games.step(_ONLY, counts, self._rng)
        if step.team_rewards is None:
            raise self._fault("step", "has no rewards. Add them with TimeStep.with_outcome")
        return replace(
            self._first(step, "step"),
            team_rewards=step.team_rewards[0],
            terminated=step.terminated[0],
            truncated=step.truncated[0],
            rewards=[team[0] for team in step.rewards],
            ended=[team[0] for team in step.ended],
        )

    def close(self) -> None:
        self._games.close()

    def _first(self, step: TimeStep, method: str) -> TimeStep:
        wanted = [(1, team.rows, team.width) for team in self.teams]
        if (found := [obs.shape for obs in step.obs]) != wanted:
            raise self._fault(method, f"has obs of shapes {found}, but its teams need {wanted}")
        self._present = [team[0] > 0 for team in step.agents]
        return TimeStep(step.state[0].copy(), [obs[0].copy() for obs in step.obs], self._present)

    def _fault(self, method: str, fault: str) -> GameError:
        return GameError(f"The TimeStep of {type(self._games).__name__}.{method} {fault}.")
