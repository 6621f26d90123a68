"""Summaries of a study's scored trials."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import bootstrap, trim_mean

from rllib_delac.study.columns import CPU, RETURN, SCORE, SHARE, fate

UNTRAINED = None  # Stands where an algorithm's label would, and so cannot clash with one.
RESAMPLES = 2000
NO_REGRET = 1e-9  # Where the uniform policy has less, there are no shares of it.


class Estimate(NamedTuple):
    """With its 95% percentile bootstrap interval over trials."""

    value: float
    low: float
    high: float


def mean(scores: Iterable[float]) -> Estimate:
    return Estimate(*_bootstrap(np.array(list(scores)), np.mean).tolist())


def interquartile_mean(scores: Iterable[float]) -> Estimate:
    """The mean of the middle half."""
    middle = partial(trim_mean, proportiontocut=0.25)
    return Estimate(*_bootstrap(np.array(list(scores)), middle).tolist())


def _bootstrap(sample: np.ndarray, statistic: Callable[..., Any]) -> np.ndarray:
    """Shape (trials, ...) -> (3, ...): the statistic, and the ends of its interval."""
    value = statistic(sample, axis=0)
    if len(sample) == 1:
        return np.array([value] * 3)
    options = {"n_resamples": RESAMPLES, "batch": max(1, 10**7 // sample.size), "rng": 0}
    found = bootstrap((sample,), statistic, method="percentile", **options)
    return np.array([value, *found.confidence_interval])


@dataclass
class Cell:
    """One algorithm on one group of games."""

    statuses: Counter[str] = field(default_factory=Counter)
    finals: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    curves: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    clocks: list[np.ndarray] = field(default_factory=list)  # Each trial's steps and seconds.
    sampling_error: float = 0.0  # The largest `regret_error` of its trials.
    share_error: float = 0.0  # The same, over each trial's `uniform_regret`.
    absence: str = ""  # Why the algorithm has no trials on these games, if that is by design.
    explores: bool = False  # Whether its curves of returns are of exploring play, as old ones are.
    by_size: list[list[dict[str, float]]] = field(default_factory=list)  # By trial, then by size.

    @property
    def shortfall(self) -> str:
        """How many trials are not behind this cell's numbers, and why."""
        if self.absence:
            return self.absence
        return ", ".join(f"{n} {why}" for why, n in self.statuses.items() if why != "finished")

    def untold(self, metric: str) -> int:
        """How many trials measured a gain, but could not tell this metric."""
        gains, estimates = self.finals["measured_regret"], self.finals["regret_estimate"]
        return len(gains) - len(estimates) if metric == "regret_estimate" else 0

    def estimate(
        self, metric: str, statistic: Callable[[list[float]], Estimate] = mean
    ) -> Estimate | None:
        """Lower is better, so returns are negated. A sampled regret widens the interval."""
        if not (scores := self.finals[metric]) or self.untold(metric):
            return None
        value, low, high = statistic([-x for x in scores] if metric.startswith(RETURN) else scores)
        error = {"regret": self.sampling_error, SHARE: self.share_error}.get(metric, 0.0)
        return Estimate(value, low - error, high + error)

    def mean_curve(self, metric: str) -> np.ndarray:
        """Rows of steps, means, and their intervals' ends. The steps are the first trial's."""
        steps = self.curves[metric][0][0]  # Whole-episode batches make each trial's differ.
        trials = np.array([np.interp(steps, *curve) for curve in self.curves[metric]])
        return np.vstack([steps, _bootstrap(trials, np.mean)])

    def seconds_at(self, steps: np.ndarray) -> np.ndarray:
        return np.median([np.interp(steps, *clock) for clock in self.clocks], axis=0)


Cells = dict[tuple[str, str | None], Cell]


def collect(records: Iterable[Mapping[str, Any]]) -> Cells:
    """Cells by (games, algorithm). Each game's untrained score counts once."""
    cells: Cells = defaultdict(Cell)
    seen, shareless = set(), set()
    for record in records:
        if record["phase"] != SCORE:
            continue
        cell = cells[record["games"], record["algorithm"]]
        game = (record["games"], record["game_seed"])
        cell.statuses[fate(record)] += 1
        if record["status"] != "finished":
            continue
        cell.sampling_error = max(cell.sampling_error, record.get("regret_error", 0.0))
        for metric in record["curve"]:
            if metric != "steps" and record[metric] is not None:
                cell.finals[metric].append(record[metric])
                curve = np.array([record["curve"]["steps"], record["curve"][metric]], dtype=float)
                known = np.isfinite(curve[1])
                if record.get("regret_error"):  # Earlier releases repeated the latest sample.
                    known[1:-1] &= np.diff(curve[1])[:-1] != 0
                if known.any():
                    cell.curves[metric].append(curve[:, known])
            if game not in seen and record.get(f"untrained_{metric}") is not None:
                untrained = cells[record["games"], UNTRAINED]
                untrained.finals[metric].append(record[f"untrained_{metric}"])
        cell.explores |= CPU not in record
        cell.finals[CPU] += [record[CPU]] if CPU in record else []
        if "by_size" in record:
            cell.by_size.append(record["by_size"])
        if "curve_seconds" in record:
            cell.clocks.append(np.array([record["curve"]["steps"], record["curve_seconds"]]))
        if (uniform := record.get("uniform_regret") or 0) > NO_REGRET:
            _add_shares(cell, record)
            if game not in seen:
                start = record["untrained_regret"] / uniform
                cells[record["games"], UNTRAINED].finals[SHARE].append(start)
        else:
            shareless.add(record["games"])
        seen.add(game)
    for (games, _), cell in cells.items():
        if games in shareless:  # A mean over some of the games would pass for one over all.
            cell.finals[SHARE], cell.curves[SHARE] = [], []
    return cells


def _add_shares(cell: Cell, record: Mapping[str, Any]) -> None:
    uniform = record["uniform_regret"]
    cell.finals[SHARE].append(record["regret"] / uniform)
    cell.curves[SHARE].append(cell.curves["regret"][-1] / [[1], [uniform]])
    cell.share_error = max(cell.share_error, record.get("regret_error", 0.0) / uniform)
