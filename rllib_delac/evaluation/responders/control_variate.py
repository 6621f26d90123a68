"""A control variate for the noise in agents' draws, which leaves a return unbiased.

Common random numbers stop helping once two episodes diverge. But the probabilities behind each draw
are known. The variate is a guess at what the drawn actions were worth, less the same guess at other
draws. However poor the guess, its mean is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from rllib_delac.data.keys import distinct_rows
from rllib_delac.evaluation.play.episodes import Record
from rllib_delac.evaluation.responders.regression import Features, Ridge
from team_symmetric_envs.games.counts import Floats

MEMORY = 0.9
REDRAWS = 8, 64  # The fewest and the most for each step.
_ROWS_REDRAWN, _AT_ONCE = 512, 256
FEWEST_SAMPLES = 30  # With fewer, a fitted slope would hide noise from the interval.


class ControlVariate:
    """One team's, from what its agents all see and every team's counts, by own state if any."""

    def __init__(
        self, team: int, own_states: Sequence[int], units: int, rng: np.random.Generator
    ) -> None:
        self._team, self._own_states, self._units, self._rng = team, own_states, units, rng
        self._features: Features | None = None

    def learn(self, record: Record, advantages: Floats) -> None:
        inputs = self._inputs(record, record.counts)
        if self._features is None:
            self._features = Features(inputs, self._units, self._rng)
            self._ridge = Ridge((self._features.width, 1), MEMORY)
        self._ridge.add(self._features(inputs), np.ones((len(inputs), 1)))
        self._weights = self._ridge.fit(advantages[:, None], advantages.var() + 1e-300).weights

    def of(self, record: Record, deviators: bool = True) -> Floats:
        """Each step's variate (N,). Its mean is zero in steps that were not learned from."""
        if self._features is None:
            return np.zeros(len(record))
        rows = sum(team.shape[1] for team in record.counts)
        redraws, at_once = int(np.clip(_ROWS_REDRAWN // rows, *REDRAWS)), _AT_ONCE // rows + 1
        control = self._guess(record, record.counts)
        for first in range(0, len(record), at_once):
            part = record[steps := slice(first, first + at_once)]
            guesses = self._guess(part, self._redrawn(part, redraws, deviators))
            control[steps] -= guesses.reshape(-1, redraws).mean(axis=1)
        return control

    def _guess(self, record: Record, counts: list[np.ndarray]) -> Floats:
        assert self._features is not None
        inputs, which = distinct_rows(self._inputs(record, counts))  # Small teams' draws repeat.
        return (self._features(inputs) @ self._weights[:, 0])[which]

    def _redrawn(self, record: Record, redraws: int, deviators: bool) -> list[np.ndarray]:
        """Each team's counts (N redraws, R, A), with each step's draws together."""
        counts = []
        for played, probs, deviated in zip(record.counts, record.probs, record.deviated):
            probs = probs / probs.sum(axis=2, keepdims=True)
            sizes = played.sum(axis=2)[:, None].repeat(redraws, axis=1)
            drawn = self._rng.multinomial(sizes, probs[:, None])
            if not deviators:
                drawn = np.where(deviated[:, None, :, None], played[:, None], drawn)
            counts.append(drawn.reshape(-1, *played.shape[1:]))
        return counts

    def _inputs(self, record: Record, counts: list[np.ndarray]) -> np.ndarray:
        """A row for each of `counts`, which may hold several draws of every step."""
        each = partial(np.repeat, repeats=len(counts[0]) // len(record), axis=0)
        if self._own_states:  # An observation begins with the state, as a one-hot.
            teams = zip(record.obs, self._own_states, counts)
            cells = [(each(obs[..., :x]).mT @ c).reshape(len(c), -1) for obs, x, c in teams]
            return np.hstack([each(record.state), *cells], dtype=np.float32)
        totals = (np.einsum("nra->na", team, dtype=np.int64) for team in counts)
        return np.hstack([each(record.obs[self._team].mean(axis=1)), *totals], dtype=np.float32)


def without(samples: Floats, control: Floats) -> Floats:
    """Take out of `samples` (N,) what goes with `control` (N,), whose true mean is zero."""
    centred = control - control.mean()
    if len(samples) < FEWEST_SAMPLES or not centred.any():
        return samples
    return samples - control * (samples @ centred) / (centred @ centred)
