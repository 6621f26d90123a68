"""The mean and standard deviation of KL divergence that Lee and Hung report."""

PUBLISHED_KL = {
    "general-sum": {
        "ia2c": (2.276, 4.900),
        "ippo": (3.343, 7.231),
        "ca2c": (0.858, 2.718),
        "mappo": (0.744, 2.431),
        "delac": (0.078, 0.563),
    },
    "zero-sum": {
        "ia2c": (1.584, 4.396),
        "ippo": (2.379, 6.722),
        "ca2c": (0.363, 1.634),
        "mappo": (0.301, 1.575),
        "delac": (0.001, 0.001),
    },
    "gmp": {
        "ia2c": (1.303, 2.197),
        "ippo": (2.591, 3.563),
        "ca2c": (1.128, 2.907),
        "mappo": (1.005, 2.789),
        "delac": (0.001, 0.004),
    },
}
