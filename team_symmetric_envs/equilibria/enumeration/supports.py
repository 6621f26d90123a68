"""`solve_all`: pick the strongest method that the game's shape allows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import product

import numpy as np

from team_symmetric_envs.equilibria.engine import (
    TOLERANCE,
    Equilibrium,
    logit_limits,
    newton_from,
    split,
)
from team_symmetric_envs.equilibria.enumeration.bimatrix import extreme_equilibria
from team_symmetric_envs.equilibria.enumeration.subdivision import candidates
from team_symmetric_envs.equilibria.regret import deviation_payoffs, regret, values
from team_symmetric_envs.equilibria.solver import solve
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.tables import TeamGame, check_game

MAX_SUPPORTS = 20_000
MAX_BIMATRIX_SUPPORTS = 200_000
MAX_WORK = 2_000_000
MAX_PLAYERS = 500
EXACT = 1e-13
SAME_POINT = 1e-6
FLAT_ROOT = 1e-3


class Equilibria(list[Equilibrium]):
    """A list of equilibria that says how complete it is.

    `exhaustive`: the list holds every team-symmetric equilibrium or, for a two-player game with a
    continuum, every corner of it. Otherwise it is the result of a search.
    `continuum`: there are infinitely many equilibria, and the list holds representatives.
    """

    def __init__(
        self, found: Iterable[Equilibrium] = (), exhaustive: bool = False, continuum: bool = False
    ) -> None:
        super().__init__(found)
        self.exhaustive, self.continuum = exhaustive, continuum


def solve_all(game: TeamGame) -> Equilibria:
    """The team-symmetric equilibria of a small one-shot game, by enumerating supports.

    It is exhaustive for two-player games, and for games with two actions a team whose equilibria
    are isolated. Elsewhere it runs Newton's method from many starts on every support.
    """
    check_game(game, "solve_all", one_shot=True)
    _check_size(game)
    axes = tuple(range(1, game.payoffs.ndim))
    halves = game.payoffs / 2 - game.payoffs.min(axis=axes, keepdims=True) / 2
    tops = halves.max(axis=axes, keepdims=True)
    unit = TeamGame(game.team_sizes, game.num_actions, halves / np.where(tops > 0, tops, 1))
    if game.team_sizes == (1, 1):
        corners, continuum = extreme_equilibria(*unit.payoffs)
        profiles, errors = newton_from(unit, corners)
        solved = errors <= TOLERANCE / 2
        profiles, exhaustive = profiles[solved], bool(solved.all())
    else:
        profiles, exhaustive, continuum = _polynomial(unit)
        if game.own_payoffs and not exhaustive:
            for limit in logit_limits(game):
                if _is_equilibrium(unit, limit) and not _repeats(unit, limit, list(profiles)):
                    profiles = np.vstack([*profiles, limit])
    found = []
    for profile in sorted(profiles, key=lambda x: tuple(-x.round(9))):
        x = split(profile, game.num_actions)
        found.append(Equilibrium(x, values(game, x), float(regret(game, x).max()), "enumeration"))
    return Equilibria(found or [solve(game)], exhaustive and bool(found), continuum)


def _check_size(game: TeamGame) -> None:
    if game.team_sizes == (1, 1):
        fits = math.comb(sum(game.num_actions), game.num_actions[0]) <= MAX_BIMATRIX_SUPPORTS
    else:
        supports = math.prod(2**a - 1 for a in game.num_actions)
        fits = supports <= MAX_SUPPORTS and supports * game.num_cells <= MAX_WORK
    if not fits or max(game.team_sizes) > MAX_PLAYERS:
        raise GameError(
            f"The game is too large to list all its equilibria. The size limits are {MAX_PLAYERS} "
            f"players a team, {MAX_SUPPORTS:,} supports, and {MAX_WORK:,} supports times cells; "
            "for two players, about 10 actions each. Use solve for one equilibrium."
        )


def _polynomial(game: TeamGame) -> tuple[Floats, bool, bool]:
    if max(game.num_actions) <= 2:
        second, exhaustive = candidates(game.payoffs, game.own_payoffs)
        pairs = np.stack([1 - second, second], axis=-1)
        starts = np.hstack([pairs[:, i, :a] for i, a in enumerate(game.num_actions)])
    else:
        starts, exhaustive = _spread_starts(game), False
    starts = np.vstack([np.concatenate(solve(game).strategies), starts])
    ends, errors = newton_from(game, starts)
    solved = errors <= TOLERANCE / 2
    exhaustive &= bool(solved.all() and np.abs(ends - starts).max() < FLAT_ROOT)
    # Smaller supports go first, so that an exact corner stands for the points that creep up on it.
    ends, errors = ends[solved], errors[solved]
    kept: list[Floats] = []
    continua: set[bytes] = set()
    for x in ends[np.lexsort((errors, (ends > 0).sum(axis=1)))]:
        if _repeats(game, x, kept):
            continue
        # A continuum ends where one more action ties. Shared payoffs keep their released lists.
        face = (x > 0).tobytes() + (_best_replies(game, x).tobytes() if game.own_payoffs else b"")
        if face not in continua:
            kept.append(x)
            if _in_continuum(game, x):
                continua.add(face)
    return np.array(kept), exhaustive and not continua, bool(continua)


def _spread_starts(game: TeamGame) -> Floats:
    """Random profiles on every support. Larger teams have more roots, and get more starts."""
    rng, starts = np.random.default_rng(0), []
    subsets = [np.array(list(product((0, 1), repeat=a))[1:]) for a in game.num_actions]
    for support in product(*subsets):
        free = sum(int(used.sum()) - 1 for used in support)
        count = 1 + min(255, 6 * free * max(game.team_sizes))
        draws = [used * rng.exponential(size=(count, len(used))) for used in support]
        starts.append(np.hstack([draw / draw.sum(axis=1, keepdims=True) for draw in draws]))
    return np.vstack(starts)


def _repeats(game: TeamGame, x: Floats, kept: list[Floats]) -> bool:
    """Newton's method stops short of a multiple root, so close points with no gap are one."""
    if not kept:
        return False
    distances = np.abs(np.array(kept) - x).max(axis=1)
    if not SAME_POINT < distances.min() < FLAT_ROOT:
        return bool(distances.min() <= SAME_POINT)
    return _is_equilibrium(game, (x + kept[distances.argmin()]) / 2)


def _is_equilibrium(game: TeamGame, x: Floats) -> bool:
    return bool(regret(game, split(x, game.num_actions)).max() <= TOLERANCE)


def _best_replies(game: TeamGame, x: Floats) -> np.ndarray:
    payoffs = deviation_payoffs(game, split(x, game.num_actions))
    return np.concatenate([u >= u.max() - TOLERANCE for u in payoffs])


def _in_continuum(game: TeamGame, x: Floats) -> bool:
    """Whether nudges of three sizes toward one best reply each settle on a new equilibrium."""
    teams = np.repeat(np.arange(game.num_teams), game.num_actions)
    directions = (np.eye(len(x)) - x * (teams[:, None] == teams))[_best_replies(game, x)]
    lengths = np.abs(directions).max(axis=1, keepdims=True)
    directions = (directions / np.maximum(lengths, 0.02))[lengths[:, 0] > 0.01]
    if len(directions) == 0:
        return False
    stays = np.ones(len(directions), dtype=bool)
    for size in (0.02, 0.01, 0.005):
        ends, errors = newton_from(game, (x + size * directions).clip(min=0))
        moved = np.abs(ends - x).max(axis=1)
        stays &= (errors <= EXACT) & (moved > size / 5) & (moved < 2 * size)
    return bool(stays.any())
