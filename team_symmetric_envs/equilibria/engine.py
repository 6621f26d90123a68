"""The bridge from arrays in Python to the compiled kernels. Inputs here are trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from team_symmetric_envs.equilibria.kernels.layout import layout
from team_symmetric_envs.equilibria.kernels.logit_path import LATE, follow
from team_symmetric_envs.equilibria.kernels.search import METHODS, scaled_problem, solve_games
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.tables import TeamGame

TOLERANCE = 1e-9
RESTARTS = 40
MAX_STEPS = 20_000
MAX_UNKNOWNS = 6_000
TILT = 1e-4

_NO_MOVES = np.zeros((0, 0, 0))
_NO_PROFILES = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A team-symmetric equilibrium and its certificate.

    `strategies` has one array per team, and `values` one entry per team. `regret` is the largest
    team's, in payoff units, and `regret_error` is half its 95% interval: 0 where it is exact.
    `method` says what found it. From `solve_batch`, all but `regret_error` have a batch axis.
    """

    strategies: Strategies
    values: Floats
    regret: Any
    method: Any
    regret_error: float = 0.0


def run(
    team_sizes: tuple[int, ...],
    num_actions: tuple[int, ...],
    rewards: Floats,
    near: Sequence[Floats] | None,
    moves: Floats = _NO_MOVES,
    discount: float = 0.0,
    effort: tuple[int, int] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """`solve_games` on rewards (B, S, m, C_1, ..., C_m), which may end in an axis of own actions.

    `effort` is (restarts, path steps).
    """
    unknowns = rewards.shape[1] * sum(num_actions)
    if unknowns > MAX_UNKNOWNS:
        raise GameError(
            f"The game has {unknowns:,} probabilities to solve for, over all states and teams. "
            f"The solver's size limit is {MAX_UNKNOWNS:,}. Use fewer states or actions."
        )
    starts = _NO_PROFILES if near is None else np.concatenate(near, axis=-1).reshape(-1, unknowns)
    return solve_games(
        *layout(team_sizes, num_actions),
        _rows_and_cells(rewards, len(team_sizes)),
        _read_only(moves),
        discount,
        np.ascontiguousarray(starts, dtype=np.float64),
        *(effort or (RESTARTS, MAX_STEPS)),
    )


def attempt_batch(
    team_sizes: tuple[int, ...],
    num_actions: tuple[int, ...],
    tables: Floats,
    near: Sequence[Floats] | None,
) -> tuple[Equilibrium, np.ndarray]:
    """The best profile for each one-shot game in `tables` (B, m, ...), and which are certified."""
    profiles, payoffs, report = run(team_sizes, num_actions, tables[:, None], near)
    methods = np.array(METHODS)[report[:, 2].astype(int)]
    found = Equilibrium(split(profiles, num_actions), payoffs, report[:, 1], methods)
    return found, report[:, 0] <= TOLERANCE


def newton_from(game: TeamGame, starts: Floats) -> tuple[Floats, Floats]:
    """Newton's method alone from each flat profile: the ends, and their regrets over the spread."""
    rewards = game.payoffs[None, None]
    ends, _, report = run(game.team_sizes, game.num_actions, rewards, [starts], effort=(-1, 0))
    return ends, report[:, 0]


def logit_limits(game: TeamGame) -> Floats:
    """The flat profiles where the logit path ends, with one precision for all teams' payoffs.

    Ties can make the path fork. A slight tilt for or against each action takes the other branches.
    """
    (rewards,) = _rows_and_cells(game.payoffs[None, None], game.num_teams)
    shape = layout(game.team_sizes, game.num_actions)
    problem, _, spreads = scaled_problem(*shape, rewards, _read_only(_NO_MOVES), 0.0)
    by_team = problem.rewards.reshape(game.num_teams, -1)
    by_team *= spreads[:, None] / (spreads.max() or 1)
    tilts = TILT * np.eye(sum(game.num_actions))
    priors = np.vstack([0 * tilts[0], tilts, -tilts])
    ends = np.empty_like(priors)
    for prior, end in zip(priors, ends):
        follow(problem, prior, MAX_STEPS, LATE, end)
    return ends


def split(profiles: np.ndarray, num_actions: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Flat profiles (..., sum of A_i) as one array per team."""
    return tuple(profiles[..., a:b] for a, b in pairwise(accumulate(num_actions, initial=0)))


def _rows_and_cells(rewards: Floats, teams: int) -> Floats:
    """The kernels' (B, S, rows, cells), with a row for each team or for each of its own actions."""
    if rewards.ndim > 3 + teams:
        rewards = np.moveaxis(rewards, -1, 3)
    rows, cells = math.prod(rewards.shape[2:-teams]), math.prod(rewards.shape[-teams:])
    return _read_only(rewards.reshape(*rewards.shape[:2], rows, cells))


def _read_only(array: Floats) -> Floats:
    """Numba compiles once per array type, and writability is part of the type."""
    view = np.ascontiguousarray(array, dtype=np.float64).view()
    view.setflags(write=False)
    return view
