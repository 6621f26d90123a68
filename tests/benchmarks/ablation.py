"""DelAC without each thing that we added to the paper, on seeds that chose no default.

A cell is regret over the default's on the same game and seed: the geometric mean, with its 95%
interval by Student's t. Above 1, the addition helps.
"""

from contextlib import nullcontext
from functools import partialmethod
from unittest.mock import patch

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import train
from rllib_delac.algorithms.delac import by_counts
from rllib_delac.play.gains import mean_and_error
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.smooth_games import smooth_game

SEEDS = range(500, 512)
FLOOR = 1e-6  # Of the uniform policy's regret. A ratio of smaller ones would mean nothing.
LEARNER = by_counts.CountDelACLearner
# The first two have no setting. Pooled targets and stakes need a tally, and go with it.
WITHOUT = {
    "tally": (patch.object(LEARNER, "new_memory", partialmethod(LEARNER.new_memory, False)), {}),
    "stakes": (patch.object(by_counts, "STAKE_FLOOR", 1e9), {}),
    "pooled targets": (nullcontext(), {"pool_targets": False}),
    "team exploration": (nullcontext(), {"explore_by": "agent"}),
    "steady selection": (nullcontext(), {"steady_selection": False}),
}


def measure(sources, steps, **params):
    def logs(change, settings):
        with change:
            results = [
                train(source, steps=steps, seed=seed, env_config=params, settings=settings)
                for source, seed in zip(sources, SEEDS)
            ]
        return np.log([max(r.regret / r.history[0]["regret"], FLOOR) for r in results])

    default = logs(nullcontext(), {})
    for name, variant in WITHOUT.items():
        mean, error = mean_and_error(logs(*variant) - default)
        row(name, "{:.2g} ({:.2g} to {:.2g})".format(*np.exp([mean, mean - error, mean + error])))


def noisy():
    """random general-sum 2v2 games with reward noise 1, for 50,000 steps"""
    measure([tse.random_general_sum(game_seed=seed) for seed in SEEDS], 50_000, reward_noise=1.0)


def stochastic():
    """random five-state 2v2 games, for 100,000 steps"""
    measure([tse.random_stochastic(game_seed=seed) for seed in SEEDS], 100_000)


def large_teams():
    """smooth 50v50 games, for 50,000 steps"""
    measure([smooth_game(50, 2, seed) for seed in SEEDS], 50_000)


def scenarios():
    """the five scenarios at their default sizes, twice each, for 100,000 steps"""
    measure(tse.list_envs()[4:9] * 2, 100_000)


if __name__ == "__main__":
    print(__doc__)
    run_parts(noisy, stochastic, large_teams, scenarios)
