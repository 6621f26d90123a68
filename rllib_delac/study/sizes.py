"""The report's table and figure of regret against team size."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from rllib_delac.records import figure_text
from rllib_delac.study.entries import number, percent
from rllib_delac.study.figures import COLOURS, DASHES, SIZE, Picture, as_percent, variants
from rllib_delac.study.markup import Table
from rllib_delac.study.statistics import NO_REGRET, Cell, Cells, mean

SECTION = "Regret against team size"
_MEASURES = {
    "share": "share of the uniform policy's regret",
    "regret": "regret",
    "measured_regret": "measured regret, a lower bound",
}


def size_tables(study: Mapping[str, Any], cells: Cells) -> Iterator[Table]:
    for index, games, measure, curves in _groups(study, cells):
        shown = percent if measure == "share" else number
        rows = [
            [label, *("{} ({} to {})".format(*map(shown, point)) for point in curve.T)]
            for label, curve in curves.items()
        ]
        caption = (
            f"{games['label']}: mean {_MEASURES[measure]}, by team size, with its 95% interval."
        )
        yield Table(f"sizes_{index}", caption, ["algorithm", *map(str, games["sizes"])], rows)


def size_figures(study: Mapping[str, Any], cells: Cells) -> Iterator[Picture]:
    for index, games, measure, curves in _groups(study, cells):
        figure, lines = Figure(figsize=SIZE, layout="constrained"), []
        axes, entries = figure.subplots(), [e for e in study["algorithms"] if e["label"] in curves]
        for entry, variant in zip(entries, variants(entries)):
            (means, *band), colour = curves[entry["label"]], COLOURS[entry["algo"]]
            dashes = DASHES[variant % len(DASHES)]
            lines += axes.plot(games["sizes"], means, marker="o", color=colour, linestyle=dashes)
            axes.fill_between(games["sizes"], *band, color=colour, alpha=0.1, linewidth=0)
        axes.set(xscale="log", xlabel="agents a team", ylabel=f"mean {_MEASURES[measure]}")
        axes.set(title=figure_text(games["label"]))
        axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
        axes.set_xticks(games["sizes"], [f"{size:,}" for size in games["sizes"]])
        axes.grid(alpha=0.25)
        if measure == "share":
            axes.yaxis.set_major_formatter(FuncFormatter(as_percent))
        names = [figure_text(entry["label"]) for entry in entries]
        figure.legend(lines, names, loc="outside right center", frameon=False, fontsize=8)
        yield Picture(f"sizes_{index}", SECTION, f"{SECTION}: {games['label']}", figure)


def _groups(study: Mapping[str, Any], cells: Cells) -> Iterator[tuple[int, Any, str, dict]]:
    """Each group of games that has sizes, with its measure and each algorithm's curve."""
    for index, games in enumerate(study["games"], 1):
        own = {e["label"]: cells[games["label"], e["label"]] for e in study["algorithms"]}
        if points := [point for cell in own.values() for trial in cell.by_size for point in trial]:
            measure = "regret" if all("regret" in point for point in points) else "measured_regret"
            if all(point.get("uniform_regret", 0) > NO_REGRET for point in points):
                measure = "share"
            curves = {label: _curve(cell, measure) for label, cell in own.items() if cell.by_size}
            yield index, games, measure, curves


def _curve(cell: Cell, measure: str) -> np.ndarray:
    """Rows of means and their intervals' ends. The scores' own doubt widens those."""
    points = []
    for trials in zip(*cell.by_size):
        scores, errors = np.transpose([_score(trial, measure) for trial in trials])
        value, low, high = mean(scores)
        points.append([value, max(low - errors.max(), 0), high + errors.max()])
    return np.transpose(points)


def _score(point: Mapping[str, float], measure: str) -> tuple[float, float]:
    name = "regret" if "regret" in point else "measured_regret"
    unit = point["uniform_regret"] if measure == "share" else 1
    return point[name] / unit, point[f"{name}_error"] / unit
