"""Two robot fleets in one warehouse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter


@dataclass(kw_only=True)
class SwarmLogistics(Scenario):
    """Pickers fill a buffer and carriers empty it. They share aisles, chargers and a battery."""

    teams = {"pickers": ("pick", "charge", "wait"), "carriers": ("haul", "charge", "wait")}
    levels = {"buffer": 6, "battery": 5}
    team_sizes: Sequence[int] = (3, 3)
    congestion: float = parameter(0.5, 0, 1, "speed lost when every robot is in the aisles")
    chargers: float = parameter(0.5, 0, 1, "share of all robots that can charge at once")
    drain: float = parameter(1.5, 0, 4, "battery levels used when every robot works")
    work_cost: float = parameter(0.3, 0, 10, "wear on a fleet when all of it works")
    charge_cost: float = parameter(0.1, 0, 10, "a fleet's bill when all of it charges")

    def play(self, state: State, counts: Counts) -> Outcome:
        (pick, pickers_charge, _), (haul, carriers_charge, _) = self.shares(counts)
        buffer, battery = state["buffer"], state["battery"]
        traffic = (pick + haul) / 2
        speed = 3 * (0.1 + 0.9 * battery / 4) * (1 - self.congestion * traffic)
        picked = np.minimum(pick * speed, 5 - buffer)
        hauled = np.minimum(haul * speed, buffer)
        charging = np.minimum((pickers_charge + carriers_charge) / 2, self.chargers)
        rewards = (
            picked - self.work_cost * pick - self.charge_cost * pickers_charge,
            hauled - self.work_cost * haul - self.charge_cost * carriers_charge,
        )
        return rewards, {
            "buffer": buffer + picked - hauled,
            "battery": battery + 4 * charging - self.drain * traffic,
        }
