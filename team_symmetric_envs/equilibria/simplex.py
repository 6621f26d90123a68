"""Steps on the simplex of strategies. Steps in logits would saturate, and never come back."""

from __future__ import annotations

import numpy as np

from team_symmetric_envs.games.counts import Floats


def project(points: Floats, allowed: np.ndarray | np.bool_) -> Floats:
    """The nearest strategy to each point that plays only `allowed` actions. Shapes (..., A)."""
    points = np.where(allowed, points, -np.inf)
    excess = np.sort(points, axis=-1)[..., ::-1].cumsum(axis=-1) - 1
    level = (excess / np.arange(1, points.shape[-1] + 1, dtype=points.dtype)).max(
        axis=-1, keepdims=True
    )
    return np.maximum(points - level, 0)
