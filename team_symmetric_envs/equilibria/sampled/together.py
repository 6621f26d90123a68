"""What a whole team gains by deviating together, where its count vectors are too many to list."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse

from team_symmetric_envs.equilibria.lone_player import discounted_sum
from team_symmetric_envs.equilibria.sampled.draws import Points
from team_symmetric_envs.equilibria.sampled.estimates import DRAWS, affordable_draws, estimate
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from team_symmetric_envs.equilibria.sampled.problems import GAMES_AT_ONCE
from team_symmetric_envs.games.counts import Floats, Ints, count_vectors, num_counts
from team_symmetric_envs.games.rules import Rules

LATTICE_POINTS, SEARCH_DRAWS = 256, 64
_ROUNDS, _MOVES_A_LENGTH = 12, 8


def joint_gains(rules: Rules, strategies: Sequence[Floats], rng: np.random.Generator) -> Floats:
    """Each team's gain from the best count vectors that a search finds. Shape (m,)."""
    followed, gains = estimate(rules, strategies, rng).values, []
    for team in range(len(strategies)):
        search = _Plans(rules, strategies, team, affordable_draws(rules, SEARCH_DRAWS), rng)
        plan, values = search.improved(None, followed[:, team]), followed[:, team]
        for _ in range(_ROUNDS):
            values, before = search.values(plan), values
            plan = search.improved(plan, values)
            if np.abs(values - before).max() <= 1e-4 * np.abs(values - followed[:, team]).max():
                break
        fresh = _Plans(rules, strategies, team, affordable_draws(rules, 4 * DRAWS), rng)
        gains.append(max((fresh.values(plan) - followed[:, team]).max(), 0.0))
    return np.array(gains)


class _Plans:
    """A plan (S, A) is one team's counts in each state. All plans meet the same draws."""

    def __init__(
        self,
        rules: Rules,
        strategies: Sequence[Floats],
        team: int,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        roster = rules.roster
        self._rules, self._team, self._draws = rules, team, draws
        self._players, self._actions = roster.team_sizes[team], roster.num_actions[team]
        quantiles = Points(roster.num_actions, draws, rng).shifted(rules.num_states, rng)
        self._others = [q.counts(n, x) for q, n, x in zip(quantiles, roster.team_sizes, strategies)]

    def values(self, plan: Ints) -> Floats:
        rewards, moves = self._play(plan)
        return discounted_sum(moves, rewards, self._rules.discount)

    def improved(self, plan: Ints | None, values: Floats) -> Ints:
        """The best of a coarse lattice, and then of ever smaller moves between two actions."""
        blocs, top = 1, np.full(len(values), -np.inf)
        while blocs < min(self._players, LATTICE_POINTS):
            if num_counts(blocs + 1, self._actions) > LATTICE_POINTS:
                break
            blocs += 1
        edges = count_vectors(blocs, self._actions).cumsum(axis=1) * self._players // blocs
        best = np.zeros((len(values), self._actions), dtype=np.int64)

        def keep(trial: Ints) -> bool:
            rewards, moves = self._play(trial)
            paid = rewards + self._rules.discount * (moves @ values)
            better = paid > top
            best[better], top[better] = trial[better], paid[better]
            return bool(better.any())

        for trial in [*([] if plan is None else [plan]), *np.diff(edges, prepend=0)]:
            keep(np.broadcast_to(trial, best.shape))
        length, unit = -(-self._players // blocs), np.eye(self._actions, dtype=np.int64)
        while length > 1:
            length = -(-length // 2)
            for _ in range(_MOVES_A_LENGTH):
                moved = [
                    keep(best + np.minimum(best[:, a, None], length) * (unit[b] - unit[a]))
                    for a, b in permutations(range(self._actions), 2)
                ]
                if not any(moved):
                    break
        return best

    def _play(self, plan: Ints) -> tuple[Floats, sparse.csr_array]:
        """The team's mean reward (S,), and where each state leads (S, S)."""
        rewards, moves, states = [], [], np.arange(len(plan))
        at_once = max(1, GAMES_AT_ONCE // self._draws)
        for start in range(0, len(plan), at_once):
            some = slice(start, start + at_once)
            counts = [team[some].reshape(-1, team.shape[2]) for team in self._others]
            counts[self._team] = plan[some].repeat(self._draws, axis=0)
            outcomes = self._rules.outcomes(states[some].repeat(self._draws), counts)
            rewards.append(outcomes.rewards[self._team].reshape(-1, self._draws).mean(axis=1))
            moves.append(mean_moves(outcomes, self._rules.sizes, self._draws))
        return np.concatenate(rewards), sparse.vstack(moves, "csr")
