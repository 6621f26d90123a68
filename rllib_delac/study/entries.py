"""How a table writes its numbers."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from rllib_delac.study.statistics import Cell, Estimate, interquartile_mean


def number(value: float) -> str:
    if value == 0 or 0.01 <= abs(value) < 1000:
        return f"{value:.3g}"
    return re.sub(r"e(-?)\+?0*", r"e\1", f"{value:.1e}")


def percent(share: float) -> str:
    return f"{share:,.0%}" if share >= 1 else f"{number(100 * share)}%"


def plus_minus(mean: float, error: float) -> str:
    return f"{number(mean)} ± {number(error)}"


def with_interval(estimate: Estimate, trials: int) -> str:
    middle, low, high = map(number, estimate)
    return f"{middle} ({low} to {high})" if trials > 1 else middle


def mean_worst(scores: list[float], shown: Callable[[float], str] = number) -> str:
    return f"{shown(float(np.mean(scores)))} ({shown(max(scores))})"


def mean_deviation(scores: list[float]) -> str:
    spread = f" ± {number(float(np.std(scores, ddof=1)))}" if len(scores) > 1 else ""
    return number(float(np.mean(scores))) + spread


def middle_half(scores: list[float]) -> str:
    return with_interval(interquartile_mean(scores), len(scores))


def entry_text(cell: Cell, metric: str, summary: Callable[[list[float]], str]) -> str:
    if cell.absence:
        return cell.shortfall
    text = summary(cell.finals[metric]) if cell.finals[metric] else "no result"
    if untold := cell.untold(metric):
        text = f"{text}; absent in {untold} more" if cell.finals[metric] else "absent"
    if metric == "regret" and cell.sampling_error:
        text += f", each sampled to ± {number(cell.sampling_error)}"
    return f"{text}; {cell.shortfall}" if cell.shortfall else text


def measured(cell: Cell) -> str:
    gains, errors = cell.finals["measured_regret"], cell.finals["measured_regret_error"]
    if not gains:
        return cell.absence or "no result"
    return plus_minus(float(np.mean(gains)), float(np.linalg.norm(errors)) / len(errors))
