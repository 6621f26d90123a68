"""Who won: the best of several algorithms' scores, and those that their intervals tie with it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from rllib_delac.study.statistics import Estimate

BEST, TIED = "best", "tied"


def marks(column: Sequence[Estimate | None]) -> list[str]:
    """BEST, TIED or "" for each estimate. Lower is better, and a lone one beats nothing."""
    known = [estimate for estimate in column if estimate]
    if len(known) < 2:
        return [""] * len(column)
    best = min(known)
    # Ties end at the first that is beaten, or an erratic one could tie from far down the table.
    beaten = min((own.value for own in known if own.low > best.high), default=np.inf)
    return [
        "" if not own or own.value >= beaten else BEST if own.value == best.value else TIED
        for own in column
    ]


def ranked(columns: Sequence[Sequence[Estimate | None]]) -> list[int]:
    """The rows, by their mean place over the columns. A missing score comes last in its own."""
    values = [[own.value if own else np.inf for own in column] for column in columns]
    return np.argsort(rankdata(values, axis=1).mean(axis=0), kind="stable").tolist()


def mostly_doubt(
    estimates: Sequence[float], gains: Sequence[float], untrained_gains: Sequence[float]
) -> bool:
    """Whether `regret_estimate` adds more to the typical gain than that gain or an untrained one.

    It then ranks policies by how little their returns vary.
    """
    doubts = np.subtract(estimates, np.maximum(gains, 0))
    return bool(np.median(doubts) > max([np.median(gains), *untrained_gains]))
