"""How much faster each compiled twin makes a whole run: CPU seconds with autograd over without.

python -m tests.benchmarks.twins [NAME ...]
"""

import sys
import time
from statistics import median

from rllib_delac import train

SPREAD = "mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0}
STOCHASTIC = "random_stochastic", {}
RUNS = {
    "table": ("delac", *STOCHASTIC, 50_000),
    "smooth": ("delac", "random_general_sum", {"team_sizes": (100, 100)}, 50_000),
    "factored": ("delac", "botnet_defense", {"team_sizes": (200, 200)}, 30_000),
    "flows": ("delac", "constrained_rps", {"team_sizes": (100, 100)}, 15_000),
    "ippo": ("ippo", *STOCHASTIC, 50_000),
    "iql": ("iql", *STOCHASTIC, 50_000),
    "qmix": ("qmix", *STOCHASTIC, 50_000),
    "qmix, simple_spread": ("qmix", *SPREAD, 10_000),
}


def seconds(algo, source, params, steps, compiled):
    started = time.process_time()
    train(source, algo, steps, env_config=params, settings={"compiled": compiled})
    return time.process_time() - started


def main(*names):
    for name in names or RUNS:
        *run, steps = RUNS[name]
        seconds(*run, 512, True)  # Compiles the kernels.
        pairs = [[seconds(*run, steps, on) for on in (False, True)] for _ in range(3)]
        ratio = median(plain / compiled for plain, compiled in pairs)
        print(f"{name}: {ratio:.2f}, from {[[round(s, 1) for s in p] for p in pairs]}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
