"""What a stored run or study knows its game, its opponents and a user's classes by."""

from __future__ import annotations

import hashlib
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from ray import cloudpickle

from rllib_delac.errors import SetupError
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.sampler import Sampler
from team_symmetric_envs.envs.registry import short_name
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.tables import Game
from team_symmetric_envs.policies.networks import Network

_SAMPLED_STEPS, _REPEATS = 32, 3


def source_identity(source: Any) -> str:
    """A name that stays the same as long as the game does, wherever its file is."""
    if isinstance(source, Game):
        tables = [v for _, v in sorted(vars(source).items()) if isinstance(v, np.ndarray | float)]
        digest = hashlib.sha256(repr(source).encode())
        for table in tables:
            digest.update(np.ascontiguousarray(table).data)
        return f"game {digest.hexdigest()[:16]}"
    return short_name(source) or getattr(source, "__name__", type(source).__name__)


def source_fields(source: Any) -> dict[str, Any]:
    """The parameters that a scenario holds itself."""
    if not is_dataclass(source) or isinstance(source, type | Game):
        return {}
    return {field.name: getattr(source, field.name) for field in fields(source) if field.init}


def is_code(source: Any) -> bool:
    """Whether it is a user's function or scenario, which no stored file can stand for."""
    return not isinstance(source, Game | str)


def sample_play(info: EnvInfo) -> Floats | None:
    """Rewards and states from a few seeded steps, for a game that is code and so has only a name.

    None for other games, and where the env ignores its seed.
    """
    if not is_code(info.source.source):
        return None
    first, *others = (_played(replace(info, frozen=(), opponents=None)) for _ in range(_REPEATS))
    return first if all(same_play(first, other) for other in others) else None


def same_play(first: Any, second: Any) -> bool:
    """Machines round differently, so each column may be off by a thousandth of its size."""
    first, second = np.array(first, float), np.array(second, float)
    if first.shape != second.shape:
        return False
    gaps, sizes = (np.nan_to_num(np.abs(x)).max(axis=0) for x in (first - second, first))
    return bool((gaps <= 1e-3 * sizes).all())


def _played(info: EnvInfo) -> Floats:
    uniform = [
        Network.constant(np.full(team.num_actions, 1 / team.num_actions), team.masked)
        for team in info.spec.teams
    ]
    sampler = Sampler(info, 1, _SAMPLED_STEPS)
    try:
        steps = sampler.sample(uniform, _SAMPLED_STEPS, Exploration(), np.random.default_rng(0))
    finally:
        sampler.close()
    places = 1 + np.arange(steps.new_state.shape[1])
    return np.column_stack([steps.team_rewards, np.abs(steps.new_state) @ places])


def opponents_identity(info: EnvInfo) -> dict[str, str]:
    """It also checks that a checkpoint can hold them."""
    named = {info.roster.team_names[team]: p for team, p in (info.opponents or {}).items()}
    for name, actor in named.items():
        try:
            cloudpickle.dumps(actor)
        except Exception as error:
            raise SetupError(
                f"The opponent for {name!r} cannot be pickled into a checkpoint: {error}. "
                "Use a plain function, or train without --out."
            ) from None
    return {name: actor.identity for name, actor in named.items()}
