"""The compiled update: which Learners can take it, and their networks as Chains."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from torch import nn

from rllib_delac.fast.chains import Back, Chain
from rllib_delac.fast.layers import adam
from rllib_delac.fast.optimiser import FlatAdam
from rllib_delac.networks.custom import CustomActor, Values
from rllib_delac.networks.inputs import ImageEncoder
from rllib_delac.networks.modules import TeamModule

Layers = Sequence[nn.Module] | nn.Sequential


def obstacle(learner: Any) -> str | None:
    """Why this Learner must update by autograd, or None if it need not."""
    kinds = {type(part) for _, module in learner.module.items() for part in module.modules()}
    if torch.device(learner.device).type != "cpu":
        return "the Learner is on a GPU"
    # Ray wraps a remote Learner in a class of its own, so the config is asked.
    if not learner.config.learner_class.__module__.startswith("rllib_delac."):
        return "learner_class is your own"
    if any(issubclass(kind, CustomActor | Values) for kind in kinds):
        return "rl_module_spec names your own module"
    if any(module.gaussian for module in learner.team_modules):
        return "actions come from a Gaussian head"
    if learner.config.recurrent:
        return "the actors are recurrent"
    if ImageEncoder in kinds:
        return "images go through convolutions"
    if numba.config.DISABLE_JIT:
        return "NUMBA_DISABLE_JIT is set"
    try:
        nothing = np.zeros(1, np.float32)
        adam(nothing, nothing, nothing, nothing, 1.0, 0.9, 0.9, 0.0, 1.0)
    except Exception as error:  # A damaged cache or a broken LLVM can raise anything.
        return f"Numba failed with {type(error).__name__}"
    return None


class Compiled:
    """`compiled[layers]` is their Chain, whose backward passes feed these optimisers."""

    def __init__(self, optimisers: Iterable[FlatAdam]) -> None:
        self.gradients = {p: g for own in optimisers for p, g in own.share_gradients().items()}
        self._chains: dict[int, tuple[Layers, Chain]] = {}

    def __getitem__(self, layers: Layers) -> Chain:
        if id(layers) not in self._chains:  # Holding the layers keeps their id theirs.
            self._chains[id(layers)] = layers, Chain(layers, self.gradients)
        return self._chains[id(layers)][1]

    def scores(self, module: TeamModule, obs: np.ndarray) -> tuple[np.ndarray, Back]:
        """`module.scores`, and the way back from them."""
        outputs, tape = self[module.policy_layers].trace(obs)
        if not module.model_config["masked"]:
            return outputs, tape.back
        allowed = obs[:, -outputs.shape[1] :] != 0
        return module.masked_array(outputs, obs), lambda grads: tape.back(grads * allowed)

    def forget_gradients(self) -> None:
        for gradient in self.gradients.values():
            gradient[...] = 0
