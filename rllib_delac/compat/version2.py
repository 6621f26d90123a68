"""A Learner's state in checkpoints of formats 1 and 2, which pickled our objects whole."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rllib_delac.compat import version1

CRITIC_MODULES = {
    "TableCritic": "TableModule",
    "SmoothCritic": "SmoothModule",
    "CountsCritic": "PaperModule",
    "FactoredCritic": "FactoredModule",
    "FlowCritic": "FlowModule",
    "PooledCritic": "DeepSetsModule",
}
_KEYS = {
    "memory": "replay",
    "stages": "equilibria",
    "tally": "model",
    "situations": "states",
    "new_crowd": "new_agents",
}


def learner_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """With today's keys. A newer state stays as it is."""
    return {_KEYS.get(name.lstrip("_"), name.lstrip("_")): value for name, value in state.items()}


class Attributes(dict[str, Any]):
    """Stands for a pickled object. It is the plain state that such an object has today."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(learner_state(state))


class _Transitions(Attributes):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(version1.transitions(state) if "actions" in state else state)


class _Situations(Attributes):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(state=state["states"], obs=state["obs"])


class _PooledReplay(Attributes):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.update(state["_buffer"])


AS_PLAIN_DATA: dict[str, type] = {
    **dict.fromkeys(("Memory", "Tally", "ReplayBuffer", "StateReplay", "HeldOut"), Attributes),
    **dict.fromkeys(("Selection", "StageEquilibria", "FlowEquilibria"), Attributes),
    **dict.fromkeys(("FlowSteps", "PooledSteps"), Attributes),
    "Transitions": _Transitions,
    "Situations": _Situations,
    "PooledReplay": _PooledReplay,
}
