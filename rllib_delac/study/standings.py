"""What cross-play says of each algorithm: its teams' returns against every algorithm's others."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from rllib_delac.study.statistics import Estimate, mean


def against_all(returns: np.ndarray) -> np.ndarray:
    """Shape (episodes, entrants, entrants, 2) -> (entrants, 2): each one's mean as either team."""
    return np.stack([returns[..., 0].mean(axis=(0, 2)), returns[..., 1].mean(axis=(0, 1))], axis=1)


def standings(meetings: ArrayLike) -> list[list[Estimate]]:
    """From `against_all` of each seed's meeting, by team and then by entrant.

    All entrants of a meeting face the same game and opponents, so its mean return is taken out.
    """
    returns = np.asarray(meetings, dtype=float)
    levelled = returns - returns.mean(axis=1, keepdims=True) + returns.mean(axis=(0, 1))
    return [[mean(seeds) for seeds in team] for team in levelled.T]
