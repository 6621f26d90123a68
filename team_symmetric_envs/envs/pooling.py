"""Pooling the own payoffs of a scenario of either kind."""

from __future__ import annotations

import copy
from typing import Self


class Poolable:
    """Its rules read `_pooling`. Underscores keep clear of a subclass's own names."""

    _pooling = ""

    def _pooled(self, how: str) -> Self:
        """The same rules, with teammates all paid the "mean" or "sum" of their own payoffs."""
        pooled = copy.copy(self)
        vars(pooled).update(_pooling=how, _own_payoffs=False)
        return pooled
