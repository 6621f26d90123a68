"""A world model for rewards that few steps pay, such as those for touching something."""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from rllib_delac.evaluation.responders.agent_steps import AgentSteps
from rllib_delac.evaluation.responders.extra_inputs import Nearness
from rllib_delac.evaluation.responders.networks import Regressor, tensor
from rllib_delac.evaluation.responders.world_model import WorldModel
from team_symmetric_envs.envs.outside.observations import Span

RARE = 0.2  # Rewards are rare if at most this share of steps pay other than the usual.
DECAY, LASSO = 0.1, 0.3


class RareRewardModel(WorldModel):
    """One network reads the reward off the next observation, where it often has no noise.

    Another learns the rest from the observation and action, and whether the episode ends.
    """

    TEMPERATURE = 0.02  # Rare rewards have a large deviation, beside what an action changes.
    STRETCH = 8

    @staticmethod
    def suits(steps: AgentSteps) -> bool:
        return bool(np.mean(steps.reward != np.median(steps.reward)) <= RARE)

    def _build(self, inputs: np.ndarray, obs: np.ndarray, seed: int) -> None:
        rng = self._rng
        self._arrival, self._rest = (
            Regressor(x, [Span(0, x.shape[1])], n, int(rng.integers(2**31)), extra=Nearness.of(x))
            for x, n in ((obs, 1), (inputs, 2))
        )

    def _outcomes(self, inputs: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self._rest(inputs) + self._arrival(after) * (1, 0)

    def fit(self, steps: AgentSteps, updates: int, rate: float) -> None:
        """What follows an episode's last step is not seen, so the model guesses it."""
        (inputs, outcomes), last = self._examples(steps), steps.last
        self._fit_moves(steps, inputs, updates, rate)
        after = np.roll(steps.obs, -1, axis=0)
        after[last] = steps.obs[last] + self._changes(inputs[last])
        self._regress_sparsely(self._arrival, after[~last], outcomes[~last, :1], 1 + updates // 2)
        rest = outcomes - self._arrival(after) * (1, 0)
        self._regress_sparsely(self._rest, inputs, rest, 1 + updates // 2)

    def _regress_sparsely(
        self, net: Regressor, inputs: np.ndarray, targets: np.ndarray, updates: int
    ) -> None:
        """A network would learn the first few rewards by heart, and then little from later ones.

        So it shrinks, and its rate never falls. Steps that pay are drawn more, and weigh less.
        """
        odds = np.abs(targets[:, :1]) / (np.abs(targets[:, 0]).mean() or 1) + 1
        probs = odds[:, 0] / odds.sum()
        for part in self._rng.choice(len(inputs), (updates, net.minibatch), p=probs):
            weights = tensor(np.sqrt(odds.mean() / odds[part]))
            net.descend(inputs[part], partial(_weighted, weights, tensor(targets[part])), 1)
            net.shrink(DECAY, LASSO)


def _weighted(weights: Tensor, targets: Tensor, outputs: Tensor) -> Tensor:
    return weights * (outputs - targets)
