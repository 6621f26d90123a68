"""An equilibrium of a game with no table. Each method's answer is rechecked on fresh draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from team_symmetric_envs.equilibria.engine import Equilibrium, split
from team_symmetric_envs.equilibria.sampled.estimates import affordable_draws, estimate
from team_symmetric_envs.equilibria.sampled.extragradient import extragradient
from team_symmetric_envs.equilibria.sampled.field import Field
from team_symmetric_envs.equilibria.sampled.line_search import line_search
from team_symmetric_envs.equilibria.sampled.newton import newton
from team_symmetric_envs.errors import SolveError
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import Rules

SHARE, SHARE_PLAYERS = 0.005, 1000
_GAMES_AN_ITERATION = 2**17

Method = Callable[[Floats], Floats]


def allowed_share(roster: Roster) -> float:
    """Of the uniform policy's regret. A larger team has sharper kinks, and so noisier draws."""
    return SHARE * max(max(roster.team_sizes) / SHARE_PLAYERS, 1) ** 0.25


def gave_up(roster: Roster, uniform: float, best: Strategies, regret: float) -> SolveError:
    """`uniform` is the uniform policy's regret."""
    share = allowed_share(roster)
    return SolveError(
        f"No method brought the regret down to {share * uniform:.3g}, which is {share:.2%} of the "
        f"uniform policy's. The best profile has {regret:.3g}, and is in this error's "
        ".strategies. Try another seed.",
        best,
        regret,
    )


def solve_sampled(rules: Rules, near: Strategies | None, rng: np.random.Generator) -> Equilibrium:
    def checked(strategies: Strategies, method: str) -> Equilibrium:
        found = estimate(rules, strategies, rng)
        regret, error = found.worst()
        return Equilibrium(strategies, found.values, regret, method, error)

    best = checked(rules.uniform_profile(), "uniform play")
    uniform, allowed = best.regret, allowed_share(rules.roster) * best.regret
    goal = SHARE * best.regret if rules.jumps.any() else allowed  # Sweeps have little noise.
    if near is not None:
        best = checked(near, "near")
    methods = _methods(rules, near is None, rng)
    # Where the interval reaches zero, these draws can tell no better answer from this one.
    while best.regret > max(goal, best.regret_error):
        name, method = next(methods, ("", None))
        if method is None:
            if best.regret <= allowed:
                break
            raise gave_up(rules.roster, uniform, best.strategies, best.regret)
        profile = method(np.hstack(best.strategies))
        found = checked(split(profile, rules.roster.num_actions), name)
        best = found if found.regret < best.regret else best
    return best


def _methods(rules: Rules, blurred: bool, rng: np.random.Generator) -> Iterator[tuple[str, Method]]:
    """Each is given the best profile so far."""
    field = Field(rules, rng)
    draws = affordable_draws(rules, 64, _GAMES_AN_ITERATION)
    descend = partial(extragradient, field)
    many = affordable_draws(rules, 1024)
    finish = partial(newton, field, draws=many)
    yield "extragradient", partial(descend, iterations=500, draws=draws, blurred=blurred)
    yield "Newton on fixed draws", partial(finish, iterations=12)
    # A line search mends one threshold at a time.
    thresholds = min(max(map(len, rules.counted_actions)), 4) if rules.jumps.any() else 0
    line_searches = [("line search", partial(line_search, field, draws=many))] * thresholds
    yield from line_searches
    sharp = partial(descend, iterations=600, draws=4 * draws, blurred=False)
    if thresholds and rules.roster.num_teams > 1:
        yield "extragradient", partial(sharp, apart=True)
    yield "extragradient", sharp
    yield from line_searches
    yield "Newton on fixed draws", partial(finish, iterations=30)

    def restart(_: Floats) -> Floats:
        start = np.hstack([rng.dirichlet(np.ones(a), rules.num_states) for a in field.num_actions])
        return finish(descend(start, 1500, 2 * draws, blurred=True), 30)

    yield from [("restart", restart)] * 2
