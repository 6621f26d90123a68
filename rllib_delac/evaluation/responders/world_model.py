"""A learned model of what one agent sees next and is paid, while all others follow the policy."""

from __future__ import annotations

from functools import partial

import numpy as np

from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.networks import Regressor, difference, tensor
from rllib_delac.evaluation.responders.rare_rewards import RareRewards
from team_symmetric_envs.envs.outside.observations import Span
from team_symmetric_envs.envs.spec import TeamSpec, Traits
from team_symmetric_envs.games.counts import Ints

MOVES_SHARE = 0.3  # Of the updates that rewards get. More would fit the others' noise.
RARE = 0.2  # Rewards are rare if at most this share of steps pay other than the usual.
STRETCH = 8  # See `_noise`.
_LINEAR_STEPS, _RESIDUALS = 20_000, 4096


class WorldModel:
    """The change in the observation is a linear map, plus a network, plus a resampled residual.

    Rewards are in their own deviations. They are centred unless play can end an episode early.
    """

    def __init__(
        self, steps: AgentSteps, team: TeamSpec, traits: Traits, rng: np.random.Generator
    ) -> None:
        self._actions, self._rng = np.eye(team.num_actions, dtype=np.float32), rng
        self._centred = traits.fixed_length or not traits.terminates_after
        self._ends = not (self._centred and traits.open_ended)
        inputs, seeds = self._inputs(steps.obs, steps.action), rng.integers(2**31, size=2).tolist()
        spans = [Span(0, inputs.shape[1])]
        self._moves = Regressor(inputs, spans, team.width, seeds[0])
        self._centre = self._unit = 0.0
        self.rare = bool(np.mean(steps.reward != np.median(steps.reward)) <= RARE)
        self._outcomes: RareRewards | Regressor = (
            RareRewards(inputs, steps.obs, rng)
            if self.rare
            else Regressor(inputs, spans, 2, seeds[1])
        )
        going = np.flatnonzero(~steps.last)[-_LINEAR_STEPS:]
        changes, known = steps.obs[going + 1] - steps.obs[going], _with_ones(inputs[going])
        self._linear = np.linalg.lstsq(known.astype(float), changes, rcond=1e-5)[0].astype(
            np.float32
        )
        # A number that the linear map gets right needs little of the network.
        self._scale = (changes - known @ self._linear).std(axis=0) + 0.1 * changes.std(axis=0)
        self._scale[self._scale < 1e-9] = 1

    def fit(self, steps: AgentSteps, updates: int, rate: float) -> None:
        if not self._unit:
            self._centre = self._centred * float(steps.reward.mean())
            self._unit = float(steps.reward.std())
        inputs, going = self._inputs(steps.obs, steps.action), np.flatnonzero(~steps.last)
        rewards = (steps.reward - self._centre) / (self._unit or 1)
        outcomes = np.column_stack([rewards, steps.last & self._ends])
        if isinstance(self._outcomes, Regressor):
            self._regress(self._outcomes, inputs, outcomes, updates, rate)
        after = np.roll(steps.obs, -1, axis=0)
        rest = (after - steps.obs - _with_ones(inputs) @ self._linear) / self._scale
        self._regress(self._moves, inputs[going], rest[going], 1 + int(MOVES_SHARE * updates), rate)
        self._residuals = self._noise(inputs, rest, steps.last)
        self._range = steps.obs.min(axis=0), steps.obs.max(axis=0)
        if isinstance(self._outcomes, RareRewards):
            after[steps.last] = steps.obs[steps.last] + self._changes(inputs[steps.last])
            self._outcomes.fit(inputs, after, outcomes, going, updates)

    def step(self, obs: np.ndarray, actions: Ints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For `obs` (N, d) and `actions` (N, k): what is seen next, the reward, and P(no end)."""
        inputs = self._inputs(obs.repeat(actions.shape[1], axis=0), actions.ravel())
        noise = self._scale * self._residuals[self._rng.integers(_RESIDUALS, size=len(obs))]
        after = (obs + noise)[:, None] + self._changes(inputs).reshape(*actions.shape, -1)
        after = after.clip(*self._range)
        if isinstance(self._outcomes, RareRewards):
            outcomes = self._outcomes(inputs, after.reshape(actions.size, -1))
        else:
            outcomes = self._outcomes(inputs)
        rewards, ends = outcomes.T.reshape(2, *actions.shape)
        return after, rewards, 1 - self._ends * ends.clip(0, 1)

    def _changes(self, inputs: np.ndarray) -> np.ndarray:
        return _with_ones(inputs) @ self._linear + self._scale * self._moves(inputs)

    def _noise(self, inputs: np.ndarray, rest: np.ndarray, last: np.ndarray) -> np.ndarray:
        """A sample of what the network left of `rest`.

        What is unseen, such as another's speed, makes errors persist. Drawn one by one they would
        cancel, and a near miss would look safe. So with rare rewards, each is a stretch of errors,
        summed and divided by the root of its length. Independent errors keep their variance.
        """
        going = np.flatnonzero(~last)
        first = going[self._rng.integers(len(going), size=_RESIDUALS)]
        rows = (first[:, None] + np.arange(STRETCH if self.rare else 1)).clip(max=len(last) - 1)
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


def _with_ones(inputs: np.ndarray) -> np.ndarray:
    return np.pad(inputs, ((0, 0), (0, 1)), constant_values=1)
