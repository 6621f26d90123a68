from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.scenario import parameter
from team_symmetric_envs.games.counts import Ints

STEPS = {"stay": (0, 0), "north": (-1, 0), "south": (1, 0), "west": (0, -1), "east": (0, 1)}
CELLS = ("NW", "N", "NE", "camp", "centre", "target", "SW", "S", "SE")
SIDE, CAMP, TARGET, OUT = 3, CELLS.index("camp"), CELLS.index("target"), len(CELLS)


def _walks(resting: Sequence[int]) -> Ints:
    """Where each action leads from each state. Walls stop a step, and `resting` states keep all."""
    places = np.stack(np.divmod(np.arange(OUT + 1), SIDE), axis=1)
    rows, columns = (places[:, None] + list(STEPS.values())).clip(0, SIDE - 1).T
    walks = (SIDE * rows + columns).T
    walks[resting] = np.array(resting)[:, None]
    return walks


WALKS = _walks([TARGET, OUT]), _walks([OUT])


@dataclass(kw_only=True)
class Battlefield(OwnStateScenario):
    """Attackers cross a grid to a target, and the outnumbered in each cell are put out."""

    teams = {"attackers": tuple(STEPS), "defenders": tuple(STEPS)}
    columns = SIDE
    team_sizes: Sequence[int] = (20, 20)
    horizon: int | None = 6
    cover: float = parameter(1.5, 0, 10, "attackers that one defender is a match for")
    lethality: float = parameter(2.0, 0, 100, "how fast the enemy's lead puts agents out")

    def states(self) -> Sequence[Sequence[str]]:
        return [(*CELLS, "out")] * 2

    def start(self) -> Sequence[Any]:
        return list(np.eye(OUT + 1)[[CAMP, TARGET]])

    def play(self, time: Ints, counts: Sequence[Ints]) -> tuple[Sequence[Any], Sequence[Any]]:
        attackers, defenders = (team.sum(axis=2, keepdims=True) for team in counts)
        lead = (self.cover * defenders - attackers) / self.roster.team_sizes[0]
        lead[:, [TARGET, OUT]] = 0
        safe = [np.exp(-self.lethality * (sign * lead).clip(min=0)) for sign in (1, -1)]
        arrives = (WALKS[0] == TARGET) & (np.arange(OUT + 1) != TARGET)[:, None]
        arrived = (self.shares(counts)[0] * safe[0] * arrives).sum(axis=(1, 2))
        return (arrived, -arrived), [[(p, walk), (1 - p, OUT)] for p, walk in zip(safe, WALKS)]
