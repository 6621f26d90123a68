"""The beach bar of Perrin et al. (2020), with the rules of OpenSpiel's `mfg_crowd_modelling`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.scenario import parameter
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Ints

STEPS = np.array([-1, 0, 1])


@dataclass(kw_only=True)
class CrowdModelling(OwnStateScenario):
    """Selfish people on a ring want to be near the bar, and away from each other."""

    teams = {"crowd": ("left", "stay", "right")}
    columns = 5
    team_sizes: Sequence[int] = (50,)
    size: int = 10
    effort: float = parameter(1.0, 0, 100, "cost of walking once round the ring")

    def states(self) -> Sequence[Sequence[str]]:
        places = range(checks.whole_number("size", self.size, 2, 300))
        return [["bar" if place == self.size // 2 else f"place {place}" for place in places]]

    def start(self) -> Sequence[Any]:
        return [np.full(self.size, 1 / self.size)]

    def play(self, time: Ints, counts: Sequence[Ints]) -> tuple[Sequence[Any], Sequence[Any]]:
        places, bar = np.arange(self.size)[:, None], self.size // 2
        share = counts[0].sum(axis=2, keepdims=True).clip(min=1) / self.team_sizes[0]
        # OpenSpiel charges for a move one step later, so the last one is free.
        cost = (time + 1 != self.horizon)[:, None, None] * self.effort / self.size
        rewards = 1 - abs(places - bar) / bar - np.log(share) - cost * abs(STEPS)
        return [rewards], [[(1 / 3, (places + STEPS + jostle) % self.size) for jostle in STEPS]]
