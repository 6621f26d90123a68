"""Default DelAC's exact regret, on game seeds that played no part in choosing its defaults.

Columns: games | count | steps | mean regret | worst | median share of uniform's | worst share

Smooth payoffs are sums of four random waves in the action shares.
"""

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import train
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.smooth_games import smooth_game

FIRST_SEED = 100


def measure(label, sources, steps, **params):
    results = [train(source, steps=steps, env_config=params) for source in sources]
    regrets = np.array([result.regret for result in results])
    shares = regrets / [result.history[0]["regret"] for result in results]
    percent = [f"{100 * share:.2g}%" for share in (np.median(shares), shares.max())]
    row(label, len(sources), steps, regrets.mean(), regrets.max(), *percent)


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def one_shot():
    """random 2v2 games, half of them zero-sum"""
    makers = (tse.random_zero_sum, tse.random_general_sum)
    games = [make(game_seed=seed) for seed in seeds(10) for make in makers]
    measure("2v2", games, 50_000)
    measure("2v2, reward noise 1", games[:10], 50_000, reward_noise=1.0)


def stochastic():
    """random five-state 2v2 games at discount 0.9"""
    measure("five states", [tse.random_stochastic(game_seed=seed) for seed in seeds(12)], 200_000)


def scenarios():
    """the five scenarios at their default sizes"""
    for name in tse.list_envs()[4:9]:
        measure(name, [name], 500_000)


def large_teams():
    """payoffs that are smooth in the action shares"""
    for players, actions in ((50, 2), (10, 3), (500, 2)):
        games = [smooth_game(players, actions, seed) for seed in seeds(7)]
        measure(f"{players}v{players}, {actions} actions", games, 50_000)


if __name__ == "__main__":
    print(__doc__)
    run_parts(one_shot, stochastic, scenarios, large_teams)
