"""One row per agent and step, computed once per distinct input."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from torch import Tensor


class Rows:
    """Inputs of shape (B, k, w) for a team of `agents`, where k is `agents` or 1.

    Teammates often see the same thing and states repeat, so networks run on distinct rows only.
    """

    def __init__(
        self, inputs: np.ndarray, agents: int, tensor: Callable[[np.ndarray], Tensor]
    ) -> None:
        flat = np.ascontiguousarray(inputs).reshape(-1, inputs.shape[-1])
        keys = flat.view(f"V{flat[0].nbytes}").ravel().tolist()
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        index = np.array(list(map(numbers.__getitem__, keys)))
        distinct = np.empty((len(numbers), flat.shape[1]), flat.dtype)
        distinct[index] = flat
        self._distinct = tensor(distinct)
        self._index = tensor(index.repeat(agents // inputs.shape[1]))

    def __getitem__(self, samples: Tensor) -> Rows:
        """Only these of the B * agents samples."""
        part = copy.copy(self)
        used, part._index = self._index[samples].unique(return_inverse=True)
        part._distinct = self._distinct.index_select(0, used)
        return part

    def apply(self, network: Callable[[Tensor], Tensor]) -> Tensor:
        """The network's output for every agent and step. Shape (B * agents, ...)."""
        return network(self._distinct).index_select(0, self._index)
