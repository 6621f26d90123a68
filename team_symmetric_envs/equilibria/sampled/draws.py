"""Quasi-random draws of a team's counts, at a cost that does not grow with the team.

A draw is a quantile, so it moves little when the strategy or the team's size moves little. That
is what lets the small differences between actions, and between iterates, stand out of the noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from scipy.stats import qmc

from team_symmetric_envs.equilibria.kernels.jit import compiled
from team_symmetric_envs.games.counts import Floats, Ints

_BITS = 30
# Past this variance, the expansion misplaces under one draw in a thousand, and by one player.
_EXPANDED_VARIANCE = 30.0


class Points:
    """`draws` points of a scrambled Sobol sequence, which must be a power of two."""

    def __init__(self, num_actions: Sequence[int], draws: int, rng: np.random.Generator) -> None:
        self._edges = list(accumulate((a - 1 for a in num_actions), initial=0))
        sobol = qmc.Sobol(max(self._edges[-1], 1), bits=_BITS, rng=rng)
        self._digits = (sobol.random(draws) * 2**_BITS).astype(np.int64)
        self.draws = draws

    def shifted(self, states: int, rng: np.random.Generator) -> list[Quantiles]:
        """For each team, a fresh and independent shift of the points in each of `states` states."""
        shifts = rng.integers(2**_BITS, size=(states, 1, self._digits.shape[1]))
        uniform = ((self._digits ^ shifts) + 0.5) / 2**_BITS
        return [Quantiles(uniform[..., a:b].copy()) for a, b in pairwise(self._edges)]


class Quantiles:
    """One team's uniform numbers (U, D, A - 1)."""

    def __init__(self, uniform: Floats) -> None:
        self._uniform, self._normal = uniform, ndtri(uniform)

    def counts(self, players: int, strategies: Floats, blocs: float = math.inf) -> Ints:
        """The counts (U, D, A) of `players` who all follow `strategies` (U, A).

        With fewer `blocs` than players, each bloc acts as one. That blurs the game's kinks.
        """
        probs, movers = np.array(strategies, np.float64, order="C"), int(min(players, blocs))
        each = np.full(len(probs), movers)
        counts = multinomial_quantiles(each, probs, self._uniform, self._normal)
        return counts if movers == players else _scaled(counts, players, movers)


class Stratified(np.random.Generator):
    """Its multinomial draws form a Latin hypercube along `axis`. It shares the stream of `rng`.

    Each draw is as accurate as `binomial_quantile`. Their mean has less noise, so an interval that
    takes them for independent errs wide.
    """

    def __init__(self, rng: np.random.Generator, axis: int = 0) -> None:
        super().__init__(rng.bit_generator)
        self._axis = axis

    def multinomial(self, n: ArrayLike, pvals: ArrayLike, size: Any = None) -> Ints:
        shape = np.broadcast_shapes(np.shape(n), np.shape(pvals)[:-1], size or ())
        actions, rows = np.shape(pvals)[-1], math.prod(shape)
        strata = self.random((*shape, actions - 1)).argsort(axis=self._axis)
        uniform = ((strata + self.random(strata.shape)) / shape[self._axis]).reshape(rows, 1, -1)
        players = np.array(np.broadcast_to(n, shape), np.int64, order="C").ravel()
        probs = np.array(np.broadcast_to(pvals, (*shape, actions)), np.float64, order="C")
        counts = multinomial_quantiles(players, probs.reshape(rows, -1), uniform, ndtri(uniform))
        return counts.reshape(probs.shape)


@compiled
def _scaled(counts: Ints, players: int, blocs: int) -> Ints:
    for row in counts.reshape(-1, counts.shape[2]):
        so_far = given = 0
        for a in range(len(row)):
            so_far += row[a]
            row[a] = int(so_far * players / blocs + 0.5) - given
            given += row[a]
    return counts


@compiled
def multinomial_quantiles(players: Ints, probs: Floats, uniform: Floats, normal: Floats) -> Ints:
    """Each action takes a binomial share of the players that the earlier ones left."""
    states, draws, last = uniform.shape
    counts = np.empty((states, draws, last + 1), dtype=np.int64)
    for s in range(states):
        counts[s, :, last] = players[s]
        for a in range(last):
            rest = probs[s, a:].sum()
            p = probs[s, a] / rest if rest > 0 else 0.0
            for d in range(draws):
                left = counts[s, d, last]
                if p <= 0.5:
                    taken = binomial_quantile(left, p, uniform[s, d, a], normal[s, d, a])
                else:
                    refused = binomial_quantile(left, 1 - p, 1 - uniform[s, d, a], -normal[s, d, a])
                    taken = left - refused
                counts[s, d, a], counts[s, d, last] = taken, left - taken
    return counts


@compiled
def binomial_quantile(n: int, p: float, u: float, z: float) -> int:
    """The `u` quantile, for p up to a half. `z` is the standard normal's."""
    if p <= 0:
        return 0
    q = 1 - p
    if n * p * q > _EXPANDED_VARIANCE:  # The Cornish-Fisher expansion, corrected for the lattice.
        spread = math.sqrt(n * p * q)
        skew = (2 + 2 * p + (q - p) * z * z) / 6
        tails = ((14 * p * q - 2) * z - (1 + 2 * p * q) * z**3) / (72 * spread)
        return min(max(int(n * p + spread * z + skew + tails), 0), n)
    k, prob, odds = 0, math.exp(n * math.log1p(-p)), p / q
    below = prob
    while below < u and k < n:
        prob *= odds * (n - k) / (k + 1)
        k, below = k + 1, below + prob
    return k
