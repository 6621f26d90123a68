"""The outcome of a study's searches."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from rllib_delac.study.columns import RETURN, SEARCH, deciding_metric
from rllib_delac.study.plan import search_name


def best_candidates(records: Iterable[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Per search, the candidate of least mean cost. One with a failed trial comes last."""
    costs: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for record in records:
        if record["phase"] == SEARCH:
            costs[search_name(record)][json.dumps(record["candidate"])] += _cost(record)
    return {name: json.loads(min(own, key=own.__getitem__)) for name, own in costs.items()}


def _cost(record: Mapping[str, Any]) -> float:
    metric = deciding_metric([key.removeprefix(RETURN) for key in record if key.startswith(RETURN)])
    if (score := record.get(metric)) is None:
        return math.inf
    return -score if metric.startswith(RETURN) else score
