"""The public names. Importing them registers the algorithms and envs with Tune."""

from rllib_delac.algorithms import registry as _registry
from rllib_delac.algorithms.delac import DelAC, DelACConfig, DelACLearner
from rllib_delac.algorithms.ffq import FFQConfig
from rllib_delac.algorithms.nashq import NashQConfig
from rllib_delac.algorithms.policy_gradient.ca2c import CA2CConfig
from rllib_delac.algorithms.policy_gradient.ippo import IA2CConfig, IPPOConfig
from rllib_delac.algorithms.policy_gradient.mappo import MAPPOConfig
from rllib_delac.algorithms.q_learning.iql import IQLConfig
from rllib_delac.algorithms.q_learning.qmix import NWQMIXConfig, QMIXConfig
from rllib_delac.algorithms.registry import ALGORITHMS
from rllib_delac.compat import old_modules as _old_modules
from rllib_delac.critics.base import Critic, Targets
from rllib_delac.critics.payoffs import PayoffCritic
from rllib_delac.critics.registry import register_critic
from rllib_delac.errors import SetupError, TrainingError
from rllib_delac.evaluation.play.cross_play import cross_play
from rllib_delac.evaluation.play.exploit import exploit
from rllib_delac.runs.result import evaluate
from rllib_delac.runs.training import train
from rllib_delac.runtime.cluster import start_ray

_registry.register_with_tune()
_old_modules.install()
