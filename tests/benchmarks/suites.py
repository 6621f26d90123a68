"""The field's suites, with default settings and no glue code.

It takes about an hour and a half on one core. Each run in `table` trains half of its steps, resumes
for the rest, and exports a policy, which then plays fresh episodes.
"""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import cross_play, start_ray, train
from tests.benchmarks.long_runs import FRESH, trained
from tests.benchmarks.many_actions import Dial
from tests.benchmarks.measure import row, run_parts
from tests.suites import GREY, SUITES, returns

TEAMS, TURNS = ("delac", "mappo", "qmix"), ("delac", "ippo")
# Each suite's algorithms, steps and fresh episodes.
TABLE = {
    "two_step": (TEAMS, 5_000, 200),
    "kuhn": (TURNS, 10_000, 1000),
    "tictactoe": (TURNS, 10_000, 200),
    "foraging": (TEAMS, 20_000, 100),
    "rware": (TEAMS, 10_000, 8),
    "balance": (TEAMS, 100_000, 128),
    "navigation": (TEAMS, 100_000, 128),
    "spread": (TEAMS, 10_000, 50),
    "multiwalker": (TEAMS, 5_000, 10),
    "pistonball": (TEAMS, 512, 2),
}


def played(suite, policy, episodes):
    """The first team's mean return, and half of its 95% interval."""
    totals = returns(suite, policy, episodes, FRESH)[:, 0]
    return f"{totals.mean():.3g} ± {1.96 * totals.std(ddof=1) / len(totals) ** 0.5:.2g}"


def against_uniform(suite, policy):
    """What each side of a turn-based game earns, with the uniform policy on the other."""
    actions = tse.with_teams(suite.make()).action_space("player_1").n
    entrants = {"trained": policy, "uniform": lambda *_: np.full(actions, 1 / actions)}
    table = cross_play(suite.source, entrants, 4000, **suite.options)
    return f"{table.returns[0, 1, 0]:.2f}, {table.returns[1, 0, 1]:.2f}"


def resumed(suite, algo, steps):
    """Train half of the steps, resume for the rest, and load the policy that the run exported."""
    with tempfile.TemporaryDirectory() as folder:
        options = suite.options | {"out": Path(folder, "run")}
        options["settings"] = {"schedule_steps": steps, "estimate_budget": 0}
        half = train(suite.source, algo, steps // 2, **options)
        assert train(suite.source, algo, steps, resume=True, **options).steps > half.steps
        return tse.load_policy(options["out"])


def table(names=TABLE):
    """env | steps | the uniform policy's return | each algorithm's"""
    for name in names:
        suite, (algos, steps, episodes) = SUITES[name], TABLE[name]
        cells = []
        for algo in algos:
            policy = resumed(suite, algo, steps)
            cells.append(f"{algo} {played(suite, policy, episodes)}")
            cells[-1] += f" ({against_uniform(suite, policy)})" if algos is TURNS else ""
        row(name, f"{steps:,}", played(suite, None, episodes), *cells)


def cost(source, algo, steps, options):
    """CPU seconds, steps made and peak gigabytes."""
    start_ray()
    began = time.process_time()
    made = train(source, algo, steps, **options).steps
    # getrusage would count the parent's peak too.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    return time.process_time() - began, made, peak


def alone(function, *arguments):
    """In a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def copies():
    """copies of VMAS balance | DelAC's steps a CPU second, in whole runs | over one copy's"""
    rates = []
    for count, steps in ((1, 256), (1, 2048), (128, 100_000)):  # The first warms up.
        suite = SUITES["balance"].with_params(num_envs=count)
        seconds, made, _ = cost(suite.source, "delac", steps, suite.options)
        rates.append(made / seconds)
    row(1, rates[1], 1)
    row(128, round(rates[2]), rates[2] / rates[1])


def continuous():
    """simple_spread's actions | DelAC's return after 300,000 steps"""
    for kind in ("continuous", "discrete"):
        suite = SUITES["spread"].with_params(continuous_actions=kind == "continuous")
        row(kind, played(suite, trained(kind, suite.source, 300_000, **suite.options), 300))


def frames():
    """env at its default size | steps | DelAC's peak gigabytes | steps a CPU second"""
    for name, first in (("pong", 1024), ("pistonball", 512)):
        suite = SUITES[name]
        for steps in (first, 10 * first):
            seconds, made, peak = alone(cost, suite.source, "delac", steps, suite.options)
            row(name, f"{made:,}", peak, made / seconds)


def grey():
    """policy | return on pistonball with 84x84 grey frames"""
    policy = trained("grey", GREY.source, 6_000, "ippo", settings={"estimate_budget": 0})
    row("ippo", played(GREY, policy, 12))
    row("uniform", played(GREY, None, 12))


def dial_costs(algo, actions):
    runs = [cost(Dial, algo, 1024, {"env_config": {"actions": actions}}) for _ in range(4)]
    return median(seconds for seconds, *_ in runs[1:]), runs[-1][2]


def actions():
    """algorithm | CPU seconds for 1,024 steps with 5 actions | with 500 | peak GB with 5 | 500"""
    for algo in ("delac", "qmix", "mappo"):
        few, many = (alone(dial_costs, algo, count) for count in (5, 500))
        row(algo, few[0], many[0], few[1], many[1])


if __name__ == "__main__":
    run_parts(table, copies, continuous, frames, grey, actions)
