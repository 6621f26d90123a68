"""`regret_estimate` for envs with no model: measured by play, or NaN where play cannot tell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rllib_delac.evaluation.play.gains import Finding, measure_gains
from rllib_delac.evaluation.responders.vtrace import VTrace
from rllib_delac.sampling.actors import Actor
from rllib_delac.sampling.info import EnvInfo

FEWEST_STEPS = 1024  # For one measurement.
CURVE_POINTS = 4  # The most measurements between the first and the final one.
NEURAL_STEPS = 20_000  # A smaller budget goes to the ridge responder alone.
_STREAM = 2
_STEPS_A_WORLD = 256  # An env that is a batch takes as long for a small budget as for this one.

Report = Callable[[int], None]


@dataclass
class Estimator:
    """Half of the budget goes to the final policy, and half to those on the way."""

    latest: dict[str, float] = field(default_factory=dict)

    def steps_due(self, steps: int, end: int, share: float, final: bool, worlds: int = 0) -> int:
        """What to spend now, of a run that ends at `end` and may spend `share` as much again."""
        if share == 0:
            return 0
        if final or not self.latest:
            return max(FEWEST_STEPS, int(final * share * steps / 2))
        rate = share if steps > end else share / 2
        saved = int(rate * (steps - self.latest["estimated_at"]))
        fewest = max(FEWEST_STEPS, _STEPS_A_WORLD * worlds, rate * end / (CURVE_POINTS + 1))
        return saved if saved >= fewest else 0

    def measure(
        self,
        info: EnvInfo,
        actors: Sequence[Actor],
        steps: int,
        budget: int,
        seed: int,
        report: Report,
    ) -> None:
        self.latest = measured_regret(info, actors, budget, [seed, _STREAM, steps], report)
        self.latest["estimated_at"] = steps

    @property
    def scores(self) -> dict[str, float]:
        return {"regret_estimate": math.nan} | self.latest


def measured_regret(
    info: EnvInfo,
    actors: Sequence[Actor],
    budget: int,
    seed: Sequence[int],
    report: Report = lambda steps: None,
) -> dict[str, float]:
    """The figures of the worst team that learns."""
    # Dyna would take a large part of the run's own time.
    rng, methods = np.random.default_rng(seed), [VTrace] if budget >= NEURAL_STEPS else []
    found = measure_gains(
        info,
        actors,
        info.learning,
        budget,
        rng,
        report,
        joint=False,
        methods=methods,
        self_test=False,
        memory=False,
    )
    worst = max((team.lone for team in found.teams.values()), key=lambda gain: gain.mean)
    highest = float(np.max([_estimate(team) for team in found.teams.values()]))
    return {
        "regret_estimate": math.nan if found.cut_at else highest,
        "measured_regret": worst.mean,
        "measured_regret_error": worst.error,
    }


def _estimate(found: Finding) -> float:
    """The gain and all its doubt. That errs high only if the search left no long plan untried."""
    if not (found.met_rewards and found.thorough):
        return math.nan
    highest = found.lone.mean + found.lone.error + found.overlooked
    if highest <= found.span:
        return highest
    return found.span if found.lone.mean > found.span / 2 else math.nan
