"""Running an MLP forward and back with no autograd, on NumPy views of its torch weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from rllib_delac.fast.layers import ELU, LINEAR, RELU, SILU, TANH, activate, through_activation
from rllib_delac.networks.inputs import Normaliser
from team_symmetric_envs.policies.inputs import normalise

ACTIVATIONS = {nn.Tanh: TANH, nn.ReLU: RELU, nn.SiLU: SILU, nn.ELU: ELU}
# Takes the loss's gradients by some outputs, and adds to the gradients of the weights behind them.
Back = Callable[[np.ndarray], object]


class _Dense(NamedTuple):
    weight: np.ndarray
    bias: np.ndarray
    weight_grads: np.ndarray
    bias_grads: np.ndarray
    activation: int = LINEAR


class Tape(NamedTuple):
    """One forward pass."""

    layers: list[_Dense]
    steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # Each layer's inputs, outputs, gates.

    def back(self, grads: np.ndarray, trains: bool = True) -> np.ndarray:
        """Add to the gradients, if it `trains`. Returns the gradients by the first layer's sums."""
        grads, later = np.ascontiguousarray(grads, np.float32), None
        for layer, (x, y, gates) in zip(self.layers[::-1], self.steps[::-1]):
            grads = grads if later is None else grads.dot(later.weight)
            by_bias = layer.bias_grads if trains else np.zeros_like(layer.bias)
            grads = through_activation(layer.activation, grads, y, gates, by_bias)
            if trains:
                np.add(layer.weight_grads, grads.T.dot(x), out=layer.weight_grads)
            later = layer
        return grads

    def back_to_inputs(self, grads: np.ndarray, trains: bool = True) -> np.ndarray:
        """`back`, returning the gradients by the inputs, as they were after any Normaliser."""
        return self.back(grads, trains).dot(self.layers[0].weight)


class Chain:
    """Linear layers and their activations, after at most one Normaliser."""

    def __init__(self, layers: Iterable[nn.Module], gradients: Mapping[Tensor, np.ndarray]) -> None:
        """A parameter that is not in `gradients`, such as a target network's, is never trained."""
        self._statistics: dict[str, np.ndarray] = {}
        self._layers: list[_Dense] = []
        for layer in layers:
            if isinstance(layer, Normaliser):
                self._statistics = layer.arrays()
            elif isinstance(layer, nn.Linear):
                weight, bias = layer.weight.detach().numpy(), layer.bias.detach().numpy()
                grads = (
                    gradients.get(layer.weight, weight[:0]),
                    gradients.get(layer.bias, bias[:0]),
                )
                self._layers.append(_Dense(weight, bias, *grads))
            else:
                self._layers[-1] = self._layers[-1]._replace(activation=ACTIVATIONS[type(layer)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.trace(x)[0]

    def trace(self, x: np.ndarray) -> tuple[np.ndarray, Tape]:
        """Shape (D, d) -> (D, outputs)."""
        x, steps = np.asarray(x, np.float32), []
        if self._statistics:
            x = normalise(x, self._statistics)
        for layer in self._layers:
            y = x.dot(layer.weight.T)
            gates = np.empty_like(y) if layer.activation == SILU else y
            activate(layer.activation, y, layer.bias, gates)
            if layer.activation == TANH:  # NumPy's is vectorised, and is what the samplers use.
                np.tanh(y, out=y)
            steps.append((x, y, gates))
            x = y
        return x, Tape(self._layers, steps)
