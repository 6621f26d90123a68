"""One row per agent and step, computed once per distinct input."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from rllib_delac.data.keys import distinct_rows


class Rows(NamedTuple):
    """Teammates often see the same thing and states repeat, so networks run on distinct rows."""

    distinct: np.ndarray  # (D, w)
    which: np.ndarray  # (N,): the one that each sample saw.

    @classmethod
    def of(cls, inputs: np.ndarray, agents: int = 1) -> Rows:
        """From inputs (B, k, w), where k is `agents` or 1, come B * agents samples."""
        distinct, which = distinct_rows(inputs.reshape(-1, inputs.shape[-1]))
        return cls(distinct, which.repeat(agents // inputs.shape[1]))

    def pick(self, samples: np.ndarray) -> Rows:
        return Rows(self.distinct, self.which[samples])

    def only(self, samples: np.ndarray) -> Rows:
        """`pick`, without the rows that none of them saw."""
        used, which = np.unique(self.which[samples], return_inverse=True)
        return Rows(self.distinct[used], which)

    def each(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function's output for each sample. Shape (N, ...)."""
        return function(self.distinct).take(self.which, axis=0)

    def apply(
        self, network: Callable[[Tensor], Tensor], tensor: Callable[[np.ndarray], Tensor]
    ) -> Tensor:
        """The same, for autograd."""
        return network(tensor(self.distinct)).index_select(0, tensor(self.which))
