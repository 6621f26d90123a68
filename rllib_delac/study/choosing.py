"""The outcome of a study's searches."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from rllib_delac.study.columns import RETURN, SEARCH
from rllib_delac.study.plan import search_name


def best_candidates(records: Iterable[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Per search, the candidate of least mean cost. One with a failed trial comes last."""
    costs: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for record in records:
        if record["phase"] == SEARCH:
            costs[search_name(record)][json.dumps(record["candidate"])] += _cost(record)
    return {name: json.loads(min(own, key=own.__getitem__)) for name, own in costs.items()}


def _cost(record: Mapping[str, Any]) -> float:
    """What the report ranks by: regret or its estimate, or for a lone team, minus its return."""
    returns = [value for key, value in record.items() if key.startswith(RETURN)]
    if len(returns) == 1:
        return math.inf if returns[0] is None else -returns[0]
    regret = record.get("regret_estimate" if record.get("measured") else "regret")
    return math.inf if regret is None else regret
