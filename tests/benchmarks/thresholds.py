"""Threshold games against their closed forms."""

import time

import numpy as np

import team_symmetric_envs as tse
from tests.benchmarks.measure import row, run_parts
from tests.threshold_games import (
    Dyke,
    EarlyQuorum,
    PostQuorum,
    Quorum,
    ShiftQuorum,
    TiredQuorum,
    TownQuorum,
    TwoJobs,
    WideQuorum,
)

SIZES, SEEDS, PROFILES = (100, 1000, 10_000, 100_000), 5, 40
KINDS = Quorum, WideQuorum, TwoJobs, ShiftQuorum, EarlyQuorum, TiredQuorum
KINDS += PostQuorum, Dyke, TownQuorum
ROUNDING = 1e-12  # A game with a table gets an exact figure, and no interval.


def games(kind):
    """Volunteers and a majority, at each size."""
    for size in SIZES:
        for needed in (1, size // 2):
            yield kind(team_sizes=(size,) * len(kind.teams), needed=needed)


def near_equilibrium(game, rng):
    """A probability of helping that is up to one deviation of the count away."""
    p = game.mixed_equilibrium()
    return p + rng.uniform(-1, 1) * (p * (1 - p) / game.team_sizes[0]) ** 0.5


def figure(game, p, seed):
    if isinstance(game, Quorum):
        return tse.regret_with_error(game, game.profile(p), seed)
    return tse.policy_regret_with_error(tse.parallel_env(game), lambda *_: game.strategy(p), seed)


def coverage(kinds=KINDS):
    """game | players | needed | share of intervals that cover | median error over the truth"""
    for kind in kinds:
        for game in games(kind):
            rng, covered, widths = np.random.default_rng(0), [], []
            for seed in range(PROFILES):
                regret, error = figure(game, p := near_equilibrium(game, rng), seed)
                covered.append(abs(regret[0] - game.true_regret(p)) <= error[0] + ROUNDING)
                widths.append(error[0] / game.true_regret(p))
            row(kind.__name__, game.team_sizes[0], game.needed, np.mean(covered), np.median(widths))


def solved(game, seed):
    try:
        return tse.solve(game, seed=seed)
    except tse.SolveError as error:
        return error  # It holds the best profile.


def true_share(game, strategies):
    """Of the uniform policy's regret."""
    uniform = np.full_like(strategies[0], 1 / strategies[0].shape[-1])
    return max(map(game.true_regret, strategies)) / game.true_regret(uniform)


def solving(kinds=KINDS):
    """game | players | needed | true share of the uniform's: median | worst | errors | seconds"""
    for kind in kinds:
        for game in games(kind):
            began = time.process_time()
            found = [solved(game, seed) for seed in range(SEEDS)]
            shares = [true_share(game, one.strategies) for one in found]
            errors = sum(isinstance(one, tse.SolveError) for one in found)
            seconds = (time.process_time() - began) / SEEDS
            label = kind.__name__, game.team_sizes[0], game.needed
            row(*label, np.median(shares), max(shares), errors, seconds)


if __name__ == "__main__":
    run_parts(coverage, solving)
