"""What is particular to runs and checkpoints of format version 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from rllib_delac.sampling.info import EnvInfo


class Version1Info(EnvInfo):
    """Marks a config as one that was stored in version 1."""


def drop_unread_options(config: Any) -> list[str]:
    """Version 1 stored these options and ignored them, so its weights do not follow them."""
    unread: dict[str, Any] = {"policies_to_train": None, "_rl_module_spec": None}
    unread["algorithm_config_overrides_per_module"] = {}
    given = [name.lstrip("_") for name, value in unread.items() if getattr(config, name) != value]
    vars(config).update(unread)
    return given


def holds_opinion(row: dict[str, Any]) -> bool:
    """Whether a history row's `regret_estimate` is the critic's own figure, as in version 1."""
    return row.get("regret_estimate") is not None and not row.keys() & {
        "regret_error",
        "estimated_at",
    }


def history_row(row: dict[str, Any]) -> dict[str, Any]:
    """A resumed run must not mix that figure with measurements."""
    renamed = {"regret_estimate": "critic_regret"} if holds_opinion(row) else {}
    return {renamed.get(name, name): value for name, value in row.items()}


def transitions(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept a team's `counts` (B, A) beside its agents' `actions`, (B, n) or (B, 0)."""
    ends, rewards = old["terminated"][:, None], old["rewards"]
    agents = [int(counts[0].sum()) for counts in old["counts"]]
    return {name: column for name, column in old.items() if name != "actions"} | {
        "counts": [
            np.eye(counts.shape[1], dtype=np.int8)[actions] if actions.size else counts[:, None]
            for counts, actions in zip(old["counts"], old["actions"])
        ],
        "team_rewards": np.stack([r.mean(axis=1) for r in rewards], axis=1),
        "ended": [ends.repeat(r.shape[1], axis=1) for r in rewards],
        "new_agents": [~ends * np.full(r.shape, n // r.shape[1]) for n, r in zip(agents, rewards)],
    }
