"""One row per agent and step, computed once per distinct input."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from torch import Tensor

from rllib_delac.sampling.keys import distinct_rows


class Rows:
    """Inputs of shape (B, k, w) for a team of `agents`, where k is `agents` or 1.

    Teammates often see the same thing and states repeat, so networks run on distinct rows only.
    """

    def __init__(
        self, inputs: np.ndarray, agents: int, tensor: Callable[[np.ndarray], Tensor]
    ) -> None:
        distinct, index = distinct_rows(inputs.reshape(-1, inputs.shape[-1]))
        self._distinct = tensor(distinct)
        self._index = tensor(index.repeat(agents // inputs.shape[1]))

    def __getitem__(self, samples: Tensor) -> Rows:
        """Only these of the B * agents samples."""
        part = copy.copy(self)
        used, part._index = self._index[samples].unique(return_inverse=True)
        part._distinct = self._distinct.index_select(0, used)
        return part

    def apply(self, network: Callable[[Tensor], Tensor], samples: Tensor | None = None) -> Tensor:
        """The network's output for these samples, or for all. Shape (B * agents, ...)."""
        index = self._index if samples is None else self._index.index_select(0, samples)
        return network(self._distinct).index_select(0, index)
