"""One policy, trained on teams of 20 to 200, and scored at sizes from 2 to 10,000.

Each of five seeds trains for 1,000,000 steps.
"""

from functools import cache, partial

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import train
from tests.benchmarks.large_teams import FIVE
from tests.benchmarks.long_runs import FRESH, kept
from tests.benchmarks.measure import row, run_parts
from tests.own_scenarios import scenario

SEEDS = range(10, 15)  # Lower seeds were used in building it.
SIZES = 2, 5, 20, 50, 200, 1000, 10_000


@cache
def game_and_uniform_regret(name, size):
    game = scenario(name, size)
    even = [np.full((len(game.observations), a), 1 / a) for a in game.roster.num_actions]
    return game, tse.regret(game, even, FRESH).max()


def shares(name, profile):
    games = map(partial(game_and_uniform_regret, name), SIZES)
    return [tse.regret(game, profile, FRESH).max() / uniform for game, uniform in games]


def learned(name, own, steps, seed):
    """`own` is the env's own team size, for which the critic's games are solved."""
    game, settings = scenario(name, own), {"team_size_range": (20, 200), "scoring_steps": 8}
    networks = train(
        name, "delac", steps, seed, env_config={"team_sizes": game.team_sizes}, settings=settings
    ).policy.networks
    return shares(name, [network.strategies(game.observations) for network in networks])


def curves(names=FIVE, own=10_000, seeds=SEEDS, steps=1_000_000):
    """scenario | its own size | the median share at each of SIZES | the range at the last"""
    for name in names:
        runs = np.array(
            [
                kept(f"sizes-{name}-{own}-{steps}-{k}", partial(learned, name, own, steps, k))
                for k in seeds
            ]
        )
        ends = f"{runs[:, -1].min():.1%} to {runs[:, -1].max():.1%}"
        row(name, own, *(f"{x:.1%}" for x in np.median(runs, axis=0)), ends)


def longer():
    """As `curves`, with twice the steps, for the scenario that needs them."""
    curves(["network_slicing"], steps=2_000_000)


def solved_for_the_range():
    """As `curves`, for one seed, where the env's own size is the range's top."""
    curves(own=200, seeds=SEEDS[:1])


def equilibria():
    """scenario | the share at each of SIZES of `solve`'s equilibrium at 200 a team"""
    for name in FIVE:
        row(name, *(f"{x:.1%}" for x in shares(name, tse.solve(scenario(name, 200)).strategies)))


if __name__ == "__main__":
    run_parts(curves, longer, solved_for_the_range, equilibria)
