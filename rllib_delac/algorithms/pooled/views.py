"""A `PooledNetwork` as functions of arrays: by torch, or on the compiled path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rllib_delac.algorithms.base.chains import Back
from rllib_delac.algorithms.base.compiling import Compiled
from rllib_delac.algorithms.pooled.critic import FEATURES, PooledNetwork
from rllib_delac.kernels.pooling import pool_codes, unpool_slopes


class TeamRows(NamedTuple):
    """The arguments of `TeamFeatures.pooled`."""

    obs: np.ndarray  # (K, d)
    which: np.ndarray  # (B, R)
    shares: np.ndarray  # (B, R, A)


class PlainView:
    """Each method is the network's of that name, with no gradient."""

    def __init__(self, net: PooledNetwork, tensor: Callable[[np.ndarray], Tensor]) -> None:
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

    def slopes(self, team: int, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        """The slopes of one team's outputs by `pooled` (B, m F)."""
        means = self._tensor(pooled).requires_grad_()
        value = self._net.outputs(means, self._tensor(context))[:, team].sum()
        return torch.autograd.grad(value, means)[0].numpy(force=True)


class CompiledView:
    """`PlainView`, and the passes that train the network."""

    def __init__(self, net: PooledNetwork, compiled: Compiled) -> None:
        self._encoders = [compiled[team.encoder] for team in net.teams]
        self._matrices = [team.matrices.detach().numpy() for team in net.teams]
        self._gradients = [compiled.gradients.get(team.matrices) for team in net.teams]
        self._state, self._head = compiled[net.state], compiled[net.head]
        self._centre, self._spread = net.centre.numpy(), net.spread.numpy()

    def each(self, team: int, obs: np.ndarray) -> np.ndarray:
        matrices = self._by_action(team).swapaxes(0, 1)
        products = self._encoders[team](obs).dot(matrices[:-1].reshape(len(matrices) - 1, -1))
        return products.reshape(len(obs), -1, FEATURES) + matrices[-1]

    def context(self, state: np.ndarray) -> np.ndarray:
        return self._state(state)

    def pool(self, rows: Sequence[TeamRows]) -> np.ndarray:
        return self.trace_pool(rows)[0]

    def outputs(self, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        return self._head(self._joined(pooled, context)).reshape(*pooled.shape[:-1], -1)

    def slopes(self, team: int, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        outputs, tape = self._head.trace(self._joined(pooled, context))
        chosen = np.zeros_like(outputs)
        chosen[:, team] = 1
        return tape.back_to_inputs(chosen, trains=False)[:, : pooled.shape[1]] / self._spread

    def trace_pool(self, rows: Sequence[TeamRows]) -> tuple[np.ndarray, Back]:
        means, backs = zip(*(self._trace_team(team, *own) for team, own in enumerate(rows)))
        return np.hstack(means), lambda slopes: [
            back(own) for back, own in zip(backs, np.hsplit(slopes, len(backs)))
        ]

    def trace_outputs(
        self, pooled: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The way back from the outputs returns the slopes by `pooled`."""
        context, state_tape = self._state.trace(state)
        outputs, tape = self._head.trace(self._joined(pooled, context))

        def back(slopes: np.ndarray) -> np.ndarray:
            by_pooled, by_context = np.hsplit(tape.back_to_inputs(slopes), [pooled.shape[1]])
            state_tape.back(by_context)
            return by_pooled / self._spread

        return outputs, back

    def _trace_team(
        self, team: int, obs: np.ndarray, which: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, Back]:
        codes, tape = self._encoders[team].trace(obs)
        sums, matrix = pool_codes(codes, which, shares), self._by_action(team).reshape(-1, FEATURES)
        flat = sums.reshape(len(sums), -1)

        def back(slopes: np.ndarray) -> None:
            gradient = self._gradients[team]
            assert gradient is not None
            by_action = flat.T.dot(slopes).reshape(gradient[1:].shape)
            gradient[1:] += by_action
            gradient[0] += by_action.sum(axis=0)
            by_sums = slopes.dot(matrix.T).reshape(sums.shape)
            tape.back(unpool_slopes(by_sums, which, shares, len(codes)))

        return flat.dot(matrix), back

    def _by_action(self, team: int) -> np.ndarray:
        return self._matrices[team][1:] + self._matrices[team][0]

    def _joined(self, pooled: np.ndarray, context: np.ndarray) -> np.ndarray:
        """The head's inputs, with all leading axes made one."""
        x = (pooled - self._centre) / self._spread
        if context.shape[-1]:
            shape = *x.shape[:-1], context.shape[-1]
            x = np.concatenate([x, np.broadcast_to(context, shape)], axis=-1)
        return x.reshape(-1, x.shape[-1])


View = PlainView | CompiledView
