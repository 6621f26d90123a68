"""The public names. Importing them registers the algorithms and envs with Tune."""

from rllib_delac import version1 as _version1
from rllib_delac.algorithms import registry as _registry
from rllib_delac.algorithms.delac.config import DelAC, DelACConfig
from rllib_delac.algorithms.policy_gradient.ca2c import CA2CConfig
from rllib_delac.algorithms.policy_gradient.ippo import IA2CConfig, IPPOConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOConfig
from rllib_delac.algorithms.q_learning.iql import IQLConfig
from rllib_delac.algorithms.q_learning.qmix import NWQMIXConfig, QMIXConfig
from rllib_delac.algorithms.registry import ALGORITHMS
from rllib_delac.algorithms.stage.ffq import FFQConfig
from rllib_delac.algorithms.stage.nashq import NashQConfig
from rllib_delac.errors import SetupError, TrainingError
from rllib_delac.play.cross_play import cross_play
from rllib_delac.play.exploit import exploit
from rllib_delac.runs.result import evaluate
from rllib_delac.runs.training import train
from rllib_delac.runtime.cluster import start_ray

_registry.register_with_tune()
_version1.answer_to_old_names()
