"""A picture of a two-team game: each team's payoffs, and the equilibria."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.disk import atomic_file
from team_symmetric_envs.formats.figures import save_figure
from team_symmetric_envs.games.counts import count_vectors
from team_symmetric_envs.games.payoffs import pooled_table
from team_symmetric_envs.games.tables import Game, TeamGame

MAX_LABELS = 10
MAX_SHOWN = 24


def check_plottable(game: Game, path: Path) -> TeamGame:
    if not isinstance(game, TeamGame) or game.num_teams != 2:
        raise GameError("--plot draws one-shot games with two teams, and this is not one.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise GameError(f"--plot needs a name that ends in .png, .pdf or .svg, not {path}.")
    return game


@rc_context({"text.parse_math": False})
def plot_game(game: TeamGame, equilibria: Sequence[Equilibrium], path: Path) -> None:
    figure = Figure(figsize=(10, 8), layout="constrained")
    axes = figure.subplots(2, 2, height_ratios=(3, 2))
    for team in range(2):
        _payoffs(axes[0, team], game, team)
        _strategies(axes[1, team], game, team, equilibria[:MAX_SHOWN])
    if len(equilibria) > MAX_SHOWN:
        figure.supxlabel(f"The first {MAX_SHOWN} of {len(equilibria)} equilibria")
    with atomic_file(path) as file:
        save_figure(figure, file, path.suffix[1:].lower(), dpi=110)


def _payoffs(axes: Axes, game: TeamGame, team: int) -> None:
    table = (pooled_table(game.payoffs, game) if game.own_payoffs else game.payoffs)[team]
    image = axes.imshow(table, cmap="viridis", aspect="auto")
    axes.figure.colorbar(image, ax=axes)
    axes.set_title(f"{'Mean payoff' if game.own_payoffs else 'Payoff'} of {game.team_names[team]}")
    for side, axis in enumerate((axes.yaxis, axes.xaxis)):
        vectors = count_vectors(game.team_sizes[side], game.num_actions[side])
        ticks = np.unique(np.linspace(0, len(vectors) - 1, MAX_LABELS).round().astype(int))
        axis.set_ticks(ticks, [",".join(map(str, vectors[tick])) for tick in ticks], fontsize=8)
        axis.set_label_text(f"{game.team_names[side]}: {', '.join(game.action_names[side])}")
    if max(table.shape) <= MAX_LABELS:
        for (row, column), payoff in np.ndenumerate(table):
            colour = "black" if payoff - table.min() > 0.55 * np.ptp(table) else "white"
            axes.text(column, row, f"{payoff + 0:.3g}", ha="center", va="center", color=colour)


def _strategies(axes: Axes, game: TeamGame, team: int, equilibria: Sequence[Equilibrium]) -> None:
    probs = np.array([equilibrium.strategies[team] for equilibrium in equilibria])
    rows, starts = np.arange(1, len(probs) + 1), probs.cumsum(axis=1) - probs
    bars = [axes.barh(rows, x, left=left, height=0.6) for x, left in zip(probs.T, starts.T)]
    for bar, x in zip(bars, probs.T):
        labels = [f"{p:.2f}" if p > 0.08 else "" for p in x]
        axes.bar_label(bar, labels, label_type="center", color="white", fontsize=8)
    axes.set(yticks=rows, ylim=(len(rows) + 0.7, 0.3), xlim=(0, 1), ylabel="equilibrium")
    axes.set_title(f"Strategy of {game.team_names[team]}")
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.1)}
    axes.legend(bars, game.action_names[team], ncols=4, frameon=False, **place)
