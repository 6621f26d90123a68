"""A response to a policy: that policy's chances, tilted toward the actions that earn more."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import softmax

from rllib_delac.play.regression import MAX_INPUTS, Features
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.players import PolicyFunction
from team_symmetric_envs.envs.outside.observations import allowed_by, find_mask, flatten
from team_symmetric_envs.games.counts import Floats, Ints

FLOOR = 1e-3  # Lets a response take up an action that the policy never plays.


class Tilt:
    """With `seats`, that many agents each know who they are, so they can split their work.

    With `own_states`, an observation begins with one of that many, and each gets its own slopes.
    """

    def __init__(self, masked: bool, seats: int, own_states: int = 0) -> None:
        self._masked, self._seats, self._own_states = masked, seats, own_states
        self.features: Features | None = None
        self.weights = np.zeros((0, 0))  # (F, A)

    def inputs(self, obs: np.ndarray, seats: Ints, policy: Floats) -> np.ndarray:
        parts = [obs, policy, seats[:, None] == np.arange(self._seats)]
        own, rest = obs[:, : self._own_states], np.hstack([obs[:, self._own_states :], policy])
        if (own.shape[1] + 1) * rest.shape[1] <= MAX_INPUTS:
            parts += [state[:, None] * rest for state in own.T]
        return np.hstack(parts, dtype=np.float32)

    def allowed(self, obs: np.ndarray, policy: Floats) -> np.ndarray:
        return obs[:, -policy.shape[1] :] > 0 if self._masked else np.ones(policy.shape, dtype=bool)

    def __call__(self, obs: np.ndarray, seats: Ints, policy: Floats) -> Floats:
        """From observations (N, d), seats (N,) and the policy's chances, to its own (N, A)."""
        if self.features is None:
            return policy
        features = self.features(self.inputs(obs, seats, policy))
        return self.tilted(features, policy, self.allowed(obs, policy))

    def tilted(self, features: Floats, policy: Floats, allowed: np.ndarray) -> Floats:
        logits = np.log(policy + FLOOR) + features @ self.weights
        return softmax(np.where(allowed, logits, -np.inf), axis=1)


class Response:
    """A policy. The team's agents, or its first few `seats`, respond. The rest do not."""

    def __init__(
        self, policy: PolicyFunction, tilt: Tilt, info: EnvInfo, team: int, seats: int | None = None
    ) -> None:
        self._policy, self._tilt = policy, tilt
        self._seats = {agent: seat for seat, agent in enumerate(info.agents[team][:seats])}
        self._recipe, self._masked = info.recipes[team], info.masked[team]

    def __call__(self, observation: Any, agent: Any, info: Any = None) -> Floats:
        """The agent's action probabilities. `info` matters only if it holds the action mask."""
        chances = np.asarray(self._policy(observation, agent), dtype=float)
        if agent not in self._seats:
            return chances
        seen = flatten(self._recipe, [observation])
        if self._masked:
            allowed = allowed_by(find_mask(observation, info), len(chances))
            seen, chances = np.hstack([seen, allowed[None]]), chances * allowed
            chances = chances / (chances.sum() or 1)
        return self._tilt(seen, np.array([self._seats[agent]]), chances[None])[0]
