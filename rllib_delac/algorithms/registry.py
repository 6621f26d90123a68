"""The algorithms by name, and their registration with Tune."""

from __future__ import annotations

from functools import partial
from pkgutil import resolve_name

from ray import tune

from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.algorithms.names import CONFIGS
from rllib_delac.errors import SetupError
from rllib_delac.sampling.stock_env import make_registered
from team_symmetric_envs.envs.registry import full_id, list_envs
from team_symmetric_envs.errors import unknown_name

ALGORITHMS: dict[str, type[TeamConfig]] = TeamConfig.FAMILY
ALGORITHMS.update({name: resolve_name(f"{__package__}.{at}") for name, at in CONFIGS.items()})


def config_class(name: str) -> type[TeamConfig]:
    if str(name).lower() not in ALGORITHMS:
        raise SetupError(unknown_name("algorithm", name, ALGORITHMS))
    return ALGORITHMS[name.lower()]


def display_name(name: str) -> str:
    return config_class(name).__name__.removesuffix("Config")


def register_with_tune() -> None:
    """Baselines get the prefix Team, since Tune's own "IQL" is Implicit Q-Learning."""
    for name, config in ALGORITHMS.items():
        prefix = "" if name == "delac" else "Team"
        tune.register_trainable(prefix + display_name(name), config().algo_class)
    for env in list_envs():
        tune.register_env(full_id(env), partial(make_registered, env))
