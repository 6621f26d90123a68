"""DelAC's defaults with the pooled critic."""

from __future__ import annotations

from typing import Any

import numpy as np

from rllib_delac.critics.deep_sets.mirror import why_mirror_steps
from rllib_delac.rllib.settings import (
    OWN_VIEWS,
    Derived,
    Rule,
    batch_of,
    minibatch_of,
    replay_bytes,
    updates_of,
)
from team_symmetric_envs.envs.spec import EnvSpec


def _by_step(usual: Any, mirror: Any) -> Rule:
    """One value, or rule, for each of the actors' two steps."""

    def rule(config: Any, spec: EnvSpec) -> Any:
        reason = why_mirror_steps(spec)
        found = mirror if reason else usual
        found = found(config, spec) if callable(found) else found
        return Derived(found, reason) if reason and not isinstance(found, Derived) else found

    return rule


def _growing_batch(config: Any, spec: EnvSpec) -> Any:
    """Twice the root of the run's steps. Too many updates a step fit the critic's noise."""
    steps = 2 ** round(np.log2(2 * config.schedule_steps**0.5))
    return batch_of(int(np.clip(steps, 256, 2048)))(config, spec)


DEFAULTS = {
    **OWN_VIEWS,
    "lr": lambda config, spec: 3e-3 if spec.has_images else _by_step(6e-3, 4e-3)(config, spec),
    "actor_betas": (0.5, 0.95),
    "critic_lr": 3e-3,
    "train_batch_size": _by_step(batch_of(256), _growing_batch),
    "minibatch_size": minibatch_of(256),
    "num_epochs": updates_of(8),
    "replay_bytes": replay_bytes,
    "activation": "silu",
    # The entropy bonus explores already, and more would distort what observations hide.
    "explore_by": _by_step("team", "agent"),
    "epsilon_start": _by_step(0.6, 0.2),
    "epsilon": _by_step(0.3, 0.05),
}
