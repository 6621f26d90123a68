"""DelAC's default settings on the field's benchmarks. Runs are kept in `records/field`.

Only missing runs are made. Set BENCHMARK_RECORDS to an empty folder to run them all again.
"""

import time
from functools import partial

import numpy as np
import pyspiel

from rllib_delac import train
from tests.benchmarks.long_runs import FRESH, RECORDS, kept
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.responses import SPREAD, exact_gains
from tests.suites import SUITES, returns

SEEDS = range(100, 105)  # Lower ones were used to choose the defaults.
EPISODES = 500
LONG = 1_000_000  # Longer runs have three seeds.
POKER = {"kuhn_poker": 300_000, "leduc_poker": 3_000_000}
# The defaults were tuned on both poker games, and on all of these.
FORAGING = {"8x8-2p-2f-coop": 250_000, "2s-8x8-2p-2f-coop": 500_000, "15x15-4p-3f": 2_000_000}
PHYSICS = {
    "balance": (SUITES["balance"], 600_000),
    "navigation": (SUITES["navigation"], 600_000),
    "simple_spread": (SPREAD, 300_000),
}


def measured(suite, algo, steps, score, seed):
    began, settings = time.process_time(), {"estimate_budget": 0, "scoring_steps": 8}
    policy = train(suite.source, algo, steps, seed, settings=settings, **suite.options).policy
    return {"cpu_seconds": round(time.process_time() - began), "score": float(score(policy))}


def summarise(name, algo, steps, run, seeds):
    runs = [
        kept(f"{name}-{algo}-{steps}-{seed}", partial(run, seed), RECORDS / "field")
        for seed in seeds or SEEDS[: 3 if steps > LONG else None]
    ]
    scores, seconds = ([run[key] for run in runs] for key in ("score", "cpu_seconds"))
    row(name, f"{steps:,}", algo, np.median(scores), min(scores), max(scores), np.median(seconds))


def nash_conv(name, policy):
    return exact_gains(pyspiel.load_game(name), policy).sum()


def team_return(suite, policy):
    """VMAS plays all of its worlds at once."""
    if "num_envs" in suite.params:
        suite = suite.with_params(num_envs=EPISODES)
    return returns(suite, policy, EPISODES, FRESH).mean()


def poker(names=POKER, algos=("delac",), seeds=None):
    """game | steps | algorithm | OpenSpiel's NashConv: median | least | greatest | CPU seconds"""
    for name in names:
        suite = SUITES["kuhn"].with_params(name=name)
        for algo in algos:
            run = partial(measured, suite, algo, POKER[name], partial(nash_conv, name))
            summarise(name, algo, POKER[name], run, seeds)


def foraging(names=FORAGING, algos=("delac",), seeds=None):
    """task | steps | algorithm | return in 500 episodes: median | least | greatest | CPU seconds"""
    for name in names:
        suite = SUITES["foraging"].with_params(id=f"lbforaging:Foraging-{name}-v3")
        for algo in algos:
            run = partial(measured, suite, algo, FORAGING[name], partial(team_return, suite))
            summarise(name, algo, FORAGING[name], run, seeds)


def physics(names=PHYSICS, algos=("delac",), seeds=None):
    """The same, for VMAS and simple_spread. A return is one agent's."""
    for name in names:
        suite, steps = PHYSICS[name]
        for algo in algos:
            run = partial(measured, suite, algo, steps, partial(team_return, suite))
            summarise(name, algo, steps, run, seeds)


if __name__ == "__main__":
    run_parts(poker, foraging, physics)
