"""The report's figures. An algorithm keeps one colour, and its variants differ by style."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from rllib_delac.names import CONFIGS
from rllib_delac.records import figure_text
from rllib_delac.study.columns import RETURN, SHARE
from rllib_delac.study.ranking import ranked
from rllib_delac.study.statistics import UNTRAINED, Cell, Cells, interquartile_mean

FLOOR = 1e-10
_PALETTE = ["#000000", *(colormaps["tab10"](k) for k in (0, 1, 2, 3, 4, 5, 6, 8, 9))]
COLOURS = defaultdict(lambda: "#555555", zip(CONFIGS, cycle(_PALETTE)))  # Users' own are grey.
DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_UNTRAINED_STYLE: dict[str, Any] = {"color": "#888888", "linestyle": ":", "linewidth": 2.2}
_MARKERS = "o", "s", "^", "x"
SIZE, _TALLEST = (6.6, 3.9), 60
_TITLES = {
    "mse": "mean squared payoff error",
    "regret": "mean regret",
    SHARE: "mean share of the uniform policy's regret",
}


class Picture(NamedTuple):
    name: str
    section: str
    caption: str
    figure: Figure


def make_figures(study: Mapping[str, Any], cells: Cells) -> Iterator[Picture]:
    shared = [g["label"] for g in study["games"] if cells[g["label"], UNTRAINED].finals[SHARE]]
    if len(shared) > 1:
        title = "Final regret on each group of games"
        yield Picture("overview", "Overview", title, _overview(study, cells, shared))
    for kind, section in (
        ("regret", "Regret"),
        ("time", "Regret against time"),
        ("iqm", "Interquartile means"),
        ("mse", "Payoff error"),
    ):
        for index, games in enumerate(study["games"], 1):
            label = games["label"]
            untrained = cells[label, UNTRAINED].finals
            metric = kind if kind == "mse" else SHARE if untrained[SHARE] else "regret"
            if not untrained[metric] or (kind == "time" and not _is_timed(study, cells, label)):
                continue
            name = f"{kind}_{index}_" + re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:40]
            figure = Figure(figsize=SIZE, layout="constrained")
            if kind == "iqm":
                _intervals(figure, study, cells, label)
            else:
                _curves(figure, study, cells, label, metric, timed=kind == "time")
            figure.axes[0].set_title(figure_text(label))
            figure.axes[0].grid(alpha=0.25)
            yield Picture(name, section, f"{section}: {label}", figure)
    for index, games in enumerate(study["games"], 1):
        for number, team in enumerate(games.get("teams", ()), 1):
            if cells[games["label"], UNTRAINED].finals[RETURN + team]:
                figure = Figure(figsize=SIZE, layout="constrained")
                title = f"{games['label']}: {team}"
                _curves(figure, study, cells, games["label"], RETURN + team)
                figure.axes[0].set_title(figure_text(title))
                figure.axes[0].grid(alpha=0.25)
                yield Picture(f"return_{index}_{number}", "Returns", f"Returns: {title}", figure)


def _overview(study: Mapping[str, Any], cells: Cells, groups: list[str]) -> Figure:
    """A row for each group of games, with each algorithm's mean share and its interval."""
    entries = [
        e for e in study["algorithms"] if not all(cells[g, e["label"]].absence for g in groups)
    ]
    height = max(SIZE[1], 0.8 + len(groups) * (0.1 + 0.035 * len(entries)))
    figure = Figure(figsize=(SIZE[0] + 1, min(height, _TALLEST)), layout="constrained")
    axes, lines, names, bars = figure.subplots(), [], [], []
    for place, (entry, variant) in enumerate(zip(entries, variants(entries))):
        own = [cells[games, entry["label"]] for games in groups]
        means, *ends = np.maximum([cell.estimate(SHARE) or [np.nan] * 3 for cell in own], FLOOR).T
        shortfall = Cell(sum((cell.statuses for cell in own), Counter())).shortfall
        names.append(figure_text(entry["label"]) + (f" ({shortfall})" if shortfall else ""))
        rows = np.arange(len(groups)) + 0.8 * ((place + 0.5) / len(entries) - 0.5)
        marker, colour = _MARKERS[variant % len(_MARKERS)], COLOURS[entry["algo"]]
        zero = means <= FLOOR  # On a log axis, it would squeeze all the rest. An arrow marks it.
        lines += axes.plot(np.where(zero, np.nan, means), rows, marker, color=colour, markersize=4)
        shown = [(end, row) for own in ends for end, row in zip(own, rows) if end > FLOOR]
        axes.update_datalim(np.reshape(shown, (-1, 2)))
        bars.append((rows, ends, ends[0] <= FLOOR, colour))
    axes.axvline(1, **_UNTRAINED_STYLE)
    axes.set(xscale="log", xlabel=_TITLES[SHARE], ylim=(len(groups) - 0.5, -0.5))
    left, _ = axes.set_xlim(left=axes.get_xlim()[0] / 1.5)
    for rows, ends, zero, colour in bars:
        axes.hlines(rows, *ends, color=colour, linewidth=1)
        if zero.any():
            edge = np.full(zero.sum(), left)
            axes.plot(edge, rows[zero], "<", color=colour, markersize=5, clip_on=False, zorder=3)
            axes.set_xlabel(f"{_TITLES[SHARE]} (◀ is zero)")
    for row in range(0, len(groups), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=0)
    axes.set_yticks(range(len(groups)), list(map(figure_text, groups)), fontsize=8)
    axes.xaxis.set_major_formatter(FuncFormatter(as_percent))
    axes.grid(axis="x", alpha=0.25)
    figure.legend(lines, names, loc="outside right center", frameon=False, fontsize=8)
    return figure


def variants(entries: list[Mapping[str, Any]]) -> list[int]:
    """How many earlier entries have each one's algorithm."""
    algos = [entry["algo"] for entry in entries]
    return [algos[:k].count(algo) for k, algo in enumerate(algos)]


def as_percent(share: float, _: object) -> str:
    return f"{100 * share:g}%"


def _is_timed(study: Mapping[str, Any], cells: Cells, games: str) -> bool:
    """Trials that an earlier release ran have no times."""
    own = [cells[games, entry["label"]] for entry in study["algorithms"]]
    return all(len(cell.clocks) == cell.statuses["finished"] for cell in own)


def _named(label: str, cells: Cells, games: str) -> str:
    shortfall = cells[games, label].shortfall
    return figure_text(label) + (f" ({shortfall})" if shortfall else "")


def _curves(
    figure: Figure,
    study: Mapping[str, Any],
    cells: Cells,
    games: str,
    metric: str,
    timed: bool = False,
) -> None:
    axes, lines, names = figure.subplots(), [], []
    floor, scale = (FLOOR, "log") if metric in _TITLES else (-np.inf, "linear")
    for entry, variant in zip(study["algorithms"], variants(study["algorithms"])):
        dashes = DASHES[variant % len(DASHES)]
        cell = cells[games, entry["label"]]
        steps, *curves = cell.mean_curve(metric) if cell.curves[metric] else np.empty((4, 0))
        x = cell.seconds_at(steps) if timed and len(steps) else steps
        means, *band = np.maximum(curves, floor)
        axes.fill_between(x, *band, color=COLOURS[entry["algo"]], alpha=0.1, linewidth=0)
        style: dict[str, Any] = {
            "color": COLOURS[entry["algo"]],
            "linestyle": dashes,
            "linewidth": 1.4,
        }
        lines += axes.plot(x, means, **style)
        names.append(_named(entry["label"], cells, games))
    untrained = float(np.mean(cells[games, UNTRAINED].finals[metric]))
    lines.append(axes.axhline(max(untrained, floor), **_UNTRAINED_STYLE))
    explores = any(cells[games, entry["label"]].explores for entry in study["algorithms"])
    axes.set(
        xlabel="seconds of training" if timed else "steps",
        ylabel=_TITLES.get(metric, "mean return" + " while exploring" * explores),
        yscale=scale,
    )
    if not timed:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if metric == SHARE:
        axes.yaxis.set_major_formatter(FuncFormatter(as_percent))
    figure.legend(
        lines, [*names, "untrained"], loc="outside right center", frameon=False, fontsize=8
    )


def _intervals(figure: Figure, study: Mapping[str, Any], cells: Cells, games: str) -> None:
    axes, entries = figure.add_subplot(xscale="log"), study["algorithms"]
    column = [cells[games, e["label"]].estimate("regret", interquartile_mean) for e in entries]
    entries = [entries[row] for row in ranked([column])]
    for row, entry in enumerate(entries):
        if scores := cells[games, entry["label"]].finals["regret"]:
            middle, low, high = np.maximum(interquartile_mean(scores), FLOOR)
            axes.plot([low, high], [row, row], color=COLOURS[entry["algo"]], linewidth=2.5)
            axes.plot(middle, row, "o", color=COLOURS[entry["algo"]])
    untrained = max(interquartile_mean(cells[games, UNTRAINED].finals["regret"])[0], FLOOR)
    axes.axvline(untrained, **_UNTRAINED_STYLE)
    axes.plot(untrained, len(entries), "o", color=_UNTRAINED_STYLE["color"])
    names = [_named(entry["label"], cells, games) for entry in entries]
    axes.set_yticks(range(len(names) + 1), [*names, "untrained"], fontsize=8)
    axes.set(xlabel="final regret", ylim=(len(names) + 0.6, -0.6))
