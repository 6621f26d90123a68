"""A learned model of what one agent sees next and is paid, while all others follow the policy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.networks import Regressor, difference, tensor
from team_symmetric_envs.envs.outside.observations import Span
from team_symmetric_envs.envs.spec import TeamSpec, Traits
from team_symmetric_envs.games.counts import Ints

MOVES_SHARE = 0.3  # Of the updates that rewards get. More would fit the others' noise.
_LINEAR_STEPS, _RESIDUALS = 20_000, 4096


class WorldModel(ABC):
    """The change in the observation is a linear map, plus a network, plus a resampled residual.

    Rewards are in their own deviations. They are centred unless play can end an episode early.
    An *outcome* is the reward, and whether the episode ends.
    """

    TEMPERATURE: ClassVar[float]  # Of a response that it planned, in deviations of the reward.
    STRETCH: ClassVar[int] = 1  # See `_noise`.

    def __init__(
        self, steps: AgentSteps, team: TeamSpec, traits: Traits, rng: np.random.Generator
    ) -> None:
        self._actions, self._rng = np.eye(team.num_actions, dtype=np.float32), rng
        self._centred = traits.fixed_length or not traits.terminates_after
        self._ends = not (self._centred and traits.open_ended)
        inputs, seeds = self._inputs(steps.obs, steps.action), rng.integers(2**31, size=2).tolist()
        self._moves = Regressor(inputs, [Span(0, inputs.shape[1])], team.width, seeds[0])
        self._centre = self._unit = 0.0
        self._build(inputs, steps.obs, seeds[1])
        going = np.flatnonzero(~steps.last)[-_LINEAR_STEPS:]
        changes, known = steps.obs[going + 1] - steps.obs[going], _with_ones(inputs[going])
        self._linear = np.linalg.lstsq(known.astype(float), changes, rcond=1e-5)[0].astype(
            np.float32
        )
        # A number that the linear map gets right needs little of the network.
        self._scale = (changes - known @ self._linear).std(axis=0) + 0.1 * changes.std(axis=0)
        self._scale[self._scale < 1e-9] = 1

    @abstractmethod
    def _build(self, inputs: np.ndarray, obs: np.ndarray, seed: int) -> None:
        """Make the networks of outcomes."""

    @abstractmethod
    def _outcomes(self, inputs: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Of the steps that lead from `inputs` to the observations `after`. Shape (N, 2)."""

    @abstractmethod
    def fit(self, steps: AgentSteps, updates: int, rate: float) -> None:
        """Both outcomes and moves."""

    def step(self, obs: np.ndarray, actions: Ints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `obs` (N, d) and `actions` (N, k): what is seen next, the reward, and P(no end)."""
        inputs = self._inputs(obs.repeat(actions.shape[1], axis=0), actions.ravel())
        noise = self._scale * self._residuals[self._rng.integers(_RESIDUALS, size=len(obs))]
        after = (obs + noise)[:, None] + self._changes(inputs).reshape(*actions.shape, -1)
        after = after.clip(*self._range)
        outcomes = self._outcomes(inputs, after.reshape(actions.size, -1))
        rewards, ends = outcomes.T.reshape(2, *actions.shape)
        return after, rewards, 1 - self._ends * ends.clip(0, 1)

    def _examples(self, steps: AgentSteps) -> tuple[np.ndarray, np.ndarray]:
        """The steps' inputs and outcomes."""
        if not self._unit:
            self._centre = self._centred * float(steps.reward.mean())
            self._unit = float(steps.reward.std())
        rewards = (steps.reward - self._centre) / (self._unit or 1)
        outcomes = np.column_stack([rewards, steps.last & self._ends])
        return self._inputs(steps.obs, steps.action), outcomes

    def _fit_moves(self, steps: AgentSteps, inputs: np.ndarray, updates: int, rate: float) -> None:
        going, after = np.flatnonzero(~steps.last), np.roll(steps.obs, -1, axis=0)
        rest = (after - steps.obs - _with_ones(inputs) @ self._linear) / self._scale
        self._regress(self._moves, inputs[going], rest[going], 1 + int(MOVES_SHARE * updates), rate)
        self._residuals = self._noise(inputs, rest, steps.last)
        self._range = steps.obs.min(axis=0), steps.obs.max(axis=0)

    def _changes(self, inputs: np.ndarray) -> np.ndarray:
        return _with_ones(inputs) @ self._linear + self._scale * self._moves(inputs)

    def _noise(self, inputs: np.ndarray, rest: np.ndarray, last: np.ndarray) -> np.ndarray:
        """A sample of what the network left of `rest`.

        What is unseen, such as another's speed, makes errors persist. Drawn one by one they would
        cancel, and a near miss would look safe. So each draw is the sum of STRETCH errors in a row,
        divided by the root of their number. Independent errors keep their variance.
        """
        going = np.flatnonzero(~last)
        first = going[self._rng.integers(len(going), size=_RESIDUALS)]
        rows = (first[:, None] + np.arange(self.STRETCH)).clip(max=len(last) - 1)
        errors = rest[rows] - self._moves(inputs[rows.ravel()]).reshape(*rows.shape, -1)
        inside = np.logical_and.accumulate(~last[rows], axis=1)[..., None].astype(np.float32)
        return (errors * inside).sum(axis=1) / np.sqrt(inside.sum(axis=1))

    def _inputs(self, obs: np.ndarray, actions: Ints) -> np.ndarray:
        return np.hstack([obs, self._actions[actions]], dtype=np.float32)

    def _regress(
        self, net: Regressor, inputs: np.ndarray, targets: np.ndarray, updates: int, rate: float
    ) -> None:
        for part in self._rng.integers(len(inputs), size=(updates, net.minibatch)):
            net.descend(inputs[part], partial(difference, tensor(targets[part])), rate)


class DenseRewardModel(WorldModel):
    """One network learns outcomes from the observation and action."""

    TEMPERATURE = 0.075

    def _build(self, inputs: np.ndarray, obs: np.ndarray, seed: int) -> None:
        self._net = Regressor(inputs, [Span(0, inputs.shape[1])], 2, seed)

    def _outcomes(self, inputs: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self._net(inputs)

    def fit(self, steps: AgentSteps, updates: int, rate: float) -> None:
        inputs, outcomes = self._examples(steps)
        self._regress(self._net, inputs, outcomes, updates, rate)
        self._fit_moves(steps, inputs, updates, rate)


def _with_ones(inputs: np.ndarray) -> np.ndarray:
    return np.pad(inputs, ((0, 0), (0, 1)), constant_values=1)
