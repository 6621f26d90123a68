"""The symmetric play that is best for all players together, for the price of anarchy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from team_symmetric_envs.equilibria.engine import MAX_UNKNOWNS, attempt_batch
from team_symmetric_envs.equilibria.own_states.solver import search
from team_symmetric_envs.equilibria.payoffs import lone_payoffs
from team_symmetric_envs.equilibria.regret import AnyGame, seeded, values
from team_symmetric_envs.equilibria.sampled.solver import solve_sampled
from team_symmetric_envs.equilibria.stochastic import stage_tables
from team_symmetric_envs.errors import SolveError
from team_symmetric_envs.games.counts import Floats, Ints, Strategies, cell_counts
from team_symmetric_envs.games.own_states import Moves, OwnStateRules
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import Outcomes, Rules, table_or_rules
from team_symmetric_envs.games.tables import Game, TeamGame, pooled, uniform_profile

SAMPLES, CLIMBS, ROUNDS = 512, 4, 30
_SAMPLED_CELLS = 2**22  # A large table gets fewer samples.


@dataclass(frozen=True, eq=False)
class Optimum:
    """`strategies` and `values` are as in an `Equilibrium`. `welfare` is the mean player's value.

    In a stochastic game, that is from the start.
    """

    strategies: Strategies
    values: Floats
    welfare: float


def social_optimum(game: AnyGame, seed: int = 0) -> Optimum:
    """The team-symmetric profile that pays the players most in all.

    It comes from a search with many starts, which can miss the best. A scenario with no table gets
    one climb from uniform play. Players who split their roles can do better than any such profile.
    """
    if isinstance(game, OwnStateRules):
        strategies = _climbed(lambda: search(_Common(game), None, seeded(seed))[0])
        found = values(game, strategies, seed)
        return Optimum(strategies, found, welfare(game.roster, found))
    form, rng = table_or_rules(game, "social_optimum"), seeded(seed)
    if isinstance(form, Rules):
        strategies, roster = _sampled(form, rng), form.roster
    else:
        strategies, roster = _exact(form, rng), form
    found = values(game if isinstance(form, Rules) else form, strategies, seed)
    return Optimum(strategies, found, welfare(roster, found, getattr(form, "initial", None)))


def welfare(roster: Roster, team_values: Floats, initial: Floats | None = None) -> float:
    """The mean over players of values (m,), or of values (S, m) from `initial` or an even start."""
    means = np.average(np.atleast_2d(team_values), axis=1, weights=roster.team_sizes)
    return float(np.average(means, weights=initial))


def _exact(game: Game, rng: np.random.Generator) -> Strategies:
    """Policy iteration, which a one-shot game needs only one step of."""
    shared, best = pooled(game), tuple(map(np.atleast_2d, uniform_profile(game)))
    if isinstance(shared, TeamGame):
        return tuple(x[0] for x in _improved(game, shared.payoffs[None], best, rng))
    value = values(shared, best)
    for _ in range(ROUNDS):
        best = _improved(game, stage_tables(shared, value), best, rng)
        before, value = value, values(shared, best)
        if welfare(game, value - before) <= 1e-9 * shared.spread.max():
            break
    return best


def _improved(
    roster: Roster, tables: Floats, now: Strategies, rng: np.random.Generator
) -> Strategies:
    """For each of the games (S, m, C_1, ..., C_m), a profile that is at least as good as `now`."""
    common = np.average(tables, axis=1, weights=roster.team_sizes)
    found = [_best(roster, table, [x[s] for x in now], rng) for s, table in enumerate(common)]
    return tuple(map(np.array, zip(*found)))


def _best(
    roster: Roster, table: Floats, now: Sequence[Floats], rng: np.random.Generator
) -> Strategies:
    """Where all are paid `table`, equilibria are its stationary points. The solver finds those."""
    sizes, actions = roster.team_sizes, roster.num_actions

    def ranked(*parts: Sequence[Floats]) -> Strategies:
        profiles = tuple(map(np.vstack, zip(*parts)))
        tables = np.broadcast_to(table, (len(profiles[0]), *table.shape))
        paid = (lone_payoffs(tables, sizes, profiles, 0) * profiles[0]).sum(axis=1)
        return tuple(x[np.argsort(-paid, kind="stable")] for x in profiles)

    count = int(np.clip(_SAMPLED_CELLS // table.size, CLIMBS, SAMPLES))
    peak = [c / n for c, n in zip(cell_counts(np.array([table.argmax()]), sizes, actions), sizes)]
    pure = [np.eye(a)[rng.permutation(np.arange(count) % a)] for a in actions]
    starts = ranked(now, peak, pure, [rng.dirichlet(np.full(a, 0.7), count) for a in actions])
    starts = tuple(x[:CLIMBS] for x in starts)
    if sum(actions) <= MAX_UNKNOWNS:
        tables = np.broadcast_to(table, (CLIMBS, len(sizes), *table.shape))
        starts = ranked(attempt_batch(sizes, actions, tables, starts)[0].strategies, starts)
    return tuple(x[0] for x in starts)


def _sampled(rules: Rules, rng: np.random.Generator) -> Strategies:
    def outcomes(states: Ints, counts: Sequence[Ints]) -> Outcomes:
        found = rules.outcomes(states, counts)
        common = np.average(found.rewards, axis=0, weights=rules.roster.team_sizes)
        return found._replace(rewards=np.tile(common, (len(counts), 1)), own=None)

    return _climbed(lambda: solve_sampled(replace(rules, outcomes=outcomes), None, rng).strategies)


class _Common(OwnStateRules):
    """The same rules, but every agent is paid the mean over all."""

    def __init__(self, rules: OwnStateRules) -> None:
        self.roster, self.num_states, self.initial = rules.roster, rules.num_states, rules.initial
        self.horizon, self.discount, self._rules = rules.horizon, rules.discount, rules

    def states(self) -> Sequence[Sequence[str]]:
        return self._rules.states()

    def outcomes(self, time: Ints, counts: Sequence[Ints]) -> tuple[Floats, list[Moves]]:
        rewards, moves = self._rules.outcomes(time, counts)
        common = np.average(rewards, axis=1, weights=self.roster.team_sizes, keepdims=True)
        return common.repeat(len(moves), axis=1), [team._replace(paid=None) for team in moves]


def _climbed(solve: Callable[[], Strategies]) -> Strategies:
    try:
        return solve()
    except SolveError as error:  # No claim rests on its regret.
        return error.strategies
