"""Following the logit path: x is proportional to exp(prior + precision * payoffs).

At precision 0 there is one solution, and as precision grows the path tends to an equilibrium.
A point is `z`: one logit per action, then the precision. Logits are held relative to each block's
largest, and steps are measured relative to 1 + |z|, so they grow as the path straightens.
"""

import numpy as np

from team_symmetric_envs.equilibria.kernels.evaluate import evaluate
from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.equilibria.kernels.layout import Problem
from team_symmetric_envs.equilibria.kernels.newton import ACCEPTED, likely_support, polish
from team_symmetric_envs.equilibria.kernels.vectors import (
    assign,
    distance,
    eliminate,
    leaders,
    normalise,
)
from team_symmetric_envs.games.counts import Floats, Ints

# Newton's finish may move a probability this far, so that it keeps the path's own equilibrium.
FINISH_RADIUS = 0.03
# An early finish is quick. On a continuum of equilibria, only a late one gives the path's limit.
EARLY, LATE = 4.0, 1e9
MAX_PRECISION = 1e13


@compiled
def softmax(blocks: Ints, z: Floats, x: Floats) -> None:
    for k in range(len(blocks) - 1):
        top = -np.inf
        for a in range(blocks[k], blocks[k + 1]):
            top = max(top, z[a])
        for a in range(blocks[k], blocks[k + 1]):
            x[a] = np.exp(z[a] - top) if z[a] - top > -100 else 0.0
    normalise(blocks, x)


@compiled
def _linearise(
    blocks: Ints,
    prior: Floats,
    z: Floats,
    x: Floats,
    payoffs: Floats,
    grads: Floats,
    lead: Ints,
    free: Ints,
    unit: Floats,
    system: Floats,
) -> None:
    """Fill all but the last row of Newton's system, in variables and equations scaled by `unit`."""
    n, size = len(x), len(free)
    for i in range(size - 1):
        a, j = free[i], 0
        for k in range(len(blocks) - 1):
            mean = 0.0
            for b in range(blocks[k], blocks[k + 1]):
                mean += (grads[a, b] - grads[lead[a], b]) * x[b]
            for b in range(blocks[k], blocks[k + 1]):
                if b != lead[b]:
                    grad = x[b] * (grads[a, b] - grads[lead[a], b] - mean)
                    system[i, j] = -z[n] * grad * unit[b] / unit[a]
                    j += 1
        gain = payoffs[a] - payoffs[lead[a]]
        system[i, i] += 1.0
        system[i, size - 1] = -gain * unit[n] / unit[a]
        system[i, size] = (prior[a] - prior[lead[a]] + z[n] * gain - z[a]) / unit[a]
        system[i, size + 1] = 0.0


@compiled
def _rebase(blocks: Ints, z: Floats, tangent: Floats, lead: Ints, free: Ints, unit: Floats) -> None:
    """Measure logits from each block's largest, and scale the tangent to a step of one unit."""
    n, size, longest = len(lead), 0, 0.0
    leaders(blocks, z, lead)
    for a in range(n + 1):
        if a == n or a != lead[a]:
            if a < n:
                z[a] -= z[lead[a]]
                tangent[a] -= tangent[lead[a]]
            unit[a], free[size] = 1.0 + abs(z[a]), a
            longest = max(longest, abs(tangent[a]) / unit[a])
            size += 1
    for a in range(n + 1):
        if a < n and a == lead[a]:
            z[a] = tangent[a] = 0.0
        tangent[a] /= longest


@compiled
def follow(problem: Problem, prior: Floats, max_steps: int, finish: float, best: Floats) -> float:
    """Follow the path from `prior`. Puts the best profile in `best`, and returns its regret.

    Newton's method may take over once the precision has reached `finish`.
    """
    n, blocks = len(prior), problem.blocks
    size = n - len(blocks) + 2
    z, tangent, trial, unit = np.zeros(n + 1), np.zeros(n + 1), np.empty(n + 1), np.empty(n + 1)
    x, previous, found, payoffs = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    grads, system = np.empty((n, n)), np.empty((size, size + 2))
    lead, free = np.empty(n, np.int64), np.empty(size, np.int64)
    assign(z, prior)
    softmax(blocks, z, previous)
    tangent[n] = 1.0
    # The first step has length 0: it only finds the tangent.
    length, next_finish, lowest = 0.0, finish, np.inf
    for _ in range(max_steps):
        _rebase(blocks, z, tangent, lead, free, unit)
        for a in range(n + 1):
            trial[a] = z[a] + length * tangent[a]
        allowed, first, converged = 0.4 * length + 1e-7, 0.0, False
        for iteration in range(6):
            softmax(blocks, trial, x)
            evaluate(problem, x, payoffs, grads)
            _linearise(blocks, prior, trial, x, payoffs, grads, lead, free, unit, system)
            for j in range(size):
                system[size - 1, j] = tangent[free[j]] / unit[free[j]]
            system[size - 1, size], system[size - 1, size + 1] = 0.0, 1.0
            # The sign is constant along one branch, so a change means that the step left it.
            if eliminate(system, size, 0.0) <= 0:
                break
            change = 0.0
            for j in range(size):
                trial[free[j]] += system[j, size] * unit[free[j]]
                change = max(change, abs(system[j, size]))
            first = change if iteration == 0 else first
            converged = change <= min(allowed, 3e-3 * length + 1e-9)
            if converged or not change <= allowed:
                break
            allowed = 0.5 * change
        if not converged or trial[n] < 0:
            length *= 0.4
            if length < 1e-7:
                break
            continue

        growth = abs(trial[n] - z[n]) / unit[n]
        assign(z, trial)
        for j in range(size):
            tangent[free[j]] = system[j, size + 1] * unit[free[j]]
        bend = first / (length + 1e-300)
        length = min(1.0, length * min(2.0, 0.15 / (bend + 1e-3))) if length > 0 else 0.8
        softmax(blocks, z, x)
        settled = distance(x, previous) <= FINISH_RADIUS * growth
        assign(previous, x)
        if z[n] >= next_finish and (settled or z[n] > 1e6):
            next_finish = 2 * z[n]
            # Ties can make the approach very slow, so the finish may reach further later on.
            radius = FINISH_RADIUS if z[n] < 1e6 else 1.0
            regret = polish(problem, likely_support(problem, x), radius, found)
            if regret < lowest:
                lowest = regret
                assign(best, found)
            if lowest <= ACCEPTED or z[n] > MAX_PRECISION:
                return lowest
    regret = polish(problem, likely_support(problem, previous), 1.0, found)
    if regret < lowest:
        assign(best, found)
    return min(regret, lowest)
