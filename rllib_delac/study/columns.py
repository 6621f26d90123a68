"""The words in a trial's record. A report reads them without loading RLlib."""

from collections.abc import Mapping, Sequence
from typing import Any

SEARCH, SCORE = "search", "score"  # The phases.
METRICS = ("regret", "kl", "mse")
CONTEXT = ("regret_error", "uniform_regret")
MEASURED = ("measured_regret", "measured_regret_error", "regret_estimate")  # With no model.
RETURN = "return/"  # Before a team's name.
SHARE = "share"  # Regret over the uniform policy's. The report works it out.


def search_name(facts: Mapping[str, Any]) -> str:
    """The search that a trial is part of, or takes its settings from."""
    return facts["algorithm"] + (f", on {facts['family']}" if "family" in facts else "")


def deciding_metric(teams: Sequence[str]) -> str:
    """What searches and reports rank by. Only an env with no model lists its `teams`.

    With several, a high return may only show that a policy's own opponents are weak.
    """
    return RETURN + teams[0] if len(teams) == 1 else "regret_estimate" if teams else "regret"
