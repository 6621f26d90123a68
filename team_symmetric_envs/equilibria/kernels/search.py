"""The order in which methods are tried, and the entry points from Python."""

import numpy as np

from team_symmetric_envs.equilibria.kernels.evaluate import evaluate
from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.equilibria.kernels.layout import FIRST_ACTION, Problem
from team_symmetric_envs.equilibria.kernels.logit_path import EARLY, follow, softmax
from team_symmetric_envs.equilibria.kernels.newton import ACCEPTED, EXACT, likely_support, polish
from team_symmetric_envs.equilibria.kernels.vectors import assign, distance, normalise, shortfalls
from team_symmetric_envs.games.counts import Floats, Ints

METHODS = ("near", "logit path", "perturbed logit path", "Newton restart")
CLOSE = 0.05
MAX_SUPPORT_BITS = 8


@compiled
def scaled_problem(
    shape: Ints, indices: Ints, log_ways: Floats, rewards: Floats, moves: Floats, discount: float
) -> tuple[Problem, Floats, Floats]:
    """The problem with each team's rewards scaled to [0, 1], their minima and half-spreads."""
    (states, tables, cells), teams = rewards.shape, shape.shape[1] - 1
    scaled, low, half = np.empty((states, tables, cells)), np.empty(teams), np.empty(teams)
    for team in range(teams):
        least, most, rows = np.inf, -np.inf, tables // teams
        for s in range(states):
            for row in range(team * rows, (team + 1) * rows):
                for c in range(cells):
                    least, most = min(least, rewards[s, row, c]), max(most, rewards[s, row, c])
        # Halving keeps the spread finite for payoffs near the largest float.
        low[team], half[team] = least, most / 2 - least / 2
        for s in range(states):
            for row in range(team * rows, (team + 1) * rows):
                for c in range(cells):
                    above = rewards[s, row, c] / 2 - least / 2
                    scaled[s, row, c] = above / half[team] if half[team] > 0 else 0.0
    blocks = np.zeros(states * teams + 1, np.int64)
    for k in range(states * teams):
        blocks[k + 1] = k // teams * shape[FIRST_ACTION, -1] + shape[FIRST_ACTION, k % teams + 1]
    return Problem(shape, indices, log_ways, scaled, moves, discount, blocks), low, half


@compiled
def _on_support(blocks: Ints, near: Floats, bits: int, out: Floats) -> bool:
    """`near` moved inside the support that `bits` names. False if a team has no action left."""
    for k in range(len(blocks) - 1):
        total = 0.0
        for a in range(blocks[k], blocks[k + 1]):
            out[a] = (near[a] + 0.01) * (bits >> a & 1)
            total += out[a]
        if total == 0:
            return False
    normalise(blocks, out)
    return True


@compiled
def _search_near(problem: Problem, near: Floats, max_steps: int, best: Floats) -> float:
    """The closest equilibrium that Newton's method, or the path that starts at `near`, reaches."""
    n = len(near)
    found, start = np.empty(n), np.empty(n)
    closest, best_regret = np.inf, np.inf
    for attempt in range(3 + (1 << n if n <= MAX_SUPPORT_BITS else 0)):
        if attempt == 2:
            for a in range(n):
                start[a] = np.log(near[a] + 1e-3)
            regret = follow(problem, start, max_steps, EARLY, found)
        else:
            if attempt < 2:
                assign(start, likely_support(problem, near) if attempt else near)
            elif not _on_support(problem.blocks, near, attempt - 3, start):
                continue
            if distance(start, near) > closest:
                continue
            regret = polish(problem, start, min(1.0, 2 * closest), found)
        if regret <= ACCEPTED and distance(found, near) < closest:
            closest, best_regret = distance(found, near), regret
            assign(best, found)
        if closest <= CLOSE:
            break
    return best_regret


@compiled
def _search(problem: Problem, restarts: int, max_steps: int, best: Floats) -> tuple[float, int]:
    """The logit path, then paths and Newton runs from fixed pseudo-random starts."""
    n, seed = len(best), 1
    prior, start, found, payoffs = np.zeros(n), np.empty(n), np.empty(n), np.empty(n)
    softmax(problem.blocks, prior, best)
    evaluate(problem, best, payoffs, np.empty((n, n)))
    lowest, method = shortfalls(problem.blocks, best, payoffs, start), 1
    if lowest <= EXACT:
        return lowest, method
    for attempt in range(1 + 2 * restarts):
        # For almost every prior the path has no branch point, whatever ties the game has.
        for a in range(n if attempt else 0):
            seed = seed * 48271 % 2147483647
            prior[a] = (seed / 2147483647 - 0.5) * min(0.25 * attempt, 6.0)
        if attempt <= restarts:
            regret = follow(problem, prior, max_steps, EARLY, found)
        else:
            softmax(problem.blocks, prior, start)
            regret = polish(problem, start, 1.0, found)
        if regret < lowest:
            lowest, method = regret, 1 + (attempt > 0) + (attempt > restarts)
            assign(best, found)
        if lowest <= ACCEPTED:
            break
    return lowest, method


@compiled
def solve_games(
    shape: Ints,
    indices: Ints,
    log_ways: Floats,
    rewards: Floats,
    moves: Floats,
    discount: float,
    near: Floats,
    restarts: int,
    max_steps: int,
) -> tuple[Floats, Floats, Floats]:
    """Solve a batch of games, with `rewards` of shape (B, S, m * k, cells). `near` may be empty.

    Returns profiles (B, n), values (B, m), and per game: the regret over the spread, the regret,
    and the method. Values and the unscaled regret hold for one-shot games only.
    With `restarts` below 0, only Newton's method runs, from each row of `near` on game 0.
    """
    games, n = max(len(rewards), len(near)), rewards.shape[1] * shape[FIRST_ACTION, -1]
    teams = shape.shape[1] - 1
    profiles, values, report = np.empty((games, n)), np.zeros((games, teams)), np.zeros((games, 3))
    payoffs, gaps, grads = np.empty(n), np.empty(n), np.empty((n, n))
    for g in range(games):
        if g < len(rewards):
            problem, low, half = scaled_problem(
                shape, indices, log_ways, rewards[g], moves, discount
            )
        x = profiles[g]
        if restarts < 0:
            polish(problem, near[g], 1.0, x)
        elif len(near) == 0 or _search_near(problem, near[g], max_steps, x) > ACCEPTED:
            report[g, 2] = _search(problem, restarts, max_steps, x)[1]
        # The certificate is computed afresh from the profile that is returned.
        evaluate(problem, x, payoffs, grads)
        report[g, 0] = shortfalls(problem.blocks, x, payoffs, gaps)
        for team in range(teams):
            value, regret = 0.0, 0.0
            for a in range(shape[FIRST_ACTION, team], shape[FIRST_ACTION, team + 1]):
                value, regret = value + x[a] * payoffs[a], regret + x[a] * gaps[a]
            values[g, team] = 2 * (low[team] / 2 + value * half[team])
            report[g, 1] = max(report[g, 1], 2 * regret * half[team])
    return profiles, values, report
