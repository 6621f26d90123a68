"""One agent's exact regret, by backward induction over its own state and the others' counts."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy.special import gammaln, xlogy

from team_symmetric_envs.games.counts import (
    Floats,
    Ints,
    count_index,
    count_probabilities,
    count_vectors,
    num_counts,
    one_more,
)
from team_symmetric_envs.games.own_states import Moves, OwnStateRules, Play

MAX_WORK = 3 * 10**9
NEGLECTED = 1e-9  # An endless game is followed until the discount has fallen to this.
_WORK_A_CELL, _BLOCK_NUMBERS = 20, 2**22


def work(rules: OwnStateRules) -> int:
    """About how many operations the costliest team's regret takes."""
    cells = [x * a for x, a in zip(rules.num_states, rules.roster.num_actions)]
    costs = []
    for team, states in enumerate(rules.num_states):
        sizes = [n - (i == team) for i, n in enumerate(rules.roster.team_sizes)]
        rows, spreads = (math.prod(map(num_counts, sizes, k)) for k in (cells, rules.num_states))
        averaging = states * spreads + _WORK_A_CELL * sum(cells)
        # `next_spreads` adds one agent at a time, which costs the most in one large team.
        moving = sum(x * num_counts(n, x + 1) for n, x in zip(sizes, rules.num_states))
        costs.append(rows * cells[team] * max(averaging, moving))
    return len(rules.times(NEGLECTED)) * max(costs)


class Others:
    """One team, less the deviator if it has it. A *spread* is its agents' counts by state."""

    def __init__(self, size: int, states: int, actions: int) -> None:
        self.size, self.spreads = size, count_vectors(size, states)
        flat = count_vectors(size, states * actions)
        self.counts = flat.reshape(-1, states, actions)  # (R, X, A): every way to play.
        by_state = self.counts.sum(axis=2)
        self.spread_of = count_index(by_state, size)
        self._log_ways = gammaln(by_state + 1).sum(axis=1) - gammaln(flat + 1).sum(axis=1)
        cells = np.tile(np.arange(flat.shape[1]), len(flat)).repeat(flat.ravel())
        self._agents = cells.reshape(len(flat), size)

    def prob(self, rows: Ints, strategies: Floats) -> Floats:
        """Of playing these rows (B,), from their spreads, under `strategies` (B, X, A)."""
        return np.exp(self._log_ways[rows] + xlogy(self.counts[rows], strategies).sum(axis=(1, 2)))

    def next_spreads(self, rows: Ints, moves: Moves) -> Floats:
        """Each spread's probability after the move, built up one agent at a time. Shape (B, N)."""
        probs = np.ones((1, len(rows)))
        for placed, cells in enumerate(self._agents[rows].T):
            grown = np.zeros((num_counts(placed + 1, moves.states), len(rows)))
            for lands, prob in zip(one_more(placed, moves.states).T, moves.of(cells).T):
                grown[lands] += probs * prob
            probs = grown
        return probs.T


def exact_regret(rules: OwnStateRules, play: Play, team: int) -> float:
    """The deviator sees its own state, the time and every team's spread."""
    shapes = zip(rules.roster.team_sizes, rules.num_states, rules.roster.num_actions)
    others = [Others(n - (i == team), x, a) for i, (n, x, a) in enumerate(shapes)]
    states, shape = rules.num_states[team], [len(each.spreads) for each in others]
    spreads = [o.spreads[k] for o, k in zip(others, np.indices(shape).reshape(len(shape), -1))]
    values = np.zeros((2, states, math.prod(shape)))  # The best response's, and the policy's.
    for time in reversed(rules.times(NEGLECTED)):
        ahead, values = values, np.empty_like(values)
        for own, unit in enumerate(np.eye(states, dtype=np.int64)):
            everyone = [x + unit if i == team else x for i, x in enumerate(spreads)]
            strategies = play(time, everyone, [x > 0 for x in everyone])
            best, kept = _action_values(rules, others, team, own, time, strategies, ahead)
            values[:, own] = best.max(axis=1), (kept * strategies[team][:, own]).sum(axis=1)
    starts = [count_probabilities(each.size, x) for each, x in zip(others, rules.initial)]
    gain = rules.initial[team] @ (values[0] - values[1]) @ reduce(np.multiply.outer, starts).ravel()
    return max(float(gain), 0.0)


def _action_values(
    rules: OwnStateRules,
    others: list[Others],
    team: int,
    own: int,
    time: int,
    strategies: list[Floats],
    ahead: Floats,
) -> Floats:
    """In state `own`, for each kind of value, the others' spreads and action. Shape (2, S, A)."""
    ways, shape = [len(o.counts) for o in others], [len(o.spreads) for o in others]
    actions, total = rules.roster.num_actions[team], math.prod(ways)
    q = np.zeros((2, ahead.shape[2], actions))
    block = max(
        1, _BLOCK_NUMBERS // (ahead.size // shape[-1] + sum(o.counts[0].size for o in others))
    )
    for first in range(0, total, block):
        rows = np.unravel_index(np.arange(first, min(first + block, total)), ways)
        spread = np.ravel_multi_index([o.spread_of[r] for o, r in zip(others, rows)], shape)
        prob = np.prod([o.prob(r, x[spread]) for o, r, x in zip(others, rows, strategies)], 0)
        for action in range(actions):
            counts = [o.counts[r] for o, r in zip(others, rows)]
            counts[team][:, own, action] += 1
            rewards, moves = rules.outcomes(np.full(len(spread), time), counts)
            factors = [moves[team].of(np.full(len(spread), own * actions + action))]
            factors += [o.next_spreads(r, move) for o, r, move in zip(others, rows, moves)]
            paid = moves[team].paid
            paid = rewards[:, team] if paid is None else paid[:, own * actions + action]
            earned = paid[:, None] + rules.discount * _mean(ahead, factors)
            for kind, column in enumerate(earned.T):
                q[kind, :, action] += np.bincount(spread, prob * column, ahead.shape[2])
    return q


def _mean(values: Floats, factors: list[Floats]) -> Floats:
    """The mean of `values` (2, ...) over independent axes with `probs` (B, N_k). Shape (B, 2)."""
    mean = factors[-1] @ values.reshape(-1, factors[-1].shape[1]).T
    for factor in reversed(factors[:-1]):
        mean = np.einsum("bkn,bn->bk", mean.reshape(len(mean), -1, factor.shape[1]), factor)
    return mean
