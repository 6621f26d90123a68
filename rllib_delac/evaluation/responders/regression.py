"""Ridge regression on random features.

A response is fitted again and again to few and noisy samples. This fit has a closed form, needs no
learning rate, chooses its own smoothing, and knows its own noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from team_symmetric_envs.envs.spec import MANY_ACTIONS
from team_symmetric_envs.games.counts import Floats

MAX_INPUTS = 192  # Wider inputs are first projected down at random.
_REACH = 5.0  # In standard deviations.
_PENALTIES = np.logspace(-3, 7, 21)[:, None, None]
_DOUBTED = 16  # The directions in which a fit allows that it has smoothed something away.


class Features:
    """A constant, the standardised inputs, and a layer of random ReLU units."""

    def __init__(self, sample: np.ndarray, units: int, rng: np.random.Generator) -> None:
        self._mean, width = sample.mean(axis=0), sample.shape[1]
        # An input that is seldom set would otherwise be blown up.
        spread = np.maximum(sample.std(axis=0), np.ptp(sample, axis=0) / 4)
        varies = spread > 1e-6 * np.abs(self._mean) + 1e-30
        self._gain = 1 / np.where(varies, spread, np.maximum(np.abs(self._mean), 1))
        self._norm, self._narrowing = max(varies.sum(), 1) ** -0.5, None
        if width > MAX_INPUTS:
            self._narrowing = rng.standard_normal((width, MAX_INPUTS), np.float32) / MAX_INPUTS**0.5
            width = MAX_INPUTS
        self._weights = rng.standard_normal((width, units)) * 2 / units**0.5
        self._biases = rng.standard_normal(units) / units**0.5
        self.width = 1 + width + units

    def __call__(self, inputs: np.ndarray) -> Floats:
        """Shape (N, d) -> (N, `width`)."""
        z = ((inputs - self._mean) * self._gain).clip(-_REACH, _REACH)
        z = self._norm * (z if self._narrowing is None else z @ self._narrowing)
        units = np.maximum(z @ self._weights + self._biases, 0)
        return np.hstack([np.ones((len(z), 1)), z, units])


class Fit(NamedTuple):
    weights: Floats  # (F, k)
    noise: Floats  # (k,): the typical uncertainty of a prediction.
    doubt: Floats  # (k,): the same, with what the penalty may have hidden.


class Ridge:
    """k regressions on the same features, whose older samples fade.

    Many regressions share one Gram matrix, which each scales to its part of the samples' weight.
    """

    def __init__(self, shape: tuple[int, int], memory: float) -> None:
        width, targets = shape
        self._grams = np.zeros((1 if targets > MANY_ACTIONS else targets, width, width))
        self._moments, self._samples = np.zeros(shape), np.zeros(targets)
        self._earlier, self._memory = self._moments, memory

    def add(self, features: Floats, weights: Floats) -> None:
        """Take in samples (N, F), with a weight (N, k) in each regression. Then call `fit`."""
        self._grams *= self._memory
        self._samples = self._memory * self._samples + weights.sum(axis=0)
        shared = len(self._grams) < len(self._samples)
        for gram, column in zip(self._grams, [weights.sum(axis=1)] if shared else weights.T):
            scaled = features * np.sqrt(column)[:, None]
            gram += scaled.T @ scaled
        spectra, self._bases = np.linalg.eigh(self._grams)
        if shared:
            spectra = spectra * self._samples[:, None] / (self._samples.sum() or 1)
        self._spectra, self._features = spectra.clip(min=0), features
        self._earlier = self._memory * self._moments

    def fit(self, weighted_targets: Floats, variance: float, kept: Floats | float = 1.0) -> Fit:
        """For the newest samples' targets (N, k), which a later call may replace.

        `variance` is that of a sample of weight 1, and centring has `kept` (k, 1) a share of it.
        The penalty with most evidence is used.
        """
        self._moments = self._earlier + self._features.T @ weighted_targets
        spectra, along = self._spectra, (self._moments.T[:, None] @ self._bases)[:, 0]
        some = slice(None, None, 1 + len(spectra) // (MANY_ACTIONS + 1) * 2)
        damped, kept = spectra[some] + _PENALTIES, np.broadcast_to(kept, along.shape)[some]
        costs = variance * np.log(damped / _PENALTIES)
        best = (along[some] ** 2 / damped / kept - costs).sum(axis=(1, 2)).argmax()
        damped, samples = spectra + _PENALTIES[[0, best]], np.maximum(self._samples, 1)
        most, freedom = (spectra / damped).sum(axis=2)
        noise = np.sqrt(variance * np.maximum(freedom, 1) / samples)
        doubt = np.sqrt(variance * np.minimum(most, _DOUBTED) / samples)
        weights = (self._bases @ (along / damped[1])[..., None])[..., 0].T
        return Fit(weights, noise, np.maximum(doubt, noise))
