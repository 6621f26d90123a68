"""Starting a module from a trained policy's weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import nn

from rllib_delac.errors import SetupError
from rllib_delac.networks.inputs import Normaliser
from team_symmetric_envs.policies.networks import Network

_ROWS_BEHIND_STATISTICS = 10_000  # A policy file has no count, so new rows weigh against this one.


def copy_weights(given: Network, own: Network, layers: Iterable[nn.Module]) -> None:
    """`own` is a view of the weights of these `layers`."""
    if _shape(given) != _shape(own):
        raise SetupError(
            f"initial_policy clashes with this run's actor. It has {_shape(given)}, and the actor "
            f"has {_shape(own)}. Use the algorithm's kind, hidden_layers, activation and "
            "recurrent of the policy's own run."
        )
    for source, target in ((given, own), (given.memory, own.memory)):
        for name, array in target.arrays.items() if source and target else ():
            np.copyto(array, source.arrays[name])  # type: ignore[union-attr]
    for layer in layers:
        if isinstance(layer, Normaliser):
            layer.variance.copy_(layer.gain**-2 * (layer.gain != 1))
            layer.count.fill_(_ROWS_BEHIND_STATISTICS)


def _shape(network: Network) -> dict[str, Any]:
    weights = [array.shape for name, array in network.arrays.items() if "weight" in name]
    memory = {"memory": _shape(network.memory)} if network.memory else {}
    return {"head": network.head, "layers": list(network.layers), "weights": weights} | memory
