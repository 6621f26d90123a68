"""Sweeps through every likely number of teammates who play an action, in one own state or any.

That number's probabilities are exact. Its split among the states is drawn as if it were normal.
"""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.equilibria.sampled.sweeps import (
    DEVIATIONS,
    PLAYERS,
    normalized,
    power_heuristic,
    with_the_rest,
)
from team_symmetric_envs.games.counts import Floats, Ints


def teammates(
    spread: Ints, strategy: Floats, swept: list[int], state: int | None, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """For those in each state (B, X) and their play (B, X, A): counts (B, K, X, A), and weights."""
    if state is None:
        return _sweep(spread, strategy, swept, rng)
    there = slice(state, state + 1)
    own, weights = _sweep(spread[:, there], strategy[:, there], swept, rng)
    mates = rng.multinomial(spread, strategy)[:, None].repeat(own.shape[1], axis=1)
    mates[:, :, there] = own
    return mates, weights


def _sweep(
    spread: Ints, strategy: Floats, swept: list[int], rng: np.random.Generator
) -> tuple[Ints, Floats]:
    (games, states, actions), strategy = strategy.shape, strategy.clip(0, 1).astype(float)
    agents, probs = spread[..., None], strategy[..., swept]
    mean = (agents * probs).sum(axis=1)
    reach = DEVIATIONS * np.sqrt((agents * probs * (1 - probs)).sum(axis=1)) + PLAYERS
    possible = (agents * (probs == 1)).sum(axis=1), (agents * (probs > 0)).sum(axis=1)
    lowest, highest = (np.clip(mean + x, *possible).round().astype(int) for x in (-reach, reach))
    points = int((highest - lowest).max()) + 1
    totals, parts = lowest[..., None] + np.arange(points), []
    for k, action in enumerate(swept):
        wanted = np.minimum(totals[:, k], highest[:, k, None])
        own = _split(wanted, spread, probs[..., k], rng).reshape(-1, 1, points)
        counts = with_the_rest(
            own, spread.reshape(-1, 1, 1), strategy.reshape(-1, actions), action, rng
        )
        parts.append(counts.reshape(games, states, points, actions).swapaxes(1, 2))
    mates = np.concatenate(parts, axis=1)
    played = mates.sum(axis=2)[..., swept]
    covers = (played >= lowest[:, None]) & (played <= highest[:, None])
    mass = np.take_along_axis(_wrapped(agents, probs, points), played % points, axis=1)
    within = (totals <= highest[..., None]).reshape(games, -1)
    weights = power_heuristic(covers / (mass + 1e-100), within)
    return mates, normalized(weights, (1,))


def _wrapped(agents: Ints, probs: Floats, points: int) -> Floats:
    """The probabilities (B, points, S) of a sum of binomials (B, X, S), modulo `points`."""
    waves = np.exp(-2j * np.pi * np.fft.rfftfreq(points))[:, None]
    transform = ((1 + probs[:, :, None] * (waves - 1)) ** agents[:, :, None]).prod(axis=1)
    return np.fft.irfft(transform, points, axis=1).clip(min=0)


def _split(totals: Ints, spread: Ints, probs: Floats, rng: np.random.Generator) -> Ints:
    """How many of `totals` (B, K) are in each state (B, X, K): one draw, moved to fit each."""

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
