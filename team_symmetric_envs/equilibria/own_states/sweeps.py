"""Sweeps through the likely numbers of a team's agents in each set of cells that is counted.

Those numbers' probabilities are exact. Their split among an origin's groups is drawn as if normal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from team_symmetric_envs.equilibria.sampled.sweeps import (
    DEVIATIONS,
    PLAYERS,
    normalized,
    power_heuristic,
)
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import OwnStateRules
from team_symmetric_envs.games.pivots import Cells


class Sweeps:
    """The `agents` (B, G) of each group `reach` (B, G, X) a state, and play `strategy` (B, X, A).

    A sweep has L places. Place k stands for `lowest + k` agents in one of the `sets` (S, X, A).
    """

    def __init__(self, agents: Ints, reach: Floats, strategy: Floats, sets: Cells) -> None:
        self._agents, self._reach, self.sets = agents, reach, sets
        self._strategy = strategy = strategy.clip(0, 1).astype(float)
        inside, outside = (reach @ np.einsum("bxa,sxa->bxs", strategy, x) for x in (sets, ~sets))
        self._probs = probs = inside / (inside + outside)
        each = agents[..., None]
        mean, variance = (each * probs).sum(axis=1), (each * probs * (1 - probs)).sum(axis=1)
        far = DEVIATIONS * np.sqrt(variance) + PLAYERS
        possible = (each * (probs == 1)).sum(axis=1), (each * (probs > 0)).sum(axis=1)
        self.lowest, highest = (
            np.clip(mean + x, *possible).round().astype(int) for x in (-far, far)
        )
        self.lengths = highest - self.lowest + 1  # (B, S)
        places = np.arange(self.lengths.max())
        self.within = places < self.lengths[..., None]  # (B, S, L)
        wrapped = _wrapped(each, probs, len(places), variance.min())
        totals = self.lowest[..., None] + places
        self.mass = np.take_along_axis(wrapped, totals % len(places), axis=2) * self.within
        # (B, S): whether the origin has settled most of what is random in the number.
        self.settled = variance < mean * (1 - mean / each.sum(axis=1).clip(min=1)) / 2 - 1e-9

    def line(self, index: int, places: Ints, players: int) -> Ints:
        """Counts (B, K, X, A) at these places, with each side of the set in its mean shares."""
        totals = np.minimum(self.lowest[:, index, None] + places, players)
        return self.typical(totals, self.sets[index]) + self.typical(
            players - totals, ~self.sets[index]
        )

    def typical(self, agents: Ints, cells: Cells) -> Ints:
        """Agents (B, K) in these cells. Only the fullest cell's count may fall as they rise."""
        mean = np.vecmat(self._agents, self._reach)[..., None] * self._strategy
        odds = ((mean + 1e-9) * cells).reshape(len(mean), -1)
        counts = (agents[..., None] * (odds.T / odds.sum(axis=1)).T[:, None]).astype(np.int64)
        counts[np.arange(len(odds)), :, odds.argmax(axis=1)] += agents - counts.sum(axis=2)
        return counts.reshape(*agents.shape, *cells.shape)

    def places(self, counts: Ints) -> Ints:
        """Where counts (B, K, X, A) lie in each sweep. Shape (B, S, K)."""
        return np.einsum("bkxa,sxa->bsk", counts, self.sets) - self.lowest[..., None]

    def counts(self, index: int, places: Ints, rng: np.random.Generator) -> Ints:
        """A draw (B, K, X, A) at each of one sweep's places (B, K)."""
        totals = self.lowest[:, index, None] + places.clip(max=self.lengths[:, index, None] - 1)
        inside = _split(totals, self._agents, self._probs[..., index], rng)

        def side(cells: Cells, agents: Ints) -> Ints:
            playing = self._strategy * cells
            states = _spread(agents, self._reach * playing.sum(axis=2)[:, None], rng).sum(axis=1)
            return _spread(states.swapaxes(1, 2), playing, rng).swapaxes(1, 2)

        cells = self.sets[index]
        return side(cells, inside) + side(~cells, self._agents[..., None] - inside)

    def weights(self, counts: Ints, used: Sequence[np.ndarray], rates: Floats) -> Floats:
        """Of all sweeps' draws in a row (B, S * K, X, A), of which some are `used` (B, K).

        A sweep stops at each place `rates` (B, S, L) times on average.
        """
        places = self.places(counts)
        nearest = places.clip(0, rates.shape[2] - 1)
        density = np.take_along_axis(rates / (self.mass + 1e-100), nearest, 2) * (places == nearest)
        return normalized(power_heuristic(density.swapaxes(1, 2), np.hstack(used)), (1,))


def in_jumps(
    rules: OwnStateRules, time: int, counts: Sequence[Ints], team: int, own: Ints
) -> Floats:
    """With these counts (B, K, X, A) for one team: each measure over its jump, or 0 (B, K, 2m)."""
    many = [c.repeat(own.shape[1], axis=0) for c in counts]
    many[team] = own.reshape(many[team].shape)
    jumps = np.concatenate([rules._thresholds.in_rewards, rules._thresholds.in_moves])
    means = rules._means(np.full(len(many[0]), time), many) / np.where(jumps, jumps, np.inf)
    return means.reshape(*own.shape[:2], -1)


def _spread(agents: Ints, odds: Floats, rng: np.random.Generator) -> Ints:
    """Each group's agents (B, G, K) choose by its odds (B, G, N). Shape (B, G, K, N)."""
    odds = odds + 1e-300
    return rng.multinomial(agents, (odds / odds.sum(axis=2, keepdims=True))[:, :, None])


def _wrapped(agents: Ints, probs: Floats, points: int, least_variance: float) -> Floats:
    """The probabilities (B, S, points) of a sum of binomials (B, G, S), modulo `points`."""
    waves = np.exp(-2j * np.pi * np.fft.rfftfreq(points))
    waves = waves[least_variance * (1 - waves.real) < 40]  # The others are below rounding.
    transform = ((1 + probs[..., None] * (waves - 1)) ** agents[..., None]).prod(axis=1)
    return np.fft.irfft(transform, points).clip(min=0)


def _split(totals: Ints, spread: Ints, probs: Floats, rng: np.random.Generator) -> Ints:
    """How many of `totals` (B, K) are from each group (B, G, K): one draw, moved to fit each."""

    def from_each_on(values: np.ndarray) -> np.ndarray:
        return values[:, ::-1].cumsum(axis=1)[:, ::-1]

    fewest, most = (spread * (probs == 1))[..., None], (spread * (probs > 0))[..., None]
    drawn, variance = rng.binomial(spread, probs)[..., None], spread * probs * (1 - probs)
    shares = (variance / (from_each_on(variance) + 1e-300))[..., None]
    columns = drawn, from_each_on(drawn), shares, fewest, most
    later = from_each_on(fewest) - fewest, from_each_on(most) - most
    left, parts = totals, []
    for own, rest, share, low, high, needed, room in zip(
        *(column.swapaxes(0, 1) for column in (*columns, *later))
    ):
        wanted = np.floor(own + share * (left - rest) + rng.random(own.shape)).astype(int)
        parts.append(wanted.clip(np.maximum(low, left - room), np.minimum(high, left - needed)))
        left = left - parts[-1]
    return np.stack(parts, axis=1)
