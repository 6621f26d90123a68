"""The words in a trial's record. A report reads them without loading RLlib."""

from collections.abc import Mapping, Sequence
from typing import Any

from rllib_delac.errors import NOT_FINITE

SEARCH, SCORE = "search", "score"  # The phases.
METRICS = ("regret", "kl", "mse")
CONTEXT = ("regret_error", "uniform_regret")
MEASURED = ("measured_regret", "measured_regret_error", "regret_estimate")  # With no model.
RETURN = "return/"  # Before a team's name.
CPU = "cpu_seconds"  # Of training alone.
SHARE = "share"  # Regret over the uniform policy's. The report works it out.


def fate(record: Mapping[str, Any]) -> str:
    """Its status, except that a trial which failed by a NaN has diverged."""
    return "diverged" if NOT_FINITE in record.get("error", "") else record["status"]


def search_name(facts: Mapping[str, Any]) -> str:
    """The search that a trial is part of, or takes its settings from."""
    return facts["algorithm"] + (f", on {facts['family']}" if "family" in facts else "")


def deciding_metric(teams: Sequence[str]) -> str:
    """What searches and reports rank by. Only an env with no model lists its `teams`.

    With several, a high return may only show that a policy's own opponents are weak.
    """
    return RETURN + teams[0] if len(teams) == 1 else "regret_estimate" if teams else "regret"
