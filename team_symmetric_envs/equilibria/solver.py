"""One certified equilibrium of a game, or of each game in a batch."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from team_symmetric_envs.equilibria.engine import (
    MAX_UNKNOWNS,
    TOLERANCE,
    Equilibrium,
    attempt_batch,
    run,
    split,
)
from team_symmetric_envs.equilibria.kernels.search import METHODS
from team_symmetric_envs.equilibria.own_states.measures import checked_profile
from team_symmetric_envs.equilibria.own_states.solver import solve_own_states
from team_symmetric_envs.equilibria.regret import AnyGame, regret, seeded, values
from team_symmetric_envs.equilibria.sampled.solver import solve_sampled
from team_symmetric_envs.equilibria.stochastic import candidates
from team_symmetric_envs.errors import GameError, SolveError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import MAX_ENTRIES, Strategies
from team_symmetric_envs.games.own_states import OwnStateRules
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import RuledGame, table_or_rules
from team_symmetric_envs.games.tables import StochasticTeamGame, uniform_profile


def solve(game: AnyGame, near: Sequence[ArrayLike] | None = None, seed: int = 0) -> Equilibrium:
    """An equilibrium whose regret is at most 1e-9 of each team's payoff spread.

    It is the end of the logit path from uniform play or, given `near`, one close to that profile.
    For a stochastic game it is Markov perfect. Raises `SolveError` if every method fails.

    A Scenario that is too large for that is solved from draws with this `seed`, to 0.5% of the
    uniform policy's regret, or somewhat more past 1,000 players a team. So is an
    OwnStateScenario, whose strategies have the shape (times, own states, actions).
    """
    seed = checks.whole_number("seed", seed)
    if isinstance(game, OwnStateRules):
        start = None if near is None else checked_profile(game, near, "near")
        return solve_own_states(game, start, seed)
    if isinstance(game, RuledGame):
        return _solve_scenario(game, near, seed)
    table_or_rules(game, "solve")  # Refuses anything else.
    if isinstance(game, StochasticTeamGame):
        return _solve_stochastic(game, near)
    start = None if near is None else checks.profile(near, game.num_actions, name="near")
    rewards = game.payoffs[None, None]
    profiles, payoffs, report = run(game.team_sizes, game.num_actions, rewards, start)
    relative, absolute, method = report[0].tolist()
    strategies = split(profiles[0], game.num_actions)
    if not relative <= TOLERANCE:
        raise _failure("the game", strategies, absolute)
    return Equilibrium(strategies, payoffs[0], absolute, METHODS[int(method)])


def solve_batch(
    team_sizes: Sequence[int],
    num_actions: Sequence[int],
    payoffs: ArrayLike,
    near: Sequence[ArrayLike] | None = None,
) -> Equilibrium:
    """`solve` for B one-shot games of one shape: `payoffs` is (B, m, C_1, ..., C_m).

    `near` holds one (B, A_i) array per team. If a game fails, the `SolveError` carries the best
    profiles and regrets of the whole batch.
    """
    roster = Roster(team_sizes, num_actions)
    roster.check_size()
    games = len(payoffs) if hasattr(payoffs, "__len__") and getattr(payoffs, "ndim", 1) else 1  # type: ignore[arg-type]
    if games * roster.num_teams * roster.num_cells > MAX_ENTRIES:
        raise GameError(f"The batch is past the size limit of {MAX_ENTRIES:,} payoffs. Split it.")
    shape = (games, roster.num_teams, *roster.table_shape)
    tables = checks.table("payoffs", payoffs, shape, "games, teams, each team's count vectors")
    start = None if near is None else checks.profile(near, roster.num_actions, (games,), "near")
    found, solved = attempt_batch(roster.team_sizes, roster.num_actions, tables, start)
    if not solved.all():
        where = f"games {np.flatnonzero(~solved).tolist()} of the batch"
        raise _failure(where, found.strategies, found.regret)
    return found


def _solve_scenario(game: RuledGame, near: Sequence[ArrayLike] | None, seed: int) -> Equilibrium:
    rules, table = game._rules, game._table
    actions, states = rules.roster.num_actions, rules.num_states
    if table is not None and states * sum(actions) <= MAX_UNKNOWNS:
        with suppress(SolveError):
            return _solve_stochastic(table, near)
    rules.check_size()
    start = None if near is None else checks.profile(near, actions, (states,), "near")
    found = solve_sampled(rules, start, seeded(seed))
    if table is None:
        return found
    exact = float(regret(table, found.strategies).max())
    return Equilibrium(found.strategies, values(table, found.strategies), exact, found.method)


def _solve_stochastic(game: StochasticTeamGame, near: Sequence[ArrayLike] | None) -> Equilibrium:
    states = (game.num_states,)
    start = None if near is None else checks.profile(near, game.num_actions, states, "near")
    best, lowest = uniform_profile(game), np.inf
    for strategies, method in candidates(game, start):
        regrets = regret(game, strategies)
        if (regrets <= TOLERANCE * game.spread).all():
            return Equilibrium(strategies, values(game, strategies), float(regrets.max()), method)
        if regrets.max() < lowest:
            best, lowest = strategies, float(regrets.max())
    raise _failure("the game", best, lowest)


def _failure(what: str, strategies: Strategies, best: Any) -> SolveError:
    return SolveError(
        f"No method solved {what} to {TOLERANCE:g} of the payoff spread. The best profile has "
        f"regret {np.max(best):.3g}, and is in this error's .strategies. Try another `near`.",
        strategies,
        best,
    )
