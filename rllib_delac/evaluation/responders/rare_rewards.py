"""A model of rewards that few steps pay, such as those for touching something."""

from __future__ import annotations

from functools import partial

import numpy as np
from torch import Tensor

from rllib_delac.evaluation.responders.extra_inputs import Nearness
from rllib_delac.evaluation.responders.networks import Regressor, tensor
from team_symmetric_envs.envs.outside.observations import Span

DECAY, LASSO = 0.1, 0.3


class RareRewards:
    """One network reads the reward off the next observation, where it often has no noise.

    Another learns the rest from the observation and action, and whether the episode ends.
    """

    def __init__(self, inputs: np.ndarray, obs: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        self._arrival, self._rest = (
            Regressor(x, [Span(0, x.shape[1])], n, int(rng.integers(2**31)), extra=Nearness.of(x))
            for x, n in ((obs, 1), (inputs, 2))
        )

    def __call__(self, inputs: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The reward, and whether the episode ends. Shape (N, 2)."""
        return self._rest(inputs) + self._arrival(after) * (1, 0)

    def fit(
        self,
        inputs: np.ndarray,
        after: np.ndarray,
        outcomes: np.ndarray,
        seen: np.ndarray,
        updates: int,
    ) -> None:
        """`after` was `seen` in these steps. In an episode's last, it is the model's guess."""
        self._regress(self._arrival, after[seen], outcomes[seen, :1], 1 + updates // 2)
        rest = outcomes - self._arrival(after) * (1, 0)
        self._regress(self._rest, inputs, rest, 1 + updates // 2)

    def _regress(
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
