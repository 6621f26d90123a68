from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.scenario import parameter
from team_symmetric_envs.games.counts import Ints

ZONES, BATTERIES = "ABCD", ("full", "half", "empty")
ACTIONS = ("deliver", "back", "on", "charge")
HERE = np.arange(len(BATTERIES) * len(ZONES))
USED, ZONE = np.divmod(HERE, len(ZONES))
CAN_DELIVER, CAN_CHARGE = len(BATTERIES) - 1 > USED, ZONE % 2 == 0
# Where each action leads if it succeeds.
DONE = np.stack(
    [
        HERE + len(ZONES) * CAN_DELIVER,
        *(HERE - ZONE + (ZONE + way) % len(ZONES) for way in (-1, 1)),
        ZONE,
    ],
    axis=1,
)
SAME_ZONE = (ZONE[:, None] == ZONE).astype(float)


@dataclass(kw_only=True)
class DeliveryFleets(OwnStateScenario):
    """Vans and bikes chase moving demand round four zones, and queue for the same chargers."""

    teams = {"vans": ACTIONS, "bikes": ACTIONS}
    columns = len(ZONES)
    team_sizes: Sequence[int] = (20, 20)
    horizon: int | None = 12
    rush: float = parameter(0.8, 0, 10, "extra demand in the busy zone, in fleets")
    chargers: float = parameter(0.3, 0.01, 10, "room at each charger, in fleets")
    van_fare: float = parameter(1.5, 0, 10, "a van's pay for a delivery, where a bike's is 1")
    van_speed: float = parameter(
        0.7, 0, 1, "a van's probability of reaching the next zone in a step"
    )
    travel_cost: float = parameter(0.05, 0, 10, "cost of a step on the road")

    def states(self) -> Sequence[Sequence[str]]:
        return [[f"{zone}, {battery}" for battery in BATTERIES for zone in ZONES]] * 2

    def start(self) -> Sequence[Any]:
        return [(USED == 0) / len(ZONES)] * 2

    def play(self, time: Ints, counts: Sequence[Ints]) -> tuple[Sequence[Any], Sequence[Any]]:
        fleets = self.shares(counts)
        both = fleets[0] + fleets[1]
        demand = 0.1 + self.rush * (time[:, None] // 3 % len(ZONES) == ZONE)
        hired = CAN_DELIVER * demand / (demand + (CAN_DELIVER * both[..., 0]) @ SAME_ZONE)
        charged = CAN_CHARGE * self.chargers / (self.chargers + both[..., 3] @ SAME_ZONE)
        rewards, moves = [], []
        for fleet, fare, speed in zip(fleets, (self.van_fare, 1), (self.van_speed, 1)):
            earned = fare * hired * fleet[..., 0] - self.travel_cost * fleet[..., 1:3].sum(axis=2)
            travels = np.broadcast_to(speed * np.where(CAN_DELIVER, 1, 0.5), hired.shape)
            succeeds = np.stack([hired, travels, travels, charged], axis=2)
            rewards.append(earned.sum(axis=1))
            moves.append([(succeeds, DONE), (1 - succeeds, HERE[:, None])])
        return rewards, moves
