"""Solving, scoring and learning scenarios with no table, with default settings.

A share is regret over the uniform policy's, both on draws that the solver or the run never saw.

It takes about two hours on one core. The other scenarios are in `tests/own_scenarios.py`.
"""

import resource
import time
from unittest.mock import patch

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import train
from rllib_delac.evaluation.scorer import Scorer
from tests.benchmarks.long_runs import FRESH, trained
from tests.benchmarks.measure import row, run_parts
from tests.own_scenarios import (
    Duel,
    Harbour,
    Markets,
    Patrol,
    Reservoir,
    random_profile,
    scenario,
    without_table,
)

FIVE = tse.list_envs()[4:9]
SEEDS = (10, 11)  # Lower ones were used to choose the defaults.
UNIFORM = {}  # Each game's uniform regret.


def share(game, strategies):
    if repr(game) not in UNIFORM:
        UNIFORM[repr(game)] = tse.regret(game, game._rules.uniform_profile(), FRESH).max()
    return f"{100 * tse.regret(game, strategies, FRESH).max() / UNIFORM[repr(game)]:.2g}%"


def solved(game):
    started = time.process_time()
    found = tse.solve(game)
    took = time.process_time() - started
    return f"{share(game, found.strategies)} in {took:.1f} s"


def solving():
    """scenario | share and time at 50 a team | at 1,000 | at 100,000"""
    solved(Duel())  # Loads the compiled code.
    for name in FIVE:
        row(name, *(solved(scenario(name, n)) for n in (50, 1000, 100_000)))
    for game in (Markets(), Patrol(), Reservoir()):
        row(type(game).__name__, game.team_sizes, solved(game))


def intervals():
    """share of random play in the profile | intervals that hold the exact figure | worst error"""
    games = [scenario(name, 5) for name in FIVE]
    exact = [(game.exact_game(), tse.solve(game).strategies) for game in games]
    for mixed in (1.0, 0.01, 0.0):
        held, errors = [], []
        for seed in range(200):
            game, (table, equilibrium) = games[seed % 5], exact[seed % 5]
            x = [e + mixed * (r - e) for e, r in zip(equilibrium, random_profile(game, seed))]
            (regret, error), true = (
                tse.regret_with_error(without_table(game), x, seed),
                tse.regret(table, x),
            )
            held += list(np.abs(regret - true) <= error + 1e-12)
            errors += list(np.abs(regret / true - 1)) if mixed == 1 else []
        row(mixed, f"{np.mean(held):.1%}", f"{max(errors):.2%}" if errors else "")


def learned(game, algo, steps=1_000_000, seeds=SEEDS):
    """Each seed's share."""
    params, shares = {"team_sizes": tuple(game.team_sizes)}, []
    label = f"{type(game).__name__}{game.team_sizes[0]}"
    for seed in seeds:
        networks = trained(label, type(game), steps, algo, seed, env_config=params).networks
        shares.append(share(game, [network.strategies(game.observations) for network in networks]))
    return ", ".join(shares)


def learning():
    """scenario | DelAC's share at 50 a team | IPPO's | DelAC's at 1,000 | IPPO's"""
    for name in FIVE:
        row(name, *(learned(scenario(name, n), a) for n in (50, 1000) for a in ("delac", "ippo")))


def other_scenarios():
    """scenario | DelAC's share after 500,000 steps | NashQ's | IPPO's"""
    for game in (Harbour(), Reservoir(), Markets(), Patrol()):
        seeds = SEEDS if len(game.initial) > 500 else SEEDS[:1]
        shares = [learned(game, algo, 500_000, seeds) for algo in ("delac", "nashq", "ippo")]
        row(type(game).__name__, *shares)


def run(algo, players, steps=50_000):
    train("swarm_logistics", algo, steps, env_config={"team_sizes": (players, players)})


def timed_run(*arguments):
    """A run's seconds, and the part of them spent on scoring."""
    scoring, scores_at = [], Scorer.scores_at

    def timed(*given, **options):
        began = time.process_time()
        scores = scores_at(*given, **options)
        scoring.append(time.process_time() - began)
        return scores

    started = time.process_time()
    with patch.object(Scorer, "scores_at", timed):
        run(*arguments)
    took = time.process_time() - started
    return took, sum(scoring) / took


def cost():
    """algorithm | seconds at 50v50 | at 1000v1000 | ratio | the larger part spent on scoring"""
    timed_run("delac", 50, 1024)
    for algo in ("delac", "nashq", "ippo", "mappo", "ia2c", "iql"):
        (small, first), (large, second) = timed_run(algo, 50), timed_run(algo, 1000)
        row(algo, small, large, large / small, f"{max(first, second):.0%}")


def memory():
    """steps of DelAC at 1000v1000 | the process's peak in MB"""
    for steps in (100_000, 1_000_000):
        timed_run("delac", 1000, steps)
        row(steps, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)


if __name__ == "__main__":
    print(__doc__)
    run_parts(memory, cost, solving, intervals, learning, other_scenarios)
