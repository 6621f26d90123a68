"""CPU time of the other benchmarks' workloads, over an earlier release's, run in alternation.

    python -m tests.benchmarks.release CHECKOUT [NAME ...]

CHECKOUT is a folder with that release's files. Each side runs in its own process.
"""

import gc
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

ROUNDS = 5
SPREAD = "mpe2.simple_spread_v4:parallel_env"


def workloads():
    """Each takes a number of steps, and comes with the number to time."""
    from pettingzoo.utils.wrappers import BaseParallelWrapper

    import team_symmetric_envs as tse
    from rllib_delac import ALGORITHMS, cross_play, exploit, train

    def run(source, algo="delac", **params):
        return partial(train, source, algo, env_config=params)

    def outside(name):
        return lambda: tse.with_teams(BaseParallelWrapper(tse.parallel_env(name)))

    def evenly(actions):
        return lambda *_: [1 / actions] * actions

    game, thousands = tse.random_general_sum(), (1000, 1000)
    return {
        **{algo: (run(game, algo), 50_000) for algo in ALGORITHMS},
        "stochastic": (run("random_stochastic"), 50_000),
        "50v50": (run(tse.random_general_sum((50, 50))), 50_000),
        "pettingzoo": (run(outside("gmp")), 10_000),
        "stock": (partial(train, game, "delac", settings={"sampler": "stock"}), 256),
        "thousands": (run("botnet_defense", team_sizes=thousands), 10_000),
        "thousands/ippo": (run("botnet_defense", "ippo", team_sizes=thousands), 20_000),
        "flows": (run("constrained_rps", team_sizes=thousands), 5_000),
        "few_flows": (run("constrained_rps", team_sizes=(5, 5)), 5_000),
        "spread": (run(SPREAD, local_ratio=0), 5_000),
        "spread/ippo": (run(SPREAD, "ippo", local_ratio=0), 3_000),
        "exploit": (partial(exploit, "random_stochastic", evenly(2)), 100_000),
        "exploit/spread": (partial(exploit, SPREAD, evenly(5)), 4_000),
        "cross_play": (partial(cross_play, outside("gmp"), {"even": evenly(2)}), 10_000),
    }


def serve():
    runs = workloads()
    print(*runs, flush=True)
    for name in sys.stdin:
        function, steps = runs[name.strip()]
        gc.collect()
        started = time.process_time()
        function(steps)
        print(time.process_time() - started, flush=True)


def main(checkout, *names):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    sides = [
        subprocess.Popen(
            [sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": str(root)}, **pipes
        )
        for root in (Path(checkout).resolve(), Path(__file__).parents[2])
    ]

    def seconds(side, name):
        print(name, file=side.stdin)
        return float(side.stdout.readline())

    known, _ = (side.stdout.readline().split() for side in sides)
    for name in names or known:
        # The first round compiles kernels.
        _, *pairs = ([seconds(side, name) for side in sides] for _ in range(1 + ROUNDS))
        ratios = sorted(now / then for then, now in pairs)
        print(f"{name}: {median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})", flush=True)
    for side in sides:
        side.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()
