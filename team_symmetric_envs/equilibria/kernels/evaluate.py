"""Deviation payoffs and their Jacobian over all states at once."""

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.equilibria.kernels.layout import (
    FIRST_ACTION,
    FIRST_COUNT,
    JOIN_MATES,
    MATES,
    PLAYERS,
    Problem,
)
from team_symmetric_envs.equilibria.kernels.stage import count_probs, joint_probs, stage_payoffs
from team_symmetric_envs.games.counts import Floats, Ints


@compiled
def evaluate(problem: Problem, x: Floats, payoffs: Floats, grads: Floats) -> None:
    """Fill each action's payoff for a player who deviates once, and the Jacobian in x.

    Only differences within a block, and directions that keep each block's sum, have meaning.
    """
    if problem.discount == 0 and len(problem.rewards) == 1:
        probs = count_probs(problem.shape, problem.indices, problem.log_ways, x)
        stage_payoffs(problem.shape, problem.indices, probs, problem.rewards[0], payoffs, grads)
    else:
        _evaluate_stochastic(problem, x, payoffs, grads)


@compiled
def _deviation_weights(shape: Ints, indices: Ints, probs: Floats, out: Floats) -> None:
    """Add to `out[a]` the probability of each cell when one player plays action `a`."""
    sides = np.empty((2, out.shape[1]))
    for team in range(shape.shape[1] - 1):
        first, at = shape[FIRST_ACTION, team], shape[FIRST_COUNT, team]
        actions, counts = shape[FIRST_ACTION, team + 1] - first, shape[FIRST_COUNT, team + 1] - at
        before, after = joint_probs(shape, probs, team, team, sides)
        for a in range(actions):
            for c in range(shape[MATES, team]):
                joined = indices[shape[JOIN_MATES, team] + c * actions + a]
                for left in range(before):
                    weight = sides[0, left] * probs[1, at + c]
                    start = (left * counts + joined) * after
                    for right in range(after):
                        out[first + a, start + right] += weight * sides[1, right]


@compiled
def _policy_model(problem: Problem, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Next-state probabilities after each lone action, I - discount * P, and rewards under x."""
    shape, (states, tables, cells) = problem.shape, problem.rewards.shape
    width, teams = shape[FIRST_ACTION, -1], shape.shape[1] - 1
    rows = tables // teams
    moves = np.empty((states, width, states))
    system, rewards = np.zeros((states, states)), np.zeros((teams, states))
    for s in range(states):
        weights = np.zeros((width, cells))
        probs = count_probs(shape, problem.indices, problem.log_ways, x[s * width :])
        _deviation_weights(shape, problem.indices, probs, weights)
        np.dot(weights, problem.transitions[s], moves[s])
        system[s, s] = 1.0
        for a in range(shape[FIRST_ACTION, 1]):
            for t in range(states):
                system[s, t] -= problem.discount * x[s * width + a] * moves[s, a, t]
        for team in range(teams):
            # A shared reward is the same whichever team's player the mean is taken over.
            lone = team if rows > 1 else 0
            for a in range(shape[FIRST_ACTION, lone], shape[FIRST_ACTION, lone + 1]):
                row = team * rows + min(a - shape[FIRST_ACTION, lone], rows - 1)
                for c in range(cells):
                    prob = x[s * width + a] * weights[a, c]
                    rewards[team, s] += prob * problem.rewards[s, row, c]
    return moves.reshape(states * width, states), system, rewards


@compiled
def _evaluate_stochastic(problem: Problem, x: Floats, payoffs: Floats, grads: Floats) -> None:
    shape, (states, tables, cells) = problem.shape, problem.rewards.shape
    width, teams = shape[FIRST_ACTION, -1], shape.shape[1] - 1
    rows = tables // teams
    moves, system, rewards = _policy_model(problem, x)
    visits = np.ascontiguousarray(np.linalg.inv(system))
    # Values relative to state 0's keep the small differences between actions exact.
    for s in range(states - 1, -1, -1):
        for t in range(states):
            visits[s, t] = problem.discount * (visits[s, t] - visits[0, t])
    future, reach = np.dot(rewards, visits.T), np.dot(moves, visits)
    local, value_slopes = np.empty((states, width, width)), np.zeros((teams, states * width))
    table = np.empty((tables, cells))
    for s in range(states):
        ahead, at = np.dot(future, problem.transitions[s].T), s * width
        for row in range(tables):
            for c in range(cells):
                table[row, c] = ahead[row // rows, c] + problem.rewards[s, row, c]
        probs = count_probs(shape, problem.indices, problem.log_ways, x[at:])
        stage_payoffs(shape, problem.indices, probs, table, payoffs[at:], local[s])
        for team in range(teams):
            first, stop = shape[FIRST_ACTION, team], shape[FIRST_ACTION, team + 1]
            for a in range(first, stop):
                for b in range(width):
                    value_slopes[team, at + b] += x[at + a] * local[s, a, b]
            for b in range(first, stop):
                if rows > 1:
                    value_slopes[team, at + b] += payoffs[at + b]
                else:  # The same, with less rounding.
                    value_slopes[team, at + b] = shape[PLAYERS, team] * payoffs[at + b]
    for s in range(states):
        for team in range(teams):
            for a in range(shape[FIRST_ACTION, team], shape[FIRST_ACTION, team + 1]):
                row = s * width + a
                for t in range(states):
                    for b in range(t * width, (t + 1) * width):
                        grads[row, b] = reach[row, t] * value_slopes[team, b]
                for b in range(width):
                    grads[row, s * width + b] += local[s, a, b]
