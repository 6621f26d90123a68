"""A `DeepSets` network as functions of arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rllib_delac.critics.deep_sets.module import DeepSets


class TeamRows(NamedTuple):
    """The arguments of `TeamFeatures.pooled`."""

    obs: np.ndarray  # (K, d)
    which: np.ndarray  # (B, R)
    shares: np.ndarray  # (B, R, A)


class View:
    """Each method is the network's of that name, with no gradient."""

    def __init__(self, net: DeepSets, tensor: Callable[[np.ndarray], Tensor]) -> None:
        self._net, self._tensor = net, tensor

    @torch.no_grad()
    def each(self, team: int, obs: np.ndarray) -> np.ndarray:
        return self._net.teams[team].each(self._tensor(obs)).numpy(force=True)

    @torch.no_grad()
    def context(self, state: np.ndarray) -> np.ndarray:
        return self._net.context(self._tensor(state)).numpy(force=True)

    @torch.no_grad()
    def pool(self, rows: Sequence[TeamRows]) -> np.ndarray:
        return self._net.pool([list(map(self._tensor, team)) for team in rows]).numpy(force=True)

    @torch.no_grad()
    def outputs(self, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        return self._net.outputs(self._tensor(pooled), self._tensor(context)).numpy(force=True)

    def grads(self, team: int, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        """The gradients of one team's outputs by `pooled` (B, m F)."""
        means = self._tensor(pooled).requires_grad_()
        value = self._net.outputs(means, self._tensor(context))[:, team].sum()
        return torch.autograd.grad(value, means)[0].numpy(force=True)
