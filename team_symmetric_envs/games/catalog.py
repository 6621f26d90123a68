"""The paper's games, and random games for testing algorithms."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import StochasticTeamGame, TeamGame

Actions = int | Sequence[int]


def gmp(omega: float = 0.5) -> TeamGame:
    """Generalized matching pennies: 2v2, zero-sum, with a uniform equilibrium."""
    w = checks.number("omega", omega, 0, 1)
    red = np.array([[1, w, -1], [-w, 0, -w], [-1, w, 1]])
    return TeamGame((2, 2), (2, 2), [red, 0 - red], ("red", "blue"), [("heads", "tails")] * 2)


def random_zero_sum(
    team_sizes: Sequence[int] = (2, 2), num_actions: Actions = 2, game_seed: int = 0
) -> TeamGame:
    """Two teams. The first gets integer payoffs in 0..10, and the second their negatives."""
    roster, rng = _start(team_sizes, num_actions, game_seed)
    _check_two_teams(roster)
    first = rng.integers(0, 11, roster.table_shape, dtype=np.int8)
    return TeamGame(roster.team_sizes, roster.num_actions, [first, -first])


def random_general_sum(
    team_sizes: Sequence[int] = (2, 2), num_actions: Actions = 2, game_seed: int = 0
) -> TeamGame:
    """Independent integer payoffs in 0..10 for every team."""
    roster, rng = _start(team_sizes, num_actions, game_seed)
    payoffs = rng.integers(0, 11, (roster.num_teams, *roster.table_shape), dtype=np.int8)
    return TeamGame(roster.team_sizes, roster.num_actions, payoffs)


def random_stochastic(
    team_sizes: Sequence[int] = (2, 2),
    num_actions: Actions = 2,
    game_seed: int = 0,
    num_states: int = 5,
    discount: float = 0.9,
    zero_sum: bool = False,
) -> StochasticTeamGame:
    """Integer rewards in 0..10, and transition rows drawn uniformly from the simplex."""
    states = checks.whole_number("num_states", num_states, 1)
    roster, rng = _start(team_sizes, num_actions, game_seed, states)
    if not isinstance(zero_sum, bool):
        raise GameError(f"zero_sum must be true or false, not {zero_sum!r}.")
    rewards = rng.integers(0, 11, (states, roster.num_teams, *roster.table_shape), dtype=np.int8)
    if zero_sum:
        _check_two_teams(roster)
        rewards[:, 1] = -rewards[:, 0]
    transitions = rng.dirichlet(np.ones(states), (states, *roster.table_shape))
    return StochasticTeamGame(roster.team_sizes, roster.num_actions, rewards, transitions, discount)


def _start(
    team_sizes: Sequence[int], num_actions: Actions, game_seed: int, states: int = 0
) -> tuple[Roster, np.random.Generator]:
    if isinstance(checks.as_whole(num_actions), Integral):
        teams = len(team_sizes) if hasattr(team_sizes, "__len__") else 1
        num_actions = [num_actions] * teams  # type: ignore[list-item]
    roster = Roster(team_sizes, num_actions)  # type: ignore[arg-type]
    roster.check_size(states)
    return roster, np.random.default_rng(checks.whole_number("game_seed", game_seed))


def _check_two_teams(roster: Roster) -> None:
    if roster.num_teams != 2:
        raise GameError(f"A zero-sum game needs two team_sizes, not {roster.num_teams}.")
