"""The algorithms by name, and their registration with Tune."""

from __future__ import annotations

from functools import partial
from pkgutil import resolve_name
from typing import Any

from ray import tune

from rllib_delac.errors import SetupError
from rllib_delac.names import CONFIGS, IMPORT_PATH, import_path
from rllib_delac.rllib.binding import checked_learner
from rllib_delac.rllib.config import TeamConfig
from rllib_delac.rllib.stock_env import make_registered
from rllib_delac.sampling.makers import imported
from rllib_delac.sampling.source import ship_with_pickles
from team_symmetric_envs.envs.registry import full_id, list_envs
from team_symmetric_envs.errors import unknown_name

ALGORITHMS: dict[str, type[TeamConfig]] = TeamConfig.FAMILY
ALGORITHMS.update({name: resolve_name(f"{__package__}.{at}") for name, at in CONFIGS.items()})


def config_class(algo: Any) -> type[TeamConfig]:
    """From a name in ALGORITHMS, a config class, or "module:Class"."""
    if isinstance(algo, str) and IMPORT_PATH.fullmatch(algo):
        algo = imported(algo)
    elif not isinstance(algo, type):
        if str(algo).lower() not in ALGORITHMS:
            raise SetupError(unknown_name("algorithm", algo, ALGORITHMS))
        algo = ALGORITHMS[algo.lower()]
    if not (isinstance(algo, type) and issubclass(algo, TeamConfig)):
        raise SetupError(f"{algo!r} is no algorithm. Subclass a config, such as IPPOConfig.")
    checked_learner(algo.LEARNER)
    ship_with_pickles(algo)
    return algo


def algorithm_name(algo: Any) -> str:
    """What a stored run or study calls it."""
    if isinstance(algo, str):
        return algo if IMPORT_PATH.fullmatch(algo) else algo.lower()
    names = (name for name, config in ALGORITHMS.items() if config is algo)
    return next(names, import_path(algo))


def display_name(algo: Any) -> str:
    return config_class(algo).__name__.removesuffix("Config")


def register_with_tune() -> None:
    """Baselines get the prefix Team, since Tune's own "IQL" is Implicit Q-Learning."""
    for name, config in ALGORITHMS.items():
        prefix = "" if name == "delac" else "Team"
        tune.register_trainable(prefix + display_name(name), *config.ALGORITHM)
    for env in list_envs():
        tune.register_env(full_id(env), partial(make_registered, env))
