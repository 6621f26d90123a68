"""Three teams in one electricity market."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter

# From midnight, in steps of four hours.
SUN = np.array([0.0, 0.3, 0.9, 1.0, 0.2, 0.0])
NEED = np.array([0.2, 0.6, 0.5, 0.5, 1.0, 0.8])


@dataclass(kw_only=True)
class SmartGrid(Scenario):
    """Households, storage units and solar producers trade at a price that net load sets."""

    teams = {
        "households": ("use", "save"),
        "storage": ("charge", "hold", "discharge"),
        "solar": ("sell", "curtail"),
    }
    levels = {"time": 6, "stored": 5}
    team_sizes: Sequence[int] = (3, 2, 2)
    base_price: float = parameter(0.8, 0, 10, "price at zero net load")
    price_slope: float = parameter(0.7, 0, 10, "price rise per unit of net load")
    comfort: float = parameter(2.0, 0, 10, "households' value of a unit used at peak need")
    efficiency: float = parameter(0.9, 0, 1, "share of stored energy that reaches the grid")
    solar_peak: float = parameter(2.5, 0, 10, "solar output in full sun")

    def play(self, state: State, counts: Counts) -> Outcome:
        (use, _), (charge, _, discharge), (sell, _) = self.shares(counts)
        time, stored = state["time"], state["stored"]
        demand = NEED[time] + use
        bought, drawn = np.minimum(2 * charge, 4 - stored), np.minimum(2 * discharge, stored)
        stored_load = 0.4 * (bought - self.efficiency * drawn)
        supply = self.solar_peak * SUN[time] * sell
        price = self.base_price + self.price_slope * (demand + stored_load - supply)
        rewards = (
            self.comfort * (0.5 + NEED[time]) * use - price * demand,
            -price * stored_load - 0.05 * (charge + discharge),
            price * supply - 0.1 * sell,
        )
        return rewards, {"time": (time + 1) % 6, "stored": stored + bought - drawn}
