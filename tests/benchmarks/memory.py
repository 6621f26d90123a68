"""Recurrent actors, with default settings: a cue to remember, public envs, and their cost.

Each of two agents is shown one of two cues, and is to name it later. That env has no `state()`.
With memory, the baselines make fewer updates a batch, which lowers their cost.
"""

import time
from functools import partial
from statistics import median

import numpy as np
from gymnasium.wrappers import TimeLimit
from ray.rllib.env.multi_agent_env import make_multi_agent
from ray.rllib.examples.envs.classes.stateless_cartpole import StatelessCartPole

import team_symmetric_envs as tse
from rllib_delac import cross_play, exploit, train
from tests.benchmarks.long_runs import FRESH, kept
from tests.benchmarks.measure import row, run_parts
from tests.inside import config_for
from tests.remembering_envs import Cue, returns
from tests.suites import SUITES, Suite

SEEDS = range(10, 15)  # Lower ones were used to choose the defaults.
QUIET = {"estimate_budget": 0, "scoring_steps": 8}
CUE_STEPS = {3: 20_000, 20: 50_000}


def poles():
    """RLlib's MultiAgentStatelessCartPole, which hides the speeds, with CartPole's time limit."""
    pair = make_multi_agent(lambda _: TimeLimit(StatelessCartPole(), 200))
    return tse.with_teams(pair({"num_agents": 2}), {"carts": [0, 1]}, rewards="mean")


PUBLIC = {
    "poles": (Suite(poles), 30_000),
    "foraging": (SUITES["foraging"].with_params(id="lbforaging:Foraging-2s-8x8-2p-2f-v3"), 100_000),
}
COSTED = {
    "cue, lag 20": (Cue, {"lag": 20}),
    "cue with noise": (Cue, {"lag": 20, "noise": 2}),
    "simple_spread": ("mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0}),
}


def trained(source, algo, steps, seed, recurrent, **options):
    return train(source, algo, steps, seed, settings=QUIET | {"recurrent": recurrent}, **options)


def summary(figures):
    return median(figures), min(figures), max(figures)


def cue(lags=CUE_STEPS, algos=("delac", "ippo", "mappo", "qmix"), seeds=SEEDS):
    """lag | steps | algorithm | share right in 500 episodes: median | least | greatest"""

    def right(lag, algo, seed):
        env = partial(Cue, lag=lag)
        return returns(env(), trained(env, algo, CUE_STEPS[lag], seed, True).policy, 500)

    for lag in lags:
        for algo in algos:
            found = [kept(f"cue-{lag}-{algo}-{k}", partial(right, lag, algo, k)) for k in seeds]
            row(lag, f"{CUE_STEPS[lag]:,}", algo, *summary(found))


def responses(cases=((3, 0), (20, 0), (20, 2)), seeds=range(15, 20)):
    """lag | noisy inputs | share found of memory's gain over uniform play: median | least | most"""

    def found(lag, noise, seed):
        env = partial(Cue, lag=lag, noise=noise)
        return exploit(env, lambda *_: [0.5, 0.5], seed=seed).regret[0] / 0.25

    for case in cases:
        row(
            *case,
            *summary([kept(f"cue-exploit-{case}-{k}", partial(found, *case, k)) for k in seeds]),
        )


def public(names=PUBLIC, kinds=(("delac", True), ("delac", False), ("mappo", True)), seeds=SEEDS):
    """env | steps | algorithm | recurrent | return: median | least | greatest | CPU seconds"""

    def played(name, algo, recurrent, seed):
        (suite, steps), began = PUBLIC[name], time.process_time()
        policy = trained(suite.source, algo, steps, seed, recurrent, **suite.options).policy
        spent = time.process_time() - began
        table = cross_play(suite.source, {"it": policy}, 200, FRESH, **suite.options)
        return table.returns.item(), spent

    for name in names:
        for kind in kinds:
            runs = [
                kept(f"memory-{name}-{kind}-{k}", partial(played, name, *kind, k)) for k in seeds
            ]
            earned, seconds = np.transpose(runs)
            row(name, f"{PUBLIC[name][1]:,}", *kind, *summary(earned), median(seconds))


def cost(algos=("delac", "ippo", "mappo", "qmix")):
    """env | algorithm | CPU a step with memory, over that without: median of 5 in alternation"""

    def seconds(algorithm):
        began = time.process_time()
        algorithm.train()
        return time.process_time() - began

    for label, (source, params) in COSTED.items():
        for algo in algos:
            both = [
                config_for(source, algo, 10**5, params=params, recurrent=x, **QUIET).build_algo()
                for x in (True, False)
            ]
            _, _, *ratios = (np.divide(*map(seconds, both)) for _ in range(7))
            row(label, algo, median(ratios))
            for algorithm in both:
                algorithm.stop()


if __name__ == "__main__":
    run_parts(cue, responses, public, cost)
