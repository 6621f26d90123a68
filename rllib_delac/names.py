"""Each algorithm's name, and where its config is in `algorithms`. This file imports nothing."""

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
