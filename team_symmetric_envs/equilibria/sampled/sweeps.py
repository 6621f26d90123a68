"""Draws for games with thresholds, in which a player matters only when it is pivotal.

Plain draws seldom meet that one count. A *sweep* runs through every likely count of one action in
the player's own team, and draws only the rest. If that count sets the jumps, the sum is exact.
Otherwise each action has a sweep, and the power heuristic (Veach and Guibas, 1995) weighs them.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy

from team_symmetric_envs.equilibria.sampled.draws import Points, Quantiles, Stratified
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from team_symmetric_envs.equilibria.sampled.problems import GAMES_AT_ONCE, Deviations, check_moves
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.rules import Rules

# A sweep reaches this many deviations and players from the mean, and leaves out at most this mass.
DEVIATIONS, PLAYERS, LEFT_OUT = 6.0, 10, 1e-8
GAMES_A_DRAW = 2**10  # What a pass over the states may cost, for each plain draw that it replaces.
DRAWS_A_SWEEP = 16


class Sweeps:
    """They replace `draws` plain draws. Where whole sweeps cost too much, they skip counts."""

    def __init__(self, rules: Rules, draws: int, rng: np.random.Generator) -> None:
        self._rules, roster = rules, rules.roster
        self._swept = rules.counted_actions
        games = rules.num_states * sum(a * len(s) for a, s in zip(roster.num_actions, self._swept))
        affordable = max(GAMES_A_DRAW * max(draws, 256) // games, draws, DRAWS_A_SWEEP)
        whole = whole_sweep(max(roster.team_sizes))
        self._longest = min(whole, affordable)
        # About the most probability that lies between two of a sweep's counts.
        self.skipped = min(DEVIATIONS / self._longest, 1.0) * (whole > self._longest)
        self._affordable, self._wanted = affordable, draws // DRAWS_A_SWEEP
        self.draws = self._repeats(self._longest)  # Of all but the swept count.
        self._points = Points(roster.num_actions, self.draws, rng)

    def _repeats(self, length: int) -> int:
        return 1 << (max(min(self._wanted, self._affordable // length), 1).bit_length() - 1)

    def deviations(self, profile: Floats, seed: int, states: Ints | None = None) -> Deviations:
        """As `problems.deviations`."""
        rules, rng = self._rules, np.random.default_rng(seed)
        states, actions = np.arange(rules.num_states) if states is None else states, rules.roster
        edges = list(pairwise(accumulate(actions.num_actions, initial=0)))
        at_once = max(1, 8 * GAMES_AT_ONCE // (self.draws * self._longest * profile.shape[1]))
        rewards, moves, entries = [], [], 0
        for some in np.array_split(np.arange(len(states)), -(-len(states) // at_once)):
            quantiles = self._points.shifted(len(some), rng)
            strategies = [profile[some, first:stop] for first, stop in edges]
            parts = [
                self._one_team(team, states[some], strategies, quantiles, rng)
                for team in range(len(edges))
            ]
            rewards.append(np.concatenate([paid for paid, _ in parts], axis=1))
            rows = np.arange(len(some) * profile.shape[1])
            order = np.hstack(
                [rows[len(some) * a : len(some) * b].reshape(-1, b - a) for a, b in edges]
            )
            moves.append(sparse.vstack([own for _, own in parts], "csr")[order.ravel()])
            check_moves(entries := entries + moves[-1].nnz)
        owner = np.repeat(np.arange(len(edges)), actions.num_actions)
        return Deviations(np.concatenate(rewards), sparse.vstack(moves, "csr"), owner)

    def _one_team(
        self,
        team: int,
        states: Ints,
        strategies: Sequence[Floats],
        quantiles: Sequence[Quantiles],
        rng: np.random.Generator,
    ) -> tuple[Floats, sparse.csr_array]:
        """What follows each action of one of its players: rewards (U, A, m), moves (U * A, S)."""
        rules, actions = self._rules, strategies[team].shape[1]
        mates, weights = self._teammates(team, strategies[team], rng)
        # Several draws of the teammates may share one of the other teams.
        weights = weights.reshape(len(states), self.draws, -1)
        mates, shape = mates.reshape(*weights.shape, -1), (len(states), actions, *weights.shape[1:])
        counts = []
        for index, (players, own) in enumerate(zip(rules.roster.team_sizes, quantiles)):
            if index == team:
                played = mates[:, None] + np.eye(actions, dtype=np.int64)[:, None, None]
            else:
                played = own.counts(players, strategies[index])[:, None, :, None]
            # Actions run down the first axis in memory, which is how rules read them.
            played = np.moveaxis(np.broadcast_to(played, (*shape, played.shape[-1])), -1, 0)
            counts.append(np.array(played, order="C").reshape(len(played), -1).T)
        games = weights[0].size
        outcomes = rules.outcomes(states.repeat(actions * games), counts)
        by_game = np.broadcast_to(weights[:, None], shape).reshape(-1, games)
        paid = outcomes.rewards
        if outcomes.own is not None:
            paid = outcomes.for_deviator(
                team, np.tile(np.arange(actions).repeat(games), len(states))
            )
        paid = np.einsum("mrg,rg->rm", paid.reshape(-1, *by_game.shape), by_game)
        probs = outcomes.probs.copy()
        probs[: outcomes.starts[1]] *= games * by_game.ravel()
        moves = mean_moves(outcomes._replace(probs=probs), rules.sizes, games)
        return paid.reshape(len(states), actions, -1), moves

    def _teammates(
        self, team: int, strategy: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Their counts (U, D, K, A), and the weights (U, D, K), which add up to 1 in each state."""
        players, swept = self._rules.roster.team_sizes[team] - 1, self._swept[team]
        strategy = strategy.clip(min=0) / strategy.clip(min=0).sum(axis=1, keepdims=True)
        lowest, lengths = _reach(players, strategy)
        points = min(int(lengths[:, swept].max()), self._longest)
        strides, parts, within = -(-lengths // points), [], []
        draws = self._repeats(points) if len(swept) > 1 else self.draws  # One alone has no noise.
        for action in swept:
            offsets = rng.random((len(strategy), draws, 1)) * strides[:, action, None, None]
            steps = offsets.astype(int) + np.arange(points) * strides[:, action, None, None]
            within.append(steps < lengths[:, action, None, None])
            own = np.minimum(lowest[:, action, None, None] + steps, players)
            parts.append(with_the_rest(own, players, strategy, action, Stratified(rng, axis=1)))
        mates = np.concatenate(parts, axis=2)
        own, first = mates[..., swept], (slice(None), None, None, swept)
        covers = (own >= lowest[first]) & (own < (lowest + lengths)[first])
        mass = strides[first] * _binomial(own, players, strategy[first])
        density = covers / (mass + 1e-100)  # Of each sweep's points, over the multinomial's.
        weights = power_heuristic(density, np.concatenate(within, axis=2))
        return mates, normalized(weights / draws, (1, 2))


def whole_sweep(players: int) -> int:
    """The most counts that a sweep runs through."""
    return int(_reach(players, np.array(0.5))[1])


def power_heuristic(density: Floats, within: np.ndarray) -> Floats:
    """The weights (..., K) of S sweeps' points in a row, from each sweep's density (..., K, S)."""
    points, sweeps = density.shape[-2:]
    made_by = density[..., np.arange(points), np.arange(sweeps).repeat(points // sweeps)]
    return within * made_by / (np.square(density).sum(axis=-1) + 1e-200)


def normalized(weights: Floats, axes: tuple[int, ...]) -> Floats:
    """The heavy points make up the sum. Its noise would otherwise scale the rare, pivotal ones."""
    total, squares = (x.sum(axis=axes, keepdims=True) for x in (weights, np.square(weights)))
    tilted = weights * total ** -(weights * total / squares).clip(max=2)
    return tilted / tilted.sum(axis=axes, keepdims=True)


def _reach(players: int, probs: Floats) -> tuple[Ints, Ints]:
    """The lowest likely count of each action, and how many there are."""
    reach = (DEVIATIONS * np.sqrt(players * probs * (1 - probs)) + PLAYERS) * (probs % 1 > 0)
    lowest, highest = (np.clip(players * probs + x, 0, players).round() for x in (-reach, reach))
    return lowest.astype(np.int64), (highest - lowest + 1).astype(np.int64)


def with_the_rest(
    own: Ints, players: int, strategy: Floats, action: int, rng: np.random.Generator
) -> Ints:
    """Counts (U, D, K, A) in which `own` (U, D, K) play `action`, and the others are drawn."""
    if strategy.shape[1] == 1:
        return own[..., None]
    rest = np.delete(strategy, action, axis=1) + 1e-300
    rest = (rest / rest.sum(axis=1, keepdims=True))[:, None, None]
    left = players - own
    drawn = rng.multinomial(left, rest) if rest.shape[3] > 1 else left[..., None]
    return np.concatenate([drawn[..., :action], own[..., None], drawn[..., action:]], axis=3)


def _binomial(counts: Ints, players: int, probs: Floats) -> Floats:
    """SciPy's own spends more on its checks."""
    ways = gammaln(players + 1) - gammaln(counts + 1) - gammaln(players - counts + 1)
    return np.exp(ways + xlogy(counts, probs) + xlog1py(players - counts, -probs))
