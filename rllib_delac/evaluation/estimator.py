"""`regret_estimate` for envs with no model: measured by play as a run goes on, and erring high."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rllib_delac.evaluation.play.gains import measure_gains
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.info import EnvInfo

FEWEST_STEPS, SHORT_RUN_STEPS = 1024, 128  # For one measurement.
CURVE_POINTS = 4  # The most measurements between the first and the final one.
_STREAM = 2
_STEPS_A_WORLD = 256  # An env that is a batch takes as long for a small budget as for this one.

Report = Callable[[int], None]


@dataclass
class Estimator:
    """Half of the budget goes to the final policy, and half to those on the way."""

    latest: dict[str, float] = field(default_factory=dict)
    episodes: int = 0  # Those that have ended in training, which tell how long one is.

    def steps_due(self, steps: int, end: int, share: float, final: bool, worlds: int = 0) -> int:
        """What to spend now, of a run that ends at `end` and may spend `share` as much again."""
        if share == 0:
            return 0
        if final or not self.latest:
            fewest = np.clip(share * end / 2, SHORT_RUN_STEPS, FEWEST_STEPS)
            return int(max(fewest, final * share * steps / 2))
        rate = share if steps > end else share / 2
        saved = int(rate * (steps - self.latest["estimated_at"]))
        fewest = max(FEWEST_STEPS, _STEPS_A_WORLD * worlds, rate * end / (CURVE_POINTS + 1))
        return saved if saved >= fewest else 0

    def episode_length(self, steps: int) -> float:
        return steps / max(self.episodes, 1)

    def measure(
        self,
        info: EnvInfo,
        actors: Sequence[Actor],
        steps: int,
        budget: int,
        seed: int,
        report: Report,
    ) -> None:
        length = self.episode_length(steps)
        self.latest = measured_regret(info, actors, budget, [seed, _STREAM, steps], length, report)
        self.latest["estimated_at"] = steps

    @property
    def scores(self) -> dict[str, float]:
        return {"regret_estimate": math.nan} | self.latest


def measured_regret(
    info: EnvInfo,
    actors: Sequence[Actor],
    budget: int,
    seed: Sequence[int],
    length: float,
    report: Report = lambda steps: None,
) -> dict[str, float]:
    """The figures of the worst team that learns. Episodes are thought to last `length` steps."""
    rng = np.random.default_rng(seed)
    found = measure_gains(info, actors, info.learning, budget, rng, joint=False, report=report)
    gains = found.lone.values()
    highest = max(max(gain.mean, 0) + gain.error + gain.overlooked for gain in gains)
    worst = max(gains, key=lambda gain: gain.mean)
    return {
        # Where episodes were cut off, the rest of them may hold as much again.
        "regret_estimate": highest * max(1, length / (found.cut_at or length)),
        "measured_regret": worst.mean,
        "measured_regret_error": worst.error,
    }
