"""Braess's paradox (Braess, 1968)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter
from team_symmetric_envs.errors import GameError

ROUTES = ("north", "south", "across")


@dataclass(kw_only=True)
class Commute(Scenario):
    """Selfish drivers choose routes, and a new road between the two old ones slows them all."""

    teams = {"drivers": ROUTES}
    levels = {"rain": 2}
    team_sizes: Sequence[int] = (20,)
    new_road: bool = True
    bridge: float = parameter(40, 0, 1000, "minutes on a bridge that all drivers take")
    highway: float = parameter(45, 0, 1000, "minutes on a highway, however many take it")
    rain_delay: float = parameter(0.5, 0, 10, "how much longer a bridge takes in rain, as a share")

    def __post_init__(self) -> None:
        if not isinstance(self.new_road, bool):
            raise GameError(f"new_road must be true or false, not {self.new_road!r}.")
        vars(self)["teams"] = {"drivers": ROUTES[: 2 + self.new_road]}
        super().__post_init__()

    def play(self, state: State, counts: Counts) -> Outcome:
        north, south, *rest = self.shares(counts)[0]
        full = self.bridge * (1 + self.rain_delay * state["rain"])
        first, second = full * (north + sum(rest)), full * (south + sum(rest))
        minutes = [first + self.highway, self.highway + second, first + second]
        return [-np.stack(minutes[: 2 + self.new_road], axis=1)], {"rain": [(0.7, 0), (0.3, 1)]}
