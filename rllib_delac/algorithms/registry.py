"""The algorithms by name, and their registration with Tune."""

from __future__ import annotations

from functools import partial

from ray import tune

from rllib_delac.algorithms.base.config import TeamConfig
from rllib_delac.algorithms.delac.config import DelACConfig
from rllib_delac.algorithms.policy_gradient.ca2c import CA2CConfig
from rllib_delac.algorithms.policy_gradient.ippo import IA2CConfig, IPPOConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOConfig
from rllib_delac.algorithms.q_learning.iql import IQLConfig
from rllib_delac.algorithms.q_learning.qmix import NWQMIXConfig, QMIXConfig
from rllib_delac.algorithms.stage.ffq import FFQConfig
from rllib_delac.algorithms.stage.nashq import NashQConfig
from rllib_delac.errors import SetupError
from rllib_delac.sampling.stock_env import make_registered
from team_symmetric_envs.envs.registry import full_id, list_envs
from team_symmetric_envs.errors import unknown_name

ALGORITHMS: dict[str, type[TeamConfig]] = TeamConfig.FAMILY
ALGORITHMS.update(
    delac=DelACConfig,
    iql=IQLConfig,
    nashq=NashQConfig,
    ffq=FFQConfig,
    qmix=QMIXConfig,
    nwqmix=NWQMIXConfig,
    ia2c=IA2CConfig,
    ippo=IPPOConfig,
    ca2c=CA2CConfig,
    mappo=MAPPOConfig,
)


def config_class(name: str) -> type[TeamConfig]:
    if str(name).lower() not in ALGORITHMS:
        raise SetupError(unknown_name("algorithm", name, ALGORITHMS))
    return ALGORITHMS[name.lower()]


def display_name(name: str) -> str:
    return config_class(name).__name__.removesuffix("Config")


def register_with_tune() -> None:
    """Baselines get the prefix Team, since Tune's own "IQL" is Implicit Q-Learning."""
    for name, config in ALGORITHMS.items():
        prefix = "" if config is DelACConfig else "Team"
        tune.register_trainable(prefix + display_name(name), config().algo_class)
    for env in list_envs():
        tune.register_env(full_id(env), partial(make_registered, env))
