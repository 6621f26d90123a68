"""Newton's method on a support, which turns a nearby profile into an exact equilibrium."""

import numpy as np

from team_symmetric_envs.equilibria.kernels.evaluate import evaluate
from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.equilibria.kernels.layout import Problem
from team_symmetric_envs.equilibria.kernels.vectors import (
    assign,
    distance,
    eliminate,
    leaders,
    normalise,
    shortfalls,
)
from team_symmetric_envs.games.counts import Floats, Ints

# Regrets in units of the payoff spread. ACCEPTED leaves a tenfold margin on the promised 1e-9.
EXACT = 2e-15
ACCEPTED = 1e-10


@compiled
def _indifference(
    payoffs: Floats, jacobian: Floats, free: Ints, size: int, lead: Ints, system: Floats
) -> float:
    """Linearise "each free action pays what its block's leader does". Returns the largest entry."""
    largest = 0.0
    for i in range(size):
        a = free[i]
        for j in range(size):
            b = free[j]
            system[i, j] = jacobian[a, b] - jacobian[a, lead[b]]
            system[i, j] -= jacobian[lead[a], b] - jacobian[lead[a], lead[b]]
            largest = max(largest, abs(system[i, j]))
        system[i, size], system[i, size + 1] = payoffs[lead[a]] - payoffs[a], 0.0
    return largest


@compiled
def _least_squares(system: Floats, size: int, ridge: float) -> None:
    """Put the shortest least-squares solution in column `size`. Ties make systems singular."""
    normal = np.zeros((size, size + 2))
    for i in range(size):
        normal[i, i] = ridge
        for k in range(size):
            for j in range(size + 1):
                normal[i, j] += system[k, i] * system[k, j]
    solved = eliminate(normal, size, 0.0) != 0
    for i in range(size):
        system[i, size] = normal[i, size] if solved else 0.0


@compiled
def polish(problem: Problem, start: Floats, radius: float, best: Floats) -> float:
    """Seek an equilibrium within `radius` of `start`, beginning on start's support.

    An action leaves the support when its probability reaches 0, and joins when it pays more.
    Puts the best profile met in `best`, and returns its regret.
    """
    n, blocks = len(start), problem.blocks
    x, payoffs, gaps, step = start.copy(), np.empty(n), np.empty(n), np.empty(n)
    jacobian, system = np.empty((n, n)), np.empty((n, n + 2))
    lead, free = np.empty(n, np.int64), np.empty(n, np.int64)
    lowest, idle = np.inf, 0
    for _ in range(80):
        normalise(blocks, x)
        if distance(x, start) > radius:
            break
        evaluate(problem, x, payoffs, jacobian)
        regret = shortfalls(blocks, x, payoffs, gaps)
        idle = 0 if regret < 0.7 * lowest else idle + 1
        if regret < lowest:
            lowest = regret
            assign(best, x)
        if lowest <= EXACT or idle > (1 if lowest < 1e-12 else 7):
            break

        leaders(blocks, x, lead)
        error, worst = 0.0, 0
        for a in range(n):
            if x[a] > 0:
                error = max(error, abs(payoffs[a] - payoffs[lead[a]]))
                worst = a if x[worst] == 0 or gaps[a] > gaps[worst] else worst
        size = 0
        for a in range(n):
            joins = gaps[a] == 0 and gaps[lead[a]] > 4 * error + EXACT
            if a != lead[a] and (x[a] > 0 or joins):
                free[size] = a
                size += 1
        scale = _indifference(payoffs, jacobian, free, size, lead, system)
        if eliminate(system, size, 1e-10 * scale + 1e-14) == 0:
            _indifference(payoffs, jacobian, free, size, lead, system)
            _least_squares(system, size, 1e-12 * scale * scale + 1e-22)

        for a in range(n):
            step[a] = 0.0
        moved = 0.0
        for i in range(size):
            step[free[i]] += system[i, size]
            step[lead[free[i]]] -= system[i, size]
            moved = max(moved, abs(system[i, size]))
        if moved * scale <= 1e-3 * gaps[worst]:
            # No move makes this support indifferent, so its worst action gives way to the best.
            leaders(blocks, payoffs, lead)
            step[worst] -= x[worst]
            step[lead[worst]] += x[worst]
        length = 1.0
        for a in range(n):
            if x[a] > 1e-3 and x[a] + length * step[a] < 0:
                length = -x[a] / step[a]
        for a in range(n):
            x[a] += length * step[a]
            if x[a] < 1e-15:
                x[a] = 0.0
    return lowest


@compiled
def likely_support(problem: Problem, x: Floats) -> Floats:
    """x without the actions whose probability is smaller than their loss against a best reply."""
    n = len(x)
    payoffs, gaps, trimmed, lead = np.empty(n), np.empty(n), x.copy(), np.empty(n, np.int64)
    evaluate(problem, x, payoffs, np.empty((n, n)))
    shortfalls(problem.blocks, x, payoffs, gaps)
    leaders(problem.blocks, x, lead)
    for a in range(n):
        if a != lead[a] and x[a] < gaps[a]:
            trimmed[a] = 0.0
    normalise(problem.blocks, trimmed)
    return trimmed
