"""Learning a response to fixed play, by soft policy iteration on played episodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rllib_delac.play.arena import MAX_SEATS, Arena, Deviation, Record
from rllib_delac.play.luck import Luck, without
from rllib_delac.play.regression import Features, Fit, Ridge
from rllib_delac.play.response import Tilt
from rllib_delac.sampling.keys import observation_keys
from rllib_delac.targets import lambda_returns
from team_symmetric_envs.games.counts import Floats, Ints

LAMBDA = 0.8
REFITS = 4
MAX_ROWS, MAX_ROW_NUMBERS = 12_000, 2**23  # Of one record, in one fit.
_MAX_REDRAWN_BYTES = 2**13
_MAX_LISTED = 128  # A team whose observations are longer than this is valued by their mean alone.
# A pair goes from its first value to its second over the rounds. A whole team moves the game, so
# its steps must be short and its samples fresh. One agent's need only stay clear of the noise.
LONE_STRAYING, WHOLE_STRAYING = (0.7, 0.3), (0.4, 0.05)
WHOLE_STRIDE = 2.0, 0.3  # In logits.
LONE_MEMORY, WHOLE_MEMORY, VALUE_MEMORY = 0.8, 0.3, 0.5


class Samples(NamedTuple):
    """K distinct inputs, each with the agents who had it."""

    inputs: np.ndarray  # (K, w)
    allowed: np.ndarray  # (K, A)
    policy: Floats  # (K, A)
    chances: Floats  # (K, A): those that were played.
    agents: Floats  # (K, 1), weighted by their samples' precision.
    scores: Floats  # (K, A): the sum of advantage * (was the action played - its chance).


class Responder:
    """For one agent of `team`, or for the `whole` of it. `tilt` is the response so far."""

    def __init__(
        self, arena: Arena, team: int, whole: bool, units: int, rng: np.random.Generator
    ) -> None:
        self._arena, self._team, self._whole = arena, team, whole
        self._units, self._rng = units, rng
        # Pairing is enough in a game of one step, and counts say little where agents' views differ.
        info = arena.info
        useful = (info.shared_sight or info.own_states) and arena.mean_length > 1 and not whole
        useful = useful and info.step_bytes <= _MAX_REDRAWN_BYTES
        self.luck = Luck(team, info.own_states, units, rng) if useful else None
        size, states = (
            info.roster.team_sizes[team],
            info.own_states[team] if arena.sees_shares else 0,
        )
        self.tilt = Tilt(info.masked[team], size if whole and size <= MAX_SEATS else 0, states)
        self._value_features: Features | None = None
        self._level = 0.0  # The values' mean, which their fit leaves out.
        self.overlooked = 0.0  # What the samples' noise may hide from it, in one step.

    def deviation(self) -> Deviation:
        return Deviation(self._team, self.tilt, self._whole)

    def exploration(self, progress: float) -> Deviation:
        straying = _between(WHOLE_STRAYING if self._whole else LONE_STRAYING, progress)

        def adjust(obs: np.ndarray, seats: Ints, policy: Floats) -> Floats:
            chances, allowed = self.tilt(obs, seats, policy), self.tilt.allowed(obs, policy)
            return chances + straying * (allowed / allowed.sum(axis=1, keepdims=True) - chances)

        return Deviation(self._team, adjust, self._whole, own_draws=True)

    def learn(self, explored: Record, original: Record | None, progress: float) -> None:
        """`original` has the same episodes as `explored`, as the policy itself played them."""
        advantages, team = self._fit_values(explored), self._team
        parts = []
        if original is not None:
            unchanged = self._advantages(original, self._summarised(original))[1]
            if self.luck:
                self.luck.learn(original, unchanged)
                drawn = self._summed(explored, self.luck.of(explored, deviators=False))
                self.luck.learn(explored, advantages)
                advantages = without(advantages, drawn)
            advantages = _without_twin(advantages, explored, unchanged, original)
            # Every teammate is a sample of the deviator, but of one who goes on as before.
            weight = np.clip(advantages.var() / (unchanged.var() or 1), 1e-3, 1) * (1 - progress)
            present = original.counts[team].sum(axis=2) > 0
            parts.append(self._samples(original, present, unchanged, weight))
        parts.append(self._samples(explored, explored.deviated[team], advantages, 1.0))
        samples = Samples(*map(np.concatenate, zip(*parts)))
        if len(samples.inputs):
            self._improve(samples, advantages.var() + 1e-300, progress)

    def _improve(self, samples: Samples, variance: float, progress: float) -> None:
        tilt, chances = self.tilt, samples.chances
        if tilt.features is None:
            tilt.features = Features(samples.inputs, self._units, self._rng)
            shape = tilt.features.width, chances.shape[1]
            self._fit = Fit(np.zeros(shape), np.zeros(0), np.zeros(0))
            memory = WHOLE_MEMORY if self._whole else LONE_MEMORY
            self._ridge, tilt.weights = Ridge(shape, memory), self._fit.weights
        features, weights = tilt.features(samples.inputs), samples.agents * chances
        self._ridge.add(features, weights)
        kept = 1 - (weights * chances).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
        for _ in range(REFITS):
            # Scores compare each action with the mean of what was played, and that mean differs
            # from sample to sample. The fit so far puts it back.
            level = (chances * (features @ self._fit.weights)).sum(axis=1, keepdims=True)
            self._fit = self._ridge.fit(
                samples.scores + weights * level, variance, kept.clip(0.05)[:, None]
            )
        gains, share = features @ self._fit.weights, samples.agents[:, 0] / samples.agents.sum()
        unit = np.sqrt(share @ (chances @ self._fit.noise**2))
        if self._whole:
            centred = gains - (chances * gains).sum(axis=1, keepdims=True)
            spread = np.sqrt(share @ (chances * centred**2).sum(axis=1))
            unit = max(unit, spread / _between(WHOLE_STRIDE, progress))
        tilt.weights = tilt.weights + self._fit.weights / unit
        possible = gains + self._fit.doubt * self._rng.standard_normal((16, *gains.shape))
        best = np.where(samples.allowed, possible, -np.inf).max(axis=2)
        earned = (possible * tilt.tilted(features, samples.policy, samples.allowed)).sum(axis=2)
        self.overlooked = max(float(share @ (best - earned).mean(axis=0)), 0.0)

    def _samples(
        self, record: Record, chosen: np.ndarray, advantages: Floats, weight: float
    ) -> Samples:
        team, (steps, seats) = self._team, np.nonzero(chosen)
        obs, policy = record.obs[team], record.policy[team][steps, seats]
        named = self.tilt.inputs(obs[steps, seats, :0], seats, policy)
        keys = observation_keys(obs)[steps, seats] + observation_keys(named) ** 2
        _, first, where = np.unique(keys, return_index=True, return_inverse=True)
        counts, chances = record.counts[team][steps, seats], record.chances[team][steps, seats]
        agents = counts.sum(axis=1, keepdims=True)
        columns = np.hstack([agents, advantages[steps, None] * (counts - agents * chances)])
        sums: Floats = np.stack([np.bincount(where, weight * c) for c in columns.T], axis=1)
        kept = self._at_most(len(first), obs.shape[2])
        rows, seen = first[kept], obs[steps[first[kept]], seats[first[kept]]]
        inputs = self.tilt.inputs(seen, seats[rows], policy[rows])
        allowed = self.tilt.allowed(seen, policy[rows])
        return Samples(inputs, allowed, policy[rows], chances[rows], sums[kept, :1], sums[kept, 1:])

    def _at_most(self, rows: int, width: int) -> Ints:
        most = max(1, min(MAX_ROWS, MAX_ROW_NUMBERS // width))
        return np.arange(rows) if rows <= most else self._rng.choice(rows, most, replace=False)

    def _fit_values(self, record: Record) -> Floats:
        """Fit the team's value of each moment, and give each step's advantage. Shape (N,)."""
        features = self._summarised(record)
        self._values.add(features, np.ones((len(features), 1)))
        for _ in range(REFITS):
            returns, advantages = self._advantages(record, features)
            fit = self._values.fit(returns[:, None] - self._level, advantages.var() + 1e-300)
            self._value_weights = fit.weights[:, 0]
        return self._advantages(record, features)[1]

    def _advantages(self, record: Record, features: Floats) -> tuple[Floats, Floats]:
        values = self._level + features @ self._value_weights
        returns = self._returns(record, record.rewards[:, self._team], np.roll(values, -1), LAMBDA)
        return returns, returns - values

    def _summed(self, record: Record, r_t: Floats, lambda_: float = LAMBDA) -> Floats:
        return self._returns(record, r_t, np.zeros(len(record)), lambda_)

    def _returns(self, record: Record, r_t: Floats, v_t: Floats, lambda_: float) -> Floats:
        """Values know the time, so an episode's end is the end, however it came."""
        last = np.append(np.diff(record.episode) != 0, True)
        discount_t = self._arena.discount * ~last
        return lambda_returns(r_t[:, None], discount_t, v_t[:, None], last, lambda_)[:, 0]

    def _summarised(self, record: Record) -> Floats:
        parts = [record.time[:, None], record.state]
        for obs, counts in zip(record.obs, record.counts):
            parts += [obs.mean(axis=1), counts.any(axis=2).mean(axis=1, keepdims=True)]
            if not self._arena.info.shared_sight and 1 < obs.shape[1] <= _MAX_LISTED / obs.shape[2]:
                parts.append(obs.reshape(len(obs), -1))
        summary = np.hstack(parts, dtype=np.float32)
        if self._value_features is None:
            self._value_features = Features(summary, self._units, self._rng)
            self._values = Ridge((self._value_features.width, 1), VALUE_MEMORY)
            self._value_weights = np.zeros(self._value_features.width)
            self._level = self._summed(record, record.rewards[:, self._team], 1.0).mean()
        return self._value_features(summary)


def _without_twin(advantages: Floats, record: Record, twins: Floats, original: Record) -> Floats:
    """Take out what the same step of the original episode shares with each step."""
    span = max(record.time.max(), original.time.max()) + 1
    wanted, known = (r.episode * span + r.time for r in (record, original))
    at = known.searchsorted(wanted).clip(max=len(known) - 1)
    luck = np.where(known[at] == wanted, twins[at], 0)
    return advantages - luck * (advantages @ luck) / ((luck @ luck) or 1)


def _between(ends: tuple[float, float], progress: float) -> float:
    return ends[0] + progress * (ends[1] - ends[0])
