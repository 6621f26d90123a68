"""Values that fall as a run's schedule goes on."""

from __future__ import annotations


def geometric(ends: tuple[float, float], progress: float) -> float:
    """The first of `ends` at a progress of 0, and the second at 1."""
    return ends[0] * (ends[1] / ends[0]) ** progress
