"""Learning a response to fixed play, by soft policy iteration on played episodes."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.data.returns import lambda_returns
from rllib_delac.evaluation.play.episodes import Deviation, PairedEpisodes, Record
from rllib_delac.evaluation.responders.control_variate import ControlVariate, without
from rllib_delac.evaluation.responders.regression import Features, Fit, Ridge
from rllib_delac.evaluation.responders.response import ResidualLogits, epsilon_greedy
from team_symmetric_envs.envs.spec import MANY_ACTIONS
from team_symmetric_envs.games.counts import Floats, Ints

LAMBDA = 0.8
ROUNDS, REFITS = 12, 4
MAX_ROWS, MAX_ROW_NUMBERS = 12_000, 2**23  # Of one record, in one fit.
_MAX_REDRAWN_BYTES, _MAX_GRAM_NUMBERS = 2**13, 2**24
_MAX_NUMBERED = 8  # The agents of a whole team up to this size know their index.
_MAX_LISTED = 128  # A team whose observations are longer than this is valued by their mean alone.
# A pair goes from its first value to its second over the rounds. A whole team moves the game, so
# its steps must be short and its samples fresh. One agent's need only stay clear of the noise.
LONE_EPSILON, WHOLE_EPSILON = (0.7, 0.3), (0.4, 0.05)
WHOLE_STRIDE = 2.0, 0.3  # In logits.
LONE_MEMORY, WHOLE_MEMORY, VALUE_MEMORY = 0.8, 0.3, 0.5


class Samples(NamedTuple):
    """K distinct inputs, each with the agents who had it."""

    inputs: np.ndarray  # (K, w)
    allowed: np.ndarray  # (K, A)
    policy: Floats  # (K, A)
    probs: Floats  # (K, A): those that were played.
    agents: Floats  # (K, 1), weighted by their samples' precision.
    scores: Floats  # (K, A): the sum of advantage * (was the action played - its probability).


class RidgeResponder:
    """A `Responder` that fits residual logits by ridge regression on random features."""

    PAIRED: ClassVar[bool] = True
    TRANSFERS: ClassVar[bool] = False

    def __init__(
        self, play: PairedEpisodes, team: int, whole: bool, steps: int, rng: np.random.Generator
    ) -> None:
        self._play, self._team, self._whole = play, team, whole
        spec, own = play.spec, play.spec.teams[team]
        affordable = (_MAX_GRAM_NUMBERS / max(spec.roster.num_actions)) ** 0.5 / 2
        self._units, self._rng = int(min(np.clip(steps**0.5 / 2.5, 24, 512), affordable)), rng
        self._shared = spec.traits.shared_observations
        # Pairing is enough in a game of one step, and counts say little where agents' views differ.
        useful = (self._shared or spec.own_states) and play.mean_length > 1 and not whole
        drawn = not any(other.continuous for other in spec.teams)  # From `probs`, as it assumes.
        useful = useful and max(spec.roster.num_actions) <= MANY_ACTIONS
        useful = useful and drawn and spec.step_bytes <= _MAX_REDRAWN_BYTES
        self.control = ControlVariate(team, spec.own_states, self._units, rng) if useful else None
        numbered = own.rows if whole and own.size <= _MAX_NUMBERED else 0
        self.residual = ResidualLogits(own.masked, numbered, own.own_states * spec.sees_shares)
        self._value_features: Features | None = None
        self._level = 0.0  # The values' mean, which their fit leaves out.
        self.overlooked = 0.0  # What the samples' noise may hide from it, in one step.

    def rounds(self, steps: float) -> int:
        return ROUNDS

    def deviation(self) -> Deviation:
        return Deviation(self._team, self.residual, self._whole)

    def exploration(self, progress: float) -> Deviation:
        epsilon = _between(WHOLE_EPSILON if self._whole else LONE_EPSILON, progress)
        adjust = epsilon_greedy(self.residual, self._play.spec.teams[self._team], epsilon)
        return Deviation(self._team, adjust, self._whole, own_draws=True)

    def learn(self, explored: Record, original: Record | None, progress: float) -> None:
        advantages, team = self._fit_values(explored), self._team
        parts = []
        if original is not None:
            unchanged = self._advantages(original, self._summarised(original))[1]
            if self.control:
                self.control.learn(original, unchanged)
                drawn = self._summed(explored, self.control.of(explored, deviators=False))
                self.control.learn(explored, advantages)
                advantages = without(advantages, drawn)
            advantages = _without_twin(advantages, explored, unchanged, original)
            # Every teammate is a sample of the deviator, but of one who goes on as before.
            weight = np.clip(advantages.var() / (unchanged.var() or 1), 1e-3, 1) * (1 - progress)
            present = original.counts[team].sum(axis=2) > 0
            if self._play.unequal[team]:  # The advantages are in one agent's own rewards.
                present &= original.focal[team]
            parts.append(self._samples(original, present, unchanged, weight))
        parts.append(self._samples(explored, explored.deviated[team], advantages, 1.0))
        samples = Samples(*map(np.concatenate, zip(*parts)))
        if len(samples.inputs):
            self._improve(samples, advantages.var() + 1e-300, progress)

    def _improve(self, samples: Samples, variance: float, progress: float) -> None:
        residual, probs = self.residual, samples.probs
        if residual.features is None:
            residual.features = Features(samples.inputs, self._units, self._rng)
            shape = residual.features.width, probs.shape[1]
            self._fit = Fit(np.zeros(shape), np.zeros(0), np.zeros(0))
            memory = WHOLE_MEMORY if self._whole else LONE_MEMORY
            self._ridge, residual.weights = Ridge(shape, memory), self._fit.weights
        features, weights = residual.features(samples.inputs), samples.agents * probs
        self._ridge.add(features, weights)
        kept = 1 - (weights * probs).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
        for _ in range(REFITS):
            # Scores compare each action with the mean of what was played, and that mean differs
            # from sample to sample. The fit so far puts it back.
            level = (probs * (features @ self._fit.weights)).sum(axis=1, keepdims=True)
            self._fit = self._ridge.fit(
                samples.scores + weights * level, variance, kept.clip(0.05)[:, None]
            )
        gains, share = features @ self._fit.weights, samples.agents[:, 0] / samples.agents.sum()
        unit = np.sqrt(share @ (probs @ self._fit.noise**2))
        if self._whole:
            centred = gains - (probs * gains).sum(axis=1, keepdims=True)
            spread = np.sqrt(share @ (probs * centred**2).sum(axis=1))
            unit = max(unit, spread / _between(WHOLE_STRIDE, progress))
        residual.weights = residual.weights + self._fit.weights / unit
        possible = gains + self._fit.doubt * self._rng.standard_normal((16, *gains.shape))
        best = np.where(samples.allowed, possible, -np.inf).max(axis=2)
        earned = (possible * residual.probs_from(features, samples.policy, samples.allowed)).sum(
            axis=2
        )
        self.overlooked = max(float(share @ (best - earned).mean(axis=0)), 0.0)

    def _samples(
        self, record: Record, chosen: np.ndarray, advantages: Floats, weight: float
    ) -> Samples:
        team, (steps, indices) = self._team, np.nonzero(chosen)
        obs, policy = record.obs[team], record.policy[team][steps, indices]
        named = self.residual.inputs(obs[steps, indices, :0], indices, policy)
        keys = observation_keys(obs)[steps, indices] + observation_keys(named) ** 2
        _, first, where = np.unique(keys, return_index=True, return_inverse=True)
        counts, probs = record.counts[team][steps, indices], record.probs[team][steps, indices]
        agents = counts.sum(axis=1, keepdims=True)
        columns = np.hstack([agents, advantages[steps, None] * (counts - agents * probs)])
        sums: Floats = np.stack([np.bincount(where, weight * c) for c in columns.T], axis=1)
        kept = self._at_most(len(first), obs.shape[2])
        rows, seen = first[kept], obs[steps[first[kept]], indices[first[kept]]]
        inputs = self.residual.inputs(seen, indices[rows], policy[rows])
        allowed = self.residual.allowed(seen, policy[rows])
        return Samples(inputs, allowed, policy[rows], probs[rows], sums[kept, :1], sums[kept, 1:])

    def _at_most(self, rows: int, width: int) -> Ints:
        most = max(1, min(MAX_ROWS, MAX_ROW_NUMBERS // width))
        return np.arange(rows) if rows <= most else self._rng.choice(rows, most, replace=False)

    def _fit_values(self, record: Record) -> Floats:
        """Fit the team's value of each step, and give each step's advantage. Shape (N,)."""
        features = self._summarised(record)
        self._values.add(features, np.ones((len(features), 1)))
        for _ in range(REFITS):
            returns, advantages = self._advantages(record, features)
            fit = self._values.fit(returns[:, None] - self._level, advantages.var() + 1e-300)
            self._value_weights = fit.weights[:, 0]
        return self._advantages(record, features)[1]

    def _advantages(self, record: Record, features: Floats) -> tuple[Floats, Floats]:
        values = self._level + features @ self._value_weights
        returns = self._returns(
            record, record.paid(self._team, self._whole), np.roll(values, -1), LAMBDA
        )
        return returns, returns - values

    def _summed(self, record: Record, r_t: Floats, lambda_: float = LAMBDA) -> Floats:
        return self._returns(record, r_t, np.zeros(len(record)), lambda_)

    def _returns(self, record: Record, r_t: Floats, v_t: Floats, lambda_: float) -> Floats:
        """Values know the time, so an episode's end is the end, however it came."""
        discount_t = self._play.discount * ~(last := record.last)
        return lambda_returns(r_t[:, None], discount_t, v_t[:, None], last, lambda_)[:, 0]

    def _summarised(self, record: Record) -> Floats:
        parts = [record.time[:, None], record.state]
        for obs, counts in zip(record.obs, record.counts):
            parts += [obs.mean(axis=1), counts.any(axis=2).mean(axis=1, keepdims=True)]
            if not self._shared and 1 < obs.shape[1] <= _MAX_LISTED / obs.shape[2]:
                parts.append(obs.reshape(len(obs), -1))
        if not (self._whole or self._play.spec.teams[self._team].common_reward):
            rows = record.focal[self._team].argmax(axis=1)
            parts.append(record.obs[self._team][np.arange(len(record)), rows])
        summary = np.hstack(parts, dtype=np.float32)
        if self._value_features is None:
            self._value_features = Features(summary, self._units, self._rng)
            self._values = Ridge((self._value_features.width, 1), VALUE_MEMORY)
            self._value_weights = np.zeros(self._value_features.width)
            self._level = self._summed(record, record.paid(self._team, self._whole), 1.0).mean()
        return self._value_features(summary)


def _without_twin(advantages: Floats, record: Record, twins: Floats, original: Record) -> Floats:
    """Take out what the same step of the original episode shares with each step."""
    span = max(record.time.max(), original.time.max()) + 1
    wanted, known = (r.episode * span + r.time for r in (record, original))
    at = known.searchsorted(wanted).clip(max=len(known) - 1)
    control = np.where(known[at] == wanted, twins[at], 0)
    return advantages - control * (advantages @ control) / ((control @ control) or 1)


def _between(ends: tuple[float, float], progress: float) -> float:
    return ends[0] + progress * (ends[1] - ends[0])
