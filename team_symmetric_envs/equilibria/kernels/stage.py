"""Deviation payoffs in one stage game, with their derivatives."""

import numpy as np

from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.equilibria.kernels.layout import (
    FIRST_ACTION,
    FIRST_COUNT,
    JOIN_MATES,
    JOIN_REST,
    MATES,
    PLAYERS,
    REST,
)
from team_symmetric_envs.games.counts import Floats, Ints

# In a large team most counts are this unlikely, and skipping them changes no float64 sum.
NEGLIGIBLE = 1e-24


@compiled
def count_probs(shape: Ints, indices: Ints, log_ways: Floats, x: Floats) -> Floats:
    """Row k: the probability of each count vector among all but k of each team's players."""
    probs = np.zeros((3, shape[FIRST_COUNT, -1]))
    for team in range(shape.shape[1] - 1):
        first, at = shape[FIRST_ACTION, team], shape[FIRST_COUNT, team]
        actions, rest = shape[FIRST_ACTION, team + 1] - first, shape[REST, team]
        if shape[PLAYERS, team] == 1:
            probs[1, at] = 1.0
        elif shape[PLAYERS, team] == 2:
            probs[2, at] = 1.0
        else:
            vectors = shape[JOIN_REST, team] + rest * actions
            for a in range(actions):
                log = np.log(x[first + a]) if x[first + a] > 0 else -1e9
                for c in range(rest):
                    probs[2, at + c] += indices[vectors + c * actions + a] * log
            total = 0.0
            for c in range(at, at + rest):
                log = probs[2, c] + log_ways[c]
                probs[2, c] = np.exp(log) if log > -100 else 0.0
                total += probs[2, c]
            for c in range(at, at + rest):
                probs[2, c] /= total
        for k, size, join in ((2, rest, JOIN_REST), (1, shape[MATES, team], JOIN_MATES)):
            for c in range(size):
                for a in range(actions):
                    joined = indices[shape[join, team] + c * actions + a]
                    probs[k - 1, at + joined] += probs[k, at + c] * x[first + a]
    return probs


@compiled
def joint_probs(shape: Ints, probs: Floats, team: int, skip: int, out: Floats) -> tuple[int, int]:
    """The probabilities of the joint counts of the teams before and after `team`, without `skip`.

    They are written to the two rows of `out`. Returns their lengths.
    """
    sizes = (1, 1)
    out[0, 0] = out[1, 0] = 1.0
    for other in range(shape.shape[1] - 1):
        if other == team or other == skip:  # noqa: SIM109
            continue
        side, at = int(other > team), shape[FIRST_COUNT, other]
        counts = shape[FIRST_COUNT, other + 1] - at
        for k in range(sizes[side] - 1, -1, -1):
            weight = out[side, k]
            for c in range(counts):
                out[side, k * counts + c] = weight * probs[0, at + c]
        sizes = (sizes[0], sizes[1] * counts) if side else (sizes[0] * counts, sizes[1])
    return sizes


@compiled
def marginal(
    table: Floats, sides: Floats, before: int, counts: int, after: int, out: Floats
) -> None:
    """Average a flat (before, counts, after) table over its outer axes."""
    for c in range(counts):
        out[c] = 0.0
    for left in range(before):
        if sides[0, left] > NEGLIGIBLE:
            for c in range(counts):
                start, total = np.uint64((left * counts + c) * after), 0.0
                for right in range(np.uint64(after)):
                    total += table[start + right] * sides[1, right]
                out[c] += sides[0, left] * total


@compiled
def given_action(
    shape: Ints, indices: Ints, probs: Floats, team: int, by_count: Floats, action: int
) -> float:
    """The mean of `by_count` when one player of `team` plays `action`."""
    actions = shape[FIRST_ACTION, team + 1] - shape[FIRST_ACTION, team]
    at, join, total = shape[FIRST_COUNT, team], shape[JOIN_MATES, team] + action, 0.0
    for c in range(shape[MATES, team]):
        total += probs[1, at + c] * by_count[indices[join + c * actions]]
    return total


@compiled
def stage_payoffs(
    shape: Ints, indices: Ints, probs: Floats, table: Floats, payoffs: Floats, grads: Floats
) -> None:
    """Fill `payoffs[a]`, a lone player's payoff from action `a`, and `grads`, its gradient in x.

    `table` has shape (m * k, cells), as a state's rewards have in a `Problem`.
    """
    teams, cells = shape.shape[1] - 1, table.shape[1]
    fewest, rows = cells, len(table) // teams
    for team in range(teams):
        fewest = min(fewest, shape[FIRST_COUNT, team + 1] - shape[FIRST_COUNT, team])
    sides, fixed = np.empty((2, cells // fewest)), np.empty(cells // fewest)
    by_count = np.empty(shape[FIRST_COUNT, -1])
    for team in range(teams):
        first, at = shape[FIRST_ACTION, team], shape[FIRST_COUNT, team]
        actions, counts = shape[FIRST_ACTION, team + 1] - first, shape[FIRST_COUNT, team + 1] - at
        join = shape[JOIN_MATES, team]
        before, after = joint_probs(shape, probs, team, team, sides)
        for a in range(actions):
            if a < rows:
                marginal(table[team * rows + a], sides, before, counts, after, by_count)
            payoffs[first + a] = given_action(shape, indices, probs, team, by_count, a)
            for b in range(actions):
                total = 0.0
                for c in range(shape[REST, team]):
                    mates = indices[shape[JOIN_REST, team] + c * actions + b]
                    total += probs[2, at + c] * by_count[indices[join + mates * actions + a]]
                grads[first + a, first + b] = (shape[PLAYERS, team] - 1) * total
        for a in range(actions if teams > 1 else 0):
            # `fixed` is the table over the other teams' counts, given that the player plays a.
            own = table[team * rows + min(a, rows - 1)]
            for k in range(before * after):
                fixed[k] = 0.0
            for left in range(before):
                for c in range(shape[MATES, team]):
                    weight = probs[1, at + c]
                    if weight > NEGLIGIBLE:
                        start = np.uint64((left * counts + indices[join + c * actions + a]) * after)
                        for right in range(np.uint64(after)):
                            fixed[np.uint64(left * after) + right] += weight * own[start + right]
            for other in range(teams):
                if other != team:
                    size = shape[FIRST_COUNT, other + 1] - shape[FIRST_COUNT, other]
                    outer, inner = joint_probs(shape, probs, other, team, sides)
                    marginal(fixed, sides, outer, size, inner, by_count)
                    column = shape[FIRST_ACTION, other]
                    for b in range(shape[FIRST_ACTION, other + 1] - column):
                        mean = given_action(shape, indices, probs, other, by_count, b)
                        grads[first + a, column + b] = shape[PLAYERS, other] * mean
