"""An `OutcomeNet` on the compiled path."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from rllib_delac.critics.factored.network import CONSTANT_GAIN, OutcomeNet, branches_of
from rllib_delac.fast.chains import Back, Chain
from rllib_delac.fast.compiled import Compiled

ROWS_AT_ONCE = 512  # More would leave the processor's cache, and cost a page fault every few rows.


class CompiledOutcomes:
    def __init__(self, net: OutcomeNet, compiled: Compiled) -> None:
        units = [nn.SiLU()] * (len(net.trunk.layers) - 1) + [nn.ReLU()]
        self._layers = [Chain(pair, compiled.gradients) for pair in zip(net.trunk.layers, units)]
        self._factors = Chain([net.trunk.factors], compiled.gradients)
        self._rewards = Chain([net.rewards], compiled.gradients)
        parameters = net.curved, net.straight, net.constant
        self._weights = [own.detach().numpy() for own in parameters]
        self._gradients = [compiled.gradients.get(own, np.empty(0)) for own in parameters]
        self._gains, self._shape = net.gains.numpy().T, net.shape

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`OutcomeNet.forward`, with no gradient."""
        chunks = (self.trace(chunk.numpy())[:2] for chunk in inputs.split(ROWS_AT_ONCE))
        rewards, outputs = map(np.concatenate, zip(*chunks))
        by_branch = torch.from_numpy(np.ascontiguousarray(outputs.transpose(1, 2, 0)))
        return torch.from_numpy(rewards.T), *branches_of(by_branch)

    def trace(
        self, inputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, np.ndarray], None]]:
        """Rewards (B, m), the outputs for moves (B, V, 1 + 2 K), and the way back from both."""
        features, trunk_back = self._trace_trunk(inputs)
        rewards, tape = self._rewards.trace(features)
        direct, (curved, straight, constant) = np.hstack([inputs, rewards]), self._weights
        varying = features.dot(curved.T) + direct.dot(straight.T)
        outputs = self._gains * varying + CONSTANT_GAIN * constant.T

        def back(by_rewards: np.ndarray, by_outputs: np.ndarray) -> None:
            by_outputs = by_outputs.reshape(outputs.shape)
            by_varying = self._gains * by_outputs
            self._gradients[0] += by_varying.T.dot(features)
            self._gradients[1] += by_varying.T.dot(direct)
            self._gradients[2] += CONSTANT_GAIN * by_outputs.sum(axis=0)[:, None]
            trunk_back(tape.back_to_inputs(by_rewards) + by_varying.dot(curved))

        return rewards, outputs.reshape(len(inputs), *self._shape), back

    def _trace_trunk(self, x: np.ndarray) -> tuple[np.ndarray, Back]:
        factors, factors_tape = self._factors.trace(x)
        width = factors.shape[1] // 2
        first, second = factors[:, :width], factors[:, width:]  # `hsplit` costs as much as a layer.
        products, tapes = first * second, []
        for layer in self._layers:
            units, tape = layer.trace(x)
            x = np.hstack([units, products])
            tapes.append(tape)

        def back(grads: np.ndarray) -> None:
            by_products = np.zeros_like(products)
            for tape in reversed(tapes):
                by_units = grads[:, :-width]
                by_products += grads[:, -width:]
                grads = tape.back(by_units) if tape is tapes[0] else tape.back_to_inputs(by_units)
            factors_tape.back(np.hstack([by_products * second, by_products * first]))

        return x, back
