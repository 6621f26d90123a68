"""Each algorithm's name, and where its config is in `algorithms`. This file loads no library."""

import re

IMPORT_PATH = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")  # "module:name"
CONFIGS = {
    "delac": "delac.DelACConfig",
    "iql": "q_learning.iql.IQLConfig",
    "nashq": "nashq.NashQConfig",
    "ffq": "ffq.FFQConfig",
    "qmix": "q_learning.qmix.QMIXConfig",
    "nwqmix": "q_learning.qmix.NWQMIXConfig",
    "ia2c": "policy_gradient.ippo.IA2CConfig",
    "ippo": "policy_gradient.ippo.IPPOConfig",
    "ca2c": "policy_gradient.ca2c.CA2CConfig",
    "mappo": "policy_gradient.mappo.MAPPOConfig",
}
PRESETS = ("default", "paper")


def import_path(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"
