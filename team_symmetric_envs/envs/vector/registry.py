"""The kinds of env. The first that accepts an env steps it."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from team_symmetric_envs.envs.vector.base import TeamVectorEnv
from team_symmetric_envs.envs.vector.dynamics import DynamicsVectorEnv
from team_symmetric_envs.envs.vector.own_states import OwnStateVectorEnv
from team_symmetric_envs.envs.vector.pettingzoo import PettingZooVectorEnv
from team_symmetric_envs.envs.vector.vmas import VmasVectorEnv
from team_symmetric_envs.errors import GameError

Kinds = Sequence[type[TeamVectorEnv]]
KINDS: list[type[TeamVectorEnv]] = [
    DynamicsVectorEnv,
    OwnStateVectorEnv,
    VmasVectorEnv,
    PettingZooVectorEnv,
]


def register_vector_env(kind: type[TeamVectorEnv]) -> None:
    """Let `kind` step the envs that it accepts, ahead of the kinds known so far."""
    if not (isinstance(kind, type) and issubclass(kind, TeamVectorEnv)):
        raise GameError(f"register_vector_env takes a subclass of TeamVectorEnv, not {kind!r}.")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise GameError(f"{kind.__name__} lacks these methods of a TeamVectorEnv: {missing}.")
    KINDS[:] = [kind, *(known for known in KINDS if known is not kind)]


def kind_of(env: Any, first: Kinds = ()) -> type[TeamVectorEnv] | None:
    return next((kind for kind in (*first, *KINDS) if kind.accepts(env)), None)
