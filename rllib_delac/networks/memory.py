"""A team's LSTM, and the layer through which its actor and its critics read it.

They share the one LSTM, and both train it. So a critic knows all that the actors remember.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rllib_delac.data.histories import POINTER, Histories, as_numbers
from rllib_delac.networks.inputs import Inputs, input_layers
from team_symmetric_envs.envs.spec import MAX_LISTED_AGENTS
from team_symmetric_envs.games.counts import Ints


class TeamMemory(nn.Module):
    """It reads the first `width` numbers of each observation, which leaves out the mask."""

    def __init__(self, width: int, inputs: Inputs, size: int, span: int) -> None:
        super().__init__()
        self.width, (self.inputs, features) = width, input_layers(width, inputs)
        self.lstm = nn.LSTM(features, size)
        # Chrono initialisation (Tallec and Ollivier, 2018): cells hold for up to `span` steps.
        holding = torch.empty(size).uniform_(1, max(span, 2)).log()
        biases = self.lstm.get_parameter("bias_ih_l0").data.view(4, size)
        biases[0], biases[1] = -holding, holding

    def forward(self, obs: Tensor, start: Tensor | None = None) -> Tensor:
        """Shape (T, S, d), from the states (S, 2 H) -> (T, S, H)."""
        state = None if start is None else [x.contiguous() for x in start[None].chunk(2, dim=2)]
        return self.lstm(self.inputs(obs[..., : self.width]), state)[0]


class Unrolled:
    """An LSTM's outputs at the entries that networks ask for. They hold until its next update."""

    def __init__(
        self, memory: TeamMemory, histories: Histories, tensor: Callable[[np.ndarray], Tensor]
    ) -> None:
        self.memory, self.histories, self._tensor = memory, histories, tensor
        self.forget()

    def __deepcopy__(self, memo: object) -> Unrolled:
        """A copy of a network, such as a magnet, reads the same memory."""
        return self

    def forget(self) -> None:
        self._numbers = np.zeros(0, np.int64)

    def at(self, numbers: Ints) -> Tensor:
        """Shape (...) -> (..., H). An agent that is absent remembers zeros."""
        places = self._numbers.searchsorted(numbers)
        if not (places < len(self._numbers)).all() or (self._numbers[places] != numbers).any():
            self.unroll(numbers)
            places = self._numbers.searchsorted(numbers)
        return self._outputs.index_select(0, self._tensor(places.ravel())).unflatten(
            0, numbers.shape
        )

    @torch.enable_grad()
    def unroll(self, numbers: Ints) -> None:
        self._numbers, size = np.union1d(numbers, [0]), self.memory.lstm.hidden_size
        self._outputs = self._tensor(np.zeros((len(self._numbers), size), np.float32))
        if len(held := np.flatnonzero(self.histories.holds(self._numbers))):
            obs, start, where = self.histories.sequences(self._numbers[held], 2 * size)
            outputs = self.memory(self._tensor(obs), self._tensor(start)).flatten(0, 1)
            picked = outputs.index_select(0, self._tensor(where))
            self._outputs = self._outputs.index_copy(0, self._tensor(held), picked)


class Recall(nn.Module):
    """Replaces the pointers that begin an input by what those agents remember.

    `layers` take the rest of the input. Of a large team it gives the agents' mean memory.
    """

    sources: Mapping[str, Unrolled]  # By module id. The Learner fills it in.

    def __init__(self, width: int, inputs: Inputs) -> None:
        super().__init__()
        self._agents: Sequence[tuple[str, int]] = inputs.recalled
        self.layers, features = input_layers(width, inputs)
        self.skipped = POINTER * sum(count for _, count in self._agents)
        listed = sum(count if count <= MAX_LISTED_AGENTS else 1 for _, count in self._agents)
        self.width = features + inputs.memory_size * listed

    def forward(self, x: Tensor) -> Tensor:
        pointers = x[..., : self.skipped].unflatten(-1, (-1, POINTER)).numpy(force=True)
        numbers, parts = as_numbers(pointers), [self.layers(x[..., self.skipped :])]
        for module, count in self._agents:
            found, numbers = self.sources[module].at(numbers[..., :count]), numbers[..., count:]
            parts.append(found.flatten(-2) if count <= MAX_LISTED_AGENTS else found.mean(dim=-2))
        return torch.cat(parts, dim=-1)
