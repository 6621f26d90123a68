"""The report's figures. An algorithm keeps one colour, and its variants differ by dashes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from rllib_delac.algorithms.names import CONFIGS
from rllib_delac.study.columns import RETURN, SHARE
from rllib_delac.study.ranking import ranked
from rllib_delac.study.statistics import UNTRAINED, Cells, interquartile_mean

FLOOR = 1e-10
_PALETTE = ["#000000", *(colormaps["tab10"](k) for k in (0, 1, 2, 3, 4, 5, 6, 8, 9))]
COLOURS = dict(zip(CONFIGS, cycle(_PALETTE)))
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_UNTRAINED_STYLE: dict[str, Any] = {"color": "#888888", "linestyle": ":", "linewidth": 2.2}
_SIZE = 6.6, 3.9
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
            figure = Figure(figsize=_SIZE, layout="constrained")
            if kind == "iqm":
                _intervals(figure, study, cells, label)
            else:
                _curves(figure, study, cells, label, metric, timed=kind == "time")
            figure.axes[0].set_title(_text(label))
            figure.axes[0].grid(alpha=0.25)
            yield Picture(name, section, f"{section}: {label}", figure)
    for index, games in enumerate(study["games"], 1):
        for number, team in enumerate(games.get("teams", ()), 1):
            if cells[games["label"], UNTRAINED].finals[RETURN + team]:
                figure, title = (
                    Figure(figsize=_SIZE, layout="constrained"),
                    f"{games['label']}: {team}",
                )
                _curves(figure, study, cells, games["label"], RETURN + team)
                figure.axes[0].set_title(_text(title))
                figure.axes[0].grid(alpha=0.25)
                yield Picture(f"return_{index}_{number}", "Returns", f"Returns: {title}", figure)


def _is_timed(study: Mapping[str, Any], cells: Cells, games: str) -> bool:
    """Trials that an earlier release ran have no times."""
    own = [cells[games, entry["label"]] for entry in study["algorithms"]]
    return all(len(cell.clocks) == cell.statuses["finished"] for cell in own)


def _text(name: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return " ".join(name.split())[:80].replace("$", r"\$")


def _named(label: str, cells: Cells, games: str) -> str:
    shortfall = cells[games, label].shortfall
    return _text(label) + (f" ({shortfall})" if shortfall else "")


def _curves(
    figure: Figure,
    study: Mapping[str, Any],
    cells: Cells,
    games: str,
    metric: str,
    timed: bool = False,
) -> None:
    axes, lines, names, bands = figure.subplots(), [], [], []
    used: list[str] = []
    floor, scale = (FLOOR, "log") if metric in _TITLES else (-np.inf, "linear")
    for entry in study["algorithms"]:
        dashes = _DASHES[used.count(entry["algo"]) % len(_DASHES)]
        used.append(entry["algo"])
        cell = cells[games, entry["label"]]
        steps, *curves = cell.mean_curve(metric) if cell.curves[metric] else np.empty((4, 0))
        x = cell.seconds_at(steps) if timed and len(steps) else steps
        means, *band = np.maximum(curves, floor)
        bands.append((x, band, COLOURS[entry["algo"]]))
        style: dict[str, Any] = {
            "color": COLOURS[entry["algo"]],
            "linestyle": dashes,
            "linewidth": 1.4,
        }
        lines += axes.plot(x, means, **style)
        names.append(_named(entry["label"], cells, games))
    untrained = float(np.mean(cells[games, UNTRAINED].finals[metric]))
    lines.append(axes.axhline(max(untrained, floor), **_UNTRAINED_STYLE))
    axes.set(
        xlabel="seconds of training" if timed else "steps",
        ylabel=_TITLES.get(metric, "mean return while exploring"),
        yscale=scale,
    )
    axes.set_ylim(axes.get_ylim())  # A band that reaches zero would flatten every line.
    for x, band, colour in bands:
        axes.fill_between(x, *band, color=colour, alpha=0.1, linewidth=0)
    if not timed:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if metric == SHARE:
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    figure.legend(
        lines, [*names, "untrained"], loc="outside right center", frameon=False, fontsize=8
    )


def _intervals(figure: Figure, study: Mapping[str, Any], cells: Cells, games: str) -> None:
    axes, entries = figure.subplots(), study["algorithms"]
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
    axes.set(xscale="log", xlabel="final regret", ylim=(len(names) + 0.6, -0.6))
