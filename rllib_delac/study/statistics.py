"""Summaries of a study's scored trials."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from rllib_delac.study.columns import SCORE

UNTRAINED = None  # Stands where an algorithm's label would, and so cannot clash with one.
RESAMPLES = 2000


@dataclass
class Cell:
    """One algorithm on one group of games."""

    statuses: Counter[str] = field(default_factory=Counter)
    finals: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    curves: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    sampling_error: float = 0.0  # The largest `regret_error` of its trials.

    @property
    def shortfall(self) -> str:
        """How many trials are not behind this cell's numbers, and why."""
        return ", ".join(f"{n} {why}" for why, n in self.statuses.items() if why != "finished")

    def mean_curve(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """On the first trial's steps. Whole-episode batches make each trial's differ."""
        steps = self.curves[metric][0][0]
        return steps, np.mean([np.interp(steps, *curve) for curve in self.curves[metric]], axis=0)


Cells = dict[tuple[str, str | None], Cell]


def collect(records: Iterable[Mapping[str, Any]]) -> Cells:
    """Cells by (games, algorithm). Each game's untrained score counts once."""
    cells: Cells = defaultdict(Cell)
    seen = set()
    for record in records:
        if record["phase"] != SCORE:
            continue
        cell, game = (
            cells[record["games"], record["algorithm"]],
            (record["games"], record["game_seed"]),
        )
        cell.statuses[record["status"]] += 1
        if record["status"] != "finished":
            continue
        cell.sampling_error = max(cell.sampling_error, record.get("regret_error", 0.0))
        for metric in record["curve"]:
            if metric != "steps" and record[metric] is not None:
                cell.finals[metric].append(record[metric])
                curve = np.array([record["curve"]["steps"], record["curve"][metric]], dtype=float)
                if (known := np.isfinite(curve[1])).any():
                    cell.curves[metric].append(curve[:, known])
                if game not in seen and record[f"untrained_{metric}"] is not None:
                    untrained = cells[record["games"], UNTRAINED]
                    untrained.finals[metric].append(record[f"untrained_{metric}"])
        seen.add(game)
    return cells


def interquartile_mean(scores: Iterable[float]) -> tuple[float, float, float]:
    """The mean of the middle half, and its 95% percentile bootstrap interval over trials."""
    sample = np.array(list(scores))
    rng = np.random.default_rng(0)
    batches = (rng.choice(sample, (RESAMPLES // 20, len(sample))) for _ in range(20))
    means = np.concatenate([trim_mean(batch, 0.25, axis=1) for batch in batches])
    low, high = np.quantile(means, [0.025, 0.975])
    return float(trim_mean(sample, 0.25)), float(low), float(high)
