"""A run's history: one flat row of metrics per iteration, and the files made from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ray.rllib.core import ALL_MODULES
from ray.tune.utils import flatten_dict

from rllib_delac.records import figure_text, write_csv
from rllib_delac.rllib.learner import LEARNING_RATE, TOTAL_LOSS
from team_symmetric_envs.formats.disk import atomic_file

Row = dict[str, float]
METRICS_FILE, CURVE_FILE = "metrics.csv", "learning_curve.png"
MAX_ROWS = 4096
_FLOOR = 1e-10
_RLLIB_ONLY = {ALL_MODULES, LEARNING_RATE, TOTAL_LOSS}


def history_row(steps: int, result: Mapping[str, Any]) -> Row:
    """An iteration's result, flat. Only `solver_seconds` differs between runs with one seed."""
    learners, runners = flatten_dict(result.get("learners", {})), result.get("env_runners", {})
    learners = {k: v for k, v in learners.items() if _RLLIB_ONLY.isdisjoint(k.split("/"))}
    returns = runners["team_return_mean"] if runners.get("num_episodes") else {}
    row = {"steps": steps, **flatten_dict(result["equilibrium"])}
    row |= {key.removeprefix("critic/"): value for key, value in learners.items()}
    return row | {f"return/{team}": value for team, value in returns.items()}


def thinned(history: list[Row]) -> list[Row]:
    """At most MAX_ROWS rows, however long the run: past that, every second one is dropped."""
    return history if len(history) <= MAX_ROWS else [*history[:-1:2], history[-1]]


def write_metrics(folder: Path, history: Sequence[Row]) -> Path:
    columns = list(dict.fromkeys(key for row in history for key in row))
    write_csv(folder / METRICS_FILE, columns, history)
    return folder / METRICS_FILE


def write_curve(folder: Path, history: Sequence[Row], title: str) -> Path:
    from matplotlib.figure import Figure  # Only now, since a study's workers never draw.

    from team_symmetric_envs.formats.figures import save_figure

    figure = Figure(figsize=(7, 4.2))
    figure.subplots_adjust(0.15, 0.12, 0.96, 0.92)  # A layout engine would draw it all twice.
    axes, scored = figure.subplots(), any("regret" in row for row in history)
    prefix = "team_regret/" if scored else "return/"
    names = list(dict.fromkeys(key for row in history for key in row if key.startswith(prefix)))
    lines = []
    for name in names:
        points = [(row.get("scored_at", row["steps"]), row[name]) for row in history if name in row]
        lines += axes.plot(*zip(*[(x, max(y, _FLOOR) if scored else y) for x, y in points]))
    axes.set(xlabel="steps", title=figure_text(title), yscale="log" if scored else "linear")
    kind = "sampled" if any(row.get("regret_error") for row in history) else "exact"
    axes.set_ylabel(f"{kind} regret" if scored else "mean return while exploring")
    axes.grid(alpha=0.3)
    if lines:
        axes.legend(
            lines, [figure_text(name.removeprefix(prefix)) for name in names], frameon=False
        )
    with atomic_file(folder / CURVE_FILE) as file:
        save_figure(figure, file, "png", dpi=120)
    return folder / CURVE_FILE
