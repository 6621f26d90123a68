"""DelAC and the paper's nine baselines, on RLlib.

The names in `__all__` are the public interface. Submodules are private. Importing the package
registers the algorithms and envs with Tune.
"""

from importlib.util import find_spec

_MISSING_EXTRA = (
    "Training needs Ray and PyTorch, which the base install leaves out. Install the rllib extra: "
    'pip install ".[rllib]" in a clone, or "team-symmetric-marl[rllib] @ git+URL".'
)
_HAS_EXTRA = all(find_spec(name) for name in ("ray", "torch", "tree", "pydantic", "jinja2"))

__all__ = [
    "ALGORITHMS",
    "CA2CConfig",
    "DelAC",
    "DelACConfig",
    "FFQConfig",
    "IA2CConfig",
    "IPPOConfig",
    "IQLConfig",
    "MAPPOConfig",
    "NWQMIXConfig",
    "NashQConfig",
    "QMIXConfig",
    "SetupError",
    "TrainingError",
    "cross_play",
    "evaluate",
    "exploit",
    "start_ray",
    "train",
]

if _HAS_EXTRA:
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
else:
    # The package must still import, so that `delac` can print the message without a traceback.
    def __getattr__(name: str) -> object:
        raise (ImportError if name in __all__ else AttributeError)(_MISSING_EXTRA)
