"""Two classes of device on one radio channel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter


@dataclass(kw_only=True)
class NetworkSlicing(Scenario):
    """Low-latency devices are paid for deadlines met, and broadband devices for throughput."""

    teams = {"low_latency": ("wait", "send", "repeat"), "broadband": ("wait", "narrow", "wide")}
    levels = {"channel": 3, "urgent": 4, "bulk": 3}
    team_sizes: Sequence[int] = (3, 3)
    contention: float = parameter(0.3, 0, 5, "how fast load turns into collisions")
    fading: float = parameter(
        0.25, 0, 0.5, "probability that the channel worsens, and that it improves"
    )
    arrivals: float = parameter(0.5, 0, 1, "probability of a burst of traffic in each queue")
    energy_cost: float = parameter(0.2, 0, 10, "cost of one unit of load")
    miss_cost: float = parameter(0.5, 0, 10, "penalty for each packet that misses its deadline")

    def play(self, state: State, counts: Counts) -> Outcome:
        (_, send, repeat), (_, narrow, wide) = self.shares(counts)
        channel, urgent, bulk = state["channel"], state["urgent"], state["bulk"]
        urgent_load, bulk_load = send + 2 * repeat, narrow + 2.5 * wide
        success = (0.4 + 0.3 * channel) * np.exp(-self.contention * (urgent_load + bulk_load))
        met = urgent * (send * success + repeat * (1 - (1 - success) ** 2))
        missed = (urgent - met) / 2  # Half of the packets left over expire.
        carried = np.minimum(bulk, success * (1.5 * narrow + 4 * wide))
        rewards = (
            met - self.miss_cost * missed - self.energy_cost * urgent_load,
            carried - self.energy_cost * bulk_load,
        )
        quiet, fading = 1 - self.arrivals, self.fading
        return rewards, {
            "channel": [(fading, channel - 1), (1 - 2 * fading, channel), (fading, channel + 1)],
            "urgent": [(quiet, missed), (self.arrivals, missed + 2)],
            "bulk": [(quiet, bulk - carried), (self.arrivals, bulk - carried + 1)],
        }
