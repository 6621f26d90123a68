"""Two GPU pools serving one language model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.scenario import Counts, Outcome, Scenario, State, parameter


@dataclass(kw_only=True)
class PrefillDecode(Scenario):
    """Prefill GPUs move requests from the queue into the KV cache, and decode GPUs finish them."""

    teams = {"prefill": ("idle", "chunk", "batch"), "decode": ("idle", "stream", "batch")}
    levels = {"queue": 6, "cache": 6}
    team_sizes: Sequence[int] = (3, 3)
    arrivals: float = parameter(0.6, 0, 1, "probability that two requests arrive")
    wait_cost: float = parameter(0.15, 0, 10, "prefill's penalty for each queued request")
    latency_cost: float = parameter(0.6, 0, 10, "penalty when a whole pool runs large batches")
    overflow_cost: float = parameter(1.5, 0, 10, "penalty for each request evicted from the cache")
    power_cost: float = parameter(0.25, 0, 10, "cost when a whole pool is busy")

    def play(self, state: State, counts: Counts) -> Outcome:
        (prefill_idle, chunk, bulk), (decode_idle, stream, batch) = self.shares(counts)
        queue, cache = state["queue"], state["cache"]
        admitted = np.minimum(queue, chunk + 3 * bulk)
        # Bulk transfers into the cache take memory bandwidth from decoding.
        finished = np.minimum(cache, (1.2 * stream + 3 * batch) * (1 - 0.4 * bulk))
        evicted = np.maximum(cache - finished + admitted - 5, 0)
        waiting, lost = queue - admitted + evicted, self.overflow_cost * evicted
        prefill_cost = self.latency_cost * bulk + self.power_cost * (1 - prefill_idle)
        decode_cost = self.latency_cost * batch + self.power_cost * (1 - decode_idle)
        rewards = (
            admitted - self.wait_cost * waiting - prefill_cost - lost,
            finished - decode_cost - lost,
        )
        return rewards, {
            "queue": [(1 - self.arrivals, waiting), (self.arrivals, waiting + 2)],
            "cache": cache - finished + admitted,
        }
