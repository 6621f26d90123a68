"""A response to a policy: residual logits over that policy's own."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np
from scipy.special import softmax

from rllib_delac.evaluation.play.episodes import Adjust, Deviation, with_output
from rllib_delac.evaluation.responders.regression import MAX_INPUTS, Features
from rllib_delac.sampling.actors import PolicyFunction
from team_symmetric_envs.envs.outside.observations import allowed_by, find_mask, flatten
from team_symmetric_envs.envs.spec import MANY_ACTIONS, TeamSpec
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import ask, masked_answer, remembers, started

FLOOR = 1e-3  # Lets a response take up an action that the policy never plays.
_NOT_STARTED = (
    "This response gains by remembering, and takes each call for an episode's first step. Call "
    "`playing = response.start()` after each reset, and ask `playing`."
)


class ResidualLogits:
    """The `numbered` agents each know their index, so they can split their work.

    With `own_states`, an observation begins with one of that many, and each gets its own weights.
    """

    def __init__(self, masked: bool, numbered: int, own_states: int = 0) -> None:
        self._masked, self._numbered, self._own_states = masked, numbered, own_states
        self.features: Features | None = None
        self.weights = np.zeros((0, 0))  # (F, A)

    def inputs(self, obs: np.ndarray, indices: Ints, policy: Floats) -> np.ndarray:
        if (actions := policy.shape[1]) > MANY_ACTIONS:
            obs, policy = obs[:, : -actions if self._masked else None], policy[:, :0]
        parts = [obs, policy, indices[:, None] == np.arange(self._numbered)]
        own, rest = obs[:, : self._own_states], np.hstack([obs[:, self._own_states :], policy])
        if (own.shape[1] + 1) * rest.shape[1] <= MAX_INPUTS:
            parts += [state[:, None] * rest for state in own.T]
        return np.hstack(parts, dtype=np.float32)

    def allowed(self, obs: np.ndarray, policy: Floats) -> np.ndarray:
        return obs[:, -policy.shape[1] :] > 0 if self._masked else np.ones(policy.shape, dtype=bool)

    def __call__(self, obs: np.ndarray, indices: Ints, policy: Floats) -> Floats:
        if self.features is None:
            return policy
        features = self.features(self.inputs(obs, indices, policy))
        return self.probs_from(features, policy, self.allowed(obs, policy))

    def probs_from(self, features: Floats, policy: Floats, allowed: np.ndarray) -> Floats:
        logits = np.log(policy + FLOOR) + features @ self.weights
        return softmax(np.where(allowed, logits, -np.inf), axis=1)


def epsilon_greedy(adjust: Adjust | None, team: TeamSpec, epsilon: float) -> Adjust:
    """`adjust`, or else the policy, with this chance of a uniform action instead."""

    def explore(obs: np.ndarray, indices: Ints, policy: Floats) -> Floats:
        probs, allowed = adjust(obs, indices, policy) if adjust else policy, team.allowed(obs)
        return probs + epsilon * (allowed / allowed.sum(axis=1, keepdims=True) - probs)

    return explore


class Response:
    """A policy. The team's agents, or only its first few `agents`, respond. The rest do not."""

    reads_infos, recurrent = True, False
    _memory: Network | None = None
    _held: dict[Any, np.ndarray] | None = None  # After `start`, each agent's memory.

    def __init__(
        self,
        policy: PolicyFunction,
        deviation: Deviation,
        team: TeamSpec,
        agents: int | None = None,
    ) -> None:
        self._policy, self._adjust, self._team = policy, deviation.adjust, team
        self._memory, self.recurrent = deviation.memory, bool(deviation.memory) or remembers(policy)
        self._indices = {agent: index for index, agent in enumerate(team.agents[:agents])}

    def start(self) -> Response:
        """A player for one episode, as a trained policy's `start` gives."""
        player = copy.copy(self)
        player._policy, player._held = started(self._policy), {}
        return player

    def __call__(self, observation: Any, agent: Any, info: Any = None) -> Any:
        """The agent's action probabilities. `info` matters only if it holds the action mask."""
        team = self._team
        answer = (ask if team.axes else masked_answer)(self._policy, observation, agent, info)
        if self._adjust is None or agent not in self._indices:
            return answer
        seen = flatten(team.observation, [observation])
        if team.masked:
            seen = np.hstack(
                [seen, allowed_by(find_mask(observation, info), team.num_actions)[None]]
            )
        rows = self._indices[agent] * team.rows_each + np.arange(team.rows_each)
        seen = team.as_rows(seen)
        seen = with_output(self._remember(agent, seen), seen)
        if not team.axes:
            return self._adjust(seen, rows, answer[None])[0]
        probs = team.axes.probs_of(answer, f"The policy's answer for {agent}")
        return team.axes.by_axis(self._adjust(seen, rows, probs))

    def _remember(self, agent: Any, seen: np.ndarray) -> np.ndarray | None:
        if self._memory is None:
            return None
        if self._held is None:  # A program from before responses had memories must still run.
            warnings.warn(_NOT_STARTED, stacklevel=3)
            return self._memory.remember(seen)
        self._held[agent] = self._memory.remember(seen, self._held.get(agent))
        return self._held[agent]
