"""DelAC and the paper's nine baselines, on RLlib.

The names in `__all__` are the public interface. Submodules are private. Importing the package
registers the algorithms and envs with Tune.
"""

import gc
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

_MISSING_EXTRA = (
    "Training needs Ray and PyTorch, which the base install leaves out. Install the rllib extra: "
    'pip install ".[rllib]" in a clone, or "team-symmetric-marl[rllib] @ git+URL".'
)
_HAS_EXTRA = all(find_spec(name) for name in ("ray", "torch", "tree", "pydantic", "jinja2"))

__all__ = [
    "ALGORITHMS",
    "CA2CConfig",
    "Critic",
    "DelAC",
    "DelACConfig",
    "DelACLearner",
    "FFQConfig",
    "IA2CConfig",
    "IPPOConfig",
    "IQLConfig",
    "MAPPOConfig",
    "NWQMIXConfig",
    "NashQConfig",
    "PayoffCritic",
    "QMIXConfig",
    "SetupError",
    "Targets",
    "TrainingError",
    "cross_play",
    "evaluate",
    "exploit",
    "register_critic",
    "start_ray",
    "train",
]

if TYPE_CHECKING:
    from rllib_delac.interface import *  # noqa: F403


def __getattr__(name: str) -> object:
    # Without the extra the package must still import, so that `delac` can say so in one line.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not _HAS_EXTRA:
        raise ImportError(_MISSING_EXTRA)
    return getattr(import_module(f"{__name__}.interface"), name)


def _named(name: str) -> object:
    """Checkpoints call this function to find our classes, so it must never move."""
    return import_module(f"{__name__}.compat.names").find(name)


def _load() -> None:
    collecting = gc.isenabled()
    gc.disable()  # Importing torch and Ray makes no garbage, and looking for it takes a second.
    try:
        globals().update({name: __getattr__(name) for name in __all__})
    finally:
        if collecting:
            gc.enable()


if _HAS_EXTRA and "delac_command" not in sys.modules:
    _load()
