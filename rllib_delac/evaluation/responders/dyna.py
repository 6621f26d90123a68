"""Q-learning inside a learned model of one agent's observations (Dyna; Sutton, 1991).

Rewards that are rare or noisy teach a critic slowly. But every step shows how an action moves the
observation, and the model lets all actions be compared from one state, with the same noise.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from rllib_delac.evaluation.play.episodes import PairedEpisodes
from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.extra_inputs import REAL_VALUES, value_counts
from rllib_delac.evaluation.responders.networks import Advantages, Regressor, tensor
from rllib_delac.evaluation.responders.rare_rewards import RareRewardModel
from rllib_delac.evaluation.responders.world_model import DenseRewardModel
from team_symmetric_envs.envs.outside.observations import spans_of
from team_symmetric_envs.games.counts import Ints
from team_symmetric_envs.policies.networks import Network

HIDDEN = (128, 128, 128)
STATES, ACTIONS, UPDATES = 1024, 6, 8  # A sweep tries up to this many actions in each state.
RESTART, EPSILON = 0.2, 0.2  # Of imagined episodes, in each step.
ADVANTAGE_SCALE, ADVANTAGE_WEIGHT = 0.3, 3.0
MAX_WIDTH, MAX_ACTIONS, MAX_GAMMA = 128, 64, 0.98
# Sweeps and the model's updates for this many env steps. Past it, both grow as the square root.
USUAL_STEPS, SWEEPS, MODEL_UPDATES = 72_000, 2400, 10_000


class Dyna:
    """A `Method` for envs whose observations are a few real numbers."""

    memory: Network | None = None

    def __init__(
        self, play: PairedEpisodes, team: int, gamma: float, rng: np.random.Generator
    ) -> None:
        self._spec, self._own, self._rng = play.spec, play.spec.teams[team], rng
        self._gamma = min(gamma, MAX_GAMMA)
        self._horizon = min(play.mean_length, 1 / (1 - self._gamma))  # Values are per step.
        self.response: Advantages | None = None

    def suits(self, steps: AgentSteps) -> bool:
        """The model has no agents that come and go, and no masks that change."""
        own, going = self._own, ~steps.last[:-1]
        if own.width > MAX_WIDTH or own.num_actions > MAX_ACTIONS or not steps.chose.all():
            return False
        if going.mean() < 0.5 or np.diff(own.allowed(steps.obs), axis=0)[going].any():
            return False
        values = value_counts(steps.obs)
        return bool((values > REAL_VALUES).sum() > (values > 1).sum() / 4)

    def fit(self, steps: AgentSteps, before: int, fresh: int, rate: float) -> None:
        own, rng = self._own, self._rng
        if self.response is None:
            kind = RareRewardModel if RareRewardModel.suits(steps) else DenseRewardModel
            self._model = kind(steps, own, self._spec.traits, rng)
            spans, seed = spans_of(own.observation), int(rng.integers(2**31))
            self._q = Regressor(steps.obs, spans, 1 + own.num_actions, seed, HIDDEN)
        effort = (_effort(before + fresh) - _effort(before)) / len(self._spec.teams) ** 0.5
        self._model.fit(steps, 1 + int(effort * MODEL_UPDATES), rate)
        obs = steps.obs[rng.integers(len(steps), size=STATES)]
        for _ in range(1 + int(effort * SWEEPS)):
            starts = steps.obs[rng.integers(len(steps), size=STATES)]
            reached, goes_on = self._sweep(obs, rate)
            obs = np.where(rng.random((STATES, 1)) < goes_on * (1 - RESTART), reached, starts)
        temperature = self._model.TEMPERATURE / self._horizon / ADVANTAGE_SCALE
        self.response = self._q.response(own, temperature)

    def _sweep(self, obs: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Fit one Bellman backup. Gives where epsilon-greedy play leads, and if it goes on."""
        rng, allowed, rows = self._rng, self._own.allowed(obs), np.arange(len(obs))
        actions = self._some_of(allowed)
        after, reward, goes_on = self._model.step(obs, actions)
        outputs = self._q(after.reshape(actions.size, -1)).reshape(*actions.shape, -1)
        best = np.where(allowed[:, None], _q_values(outputs), -np.inf).max(axis=2)
        targets = reward / self._horizon + self._gamma * goes_on * best
        for part in rng.integers(len(obs), size=(UPDATES, self._q.minibatch)):
            self._q.descend(
                obs[part], partial(_q_error, actions[part], tensor(targets[part])), rate
            )
        played = np.where(rng.random(len(obs)) < EPSILON, 0, targets.argmax(axis=1))
        return after[rows, played], goes_on[rows, played, None]

    def _some_of(self, allowed: np.ndarray) -> Ints:
        """Allowed actions (N, k) in random order. A row with too few repeats its first."""
        count = min(ACTIONS, allowed.sum(axis=1).max())
        actions = np.argsort(self._rng.random(allowed.shape) - allowed, axis=1)[:, :count]
        return np.where(np.take_along_axis(allowed, actions, axis=1), actions, actions[:, :1])


def _effort(steps: int) -> float:
    return min(steps / USUAL_STEPS, (steps / USUAL_STEPS) ** 0.5)


def _q_values(outputs: np.ndarray) -> np.ndarray:
    return outputs[..., :1] + ADVANTAGE_SCALE * outputs[..., 1:]


def _q_error(actions: Ints, targets: Tensor, outputs: Tensor) -> Tensor:
    """Errors in the differences between actions count for more than the error that they share."""
    advantages = outputs[np.arange(len(actions))[:, None], 1 + actions]
    errors = outputs[:, :1] + ADVANTAGE_SCALE * advantages - targets
    return errors + (ADVANTAGE_WEIGHT - 1) * (errors - errors.mean(dim=1, keepdim=True))
