"""Rewards in units that suit a network, where the env's own are far from those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import Transitions
from team_symmetric_envs.envs.spec import EnvSpec

USUAL_SIZES = 2.0**-7, 2.0**10  # Rewards of these sizes keep their unit.
LARGE_OFFSET = 4  # A smaller one, over the rewards' reach from it, stays in.


class RewardUnits(Stateful):
    """Each team's `(reward - offset) / unit`. Both come from the first rewards, and then stay.

    The offset is taken out by potential-based shaping (Ng et al., 1999), so the best play is the
    same. An agent that terminates early is charged for the offsets that it would still have got.
    """

    SAVED = ("offsets", "units")

    def __init__(self, spec: EnvSpec, gammas: Sequence[float]) -> None:
        self._gammas, traits = gammas, spec.traits
        self._length = traits.terminates_after or (1 if spec.one_step else math.inf)
        # Where episodes differ in length, an offset is a reason to go on or to stop. A scenario's
        # first steps say too little of its later ones.
        varies = traits.terminates_after and not traits.fixed_length
        self._may_shift = not (varies or spec.levels or spec.own_states)
        self.offsets = np.full(len(gammas), np.nan)
        self.units = np.full(len(gammas), np.nan)

    def keep_as_paid(self) -> None:
        self.offsets[:], self.units[:] = 0, 1

    def __call__(self, batch: Transitions) -> Transitions:
        if any(map(math.isnan, self.units)):
            self._choose(batch)
        units = self._units_so_far()
        if not any(self.offsets) and set(units) == {1}:
            return replace(batch, times=[]) if batch.times else batch
        own, shared = [], []
        for team, (offset, unit) in enumerate(zip(self.offsets, units)):
            ahead = offset * self._steps_ahead(batch, team) if offset else np.zeros(len(batch))
            own.append((batch.rewards[team] - offset - ahead[:, None] * batch.ended[team]) / unit)
            paid = batch.team_rewards[:, team] - offset - ahead * batch.team_ended(team)
            shared.append(paid / unit)
        if batch.relative_rewards:
            batch = replace(
                batch, relative_rewards=list(map(np.divide, batch.relative_rewards, units))
            )
        return replace(batch, rewards=own, team_rewards=np.stack(shared, axis=1), times=[])

    def as_paid(self, team_rewards: np.ndarray) -> np.ndarray:
        """In the env's own units again, on steps that end no episode. Shape (B, m)."""
        return team_rewards * self._units_so_far() + self.offsets

    def _units_so_far(self) -> list[np.float64]:
        return [np.float64(1) if math.isnan(unit) else unit for unit in self.units]

    def _choose(self, batch: Transitions) -> None:
        for team, paid in enumerate(batch.team_rewards.T):
            if np.isnan(self.offsets[team]):
                middle, endless = np.median(paid), self._length == math.inf
                large = abs(middle) > LARGE_OFFSET * np.abs(paid - middle).max()
                ends = batch.ended[team].any() or self._gammas[team] == 1
                whole = batch.present(team).all() and not (endless and ends)
                self.offsets[team] = middle if large and whole and self._may_shift else 0
            # While all rewards are zero, any unit will do.
            if np.isnan(self.units[team]) and (size := np.abs(paid - self.offsets[team]).max()):
                self.units[team] = 1 if USUAL_SIZES[0] <= size <= USUAL_SIZES[1] else size

    def _steps_ahead(self, batch: Transitions, team: int) -> np.ndarray:
        """The discounted number of steps that follow each one in a whole episode. Shape (B,)."""
        gamma, left = self._gammas[team], self._length - (batch.times[0] if batch.times else 1)
        steps = left if gamma == 1 else gamma * (1 - gamma ** np.maximum(left, -100)) / (1 - gamma)
        return np.broadcast_to(steps if gamma else 0.0, len(batch))
