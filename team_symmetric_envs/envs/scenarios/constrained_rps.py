from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.games.counts import Ints

SCORES = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])  # The row's against the column's.
NEXT = (np.arange(3)[:, None] + np.arange(2)) % 3


@dataclass(kw_only=True)
class ConstrainedRPS(OwnStateScenario):
    """Rock, paper, scissors, where an agent can only stay or move on round the circle."""

    teams = {"blue": ("stay", "move"), "red": ("stay", "move")}
    columns = 3
    team_sizes: Sequence[int] = (3, 3)

    def states(self) -> Sequence[Sequence[str]]:
        return [("rock", "paper", "scissors")] * 2

    def start(self) -> Sequence[Sequence[float]]:
        return [1, 0, 0], [0, 1, 0]

    def play(self, time: Ints, counts: Sequence[Ints]) -> tuple[Sequence[Any], Sequence[Any]]:
        blue, red = (x[..., 0] + np.roll(x[..., 1], 1, axis=1) for x in self.shares(counts))
        score = (blue @ SCORES * red).sum(axis=1)
        return (score, -score), (NEXT, NEXT)
