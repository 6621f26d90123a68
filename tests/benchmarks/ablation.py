"""DelAC without each thing that we added to the paper, on seeds that chose no default.

A cell is regret over that with all five, on the same game and seed: the geometric mean, with its
95% interval by Student's t. Above 1, the addition helps. The last parts look again at the two
that show no gain, each against DelAC's defaults.

Stakes and pooled targets need the empirical model, so its row lacks them too. DelAC does without
stakes, since they show no gain. It keeps pooled targets for about a tenth on the scenarios.
"""

from functools import partial
from unittest.mock import patch

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import train
from rllib_delac.critics.counts.critic import CountsCritic, CountsReplay
from rllib_delac.evaluation.play.gains import mean_and_error
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.smooth_games import smooth_game

SEEDS = range(520, 550)
FLOOR = 1e-6  # Of the uniform policy's regret. A ratio of smaller ones would mean nothing.
STAKE_FLOOR = 0.2
EVEN_WEIGHTS = CountsCritic.state_weights


def latest_steps(critic):
    limits = critic.config.replay_capacity, critic.config.replay_bytes
    return CountsReplay(critic.spec.roster, *limits, merged=False)


# How to take each out, and the runs that it gets. Pooled targets and stakes go with the model.
WITHOUT = {
    "empirical model": ({"new_replay": latest_steps}, {}, 12),
    "pooled targets": ({}, {"pool_targets": False}, 12),
    "team exploration": ({}, {"explore_by": "agent"}, 12),
    "steady selection": ({}, {"steady_selection": False}, 30),
    "stakes": ({"state_weights": EVEN_WEIGHTS}, {}, 30),
}


def by_stakes(critic):
    """States weigh by the actors' regret in them. DelAC itself does without this."""
    weights = EVEN_WEIGHTS(critic)
    if not critic.experience.merged or len(weights) == 1:
        return weights
    regrets = critic.stage_regrets(critic.stage_games()) / critic.module.scale.numbers()[1]
    stakes = regrets.max(axis=1).clip(min=0) + 1e-12
    return weights * (stakes + STAKE_FLOOR * stakes.mean())


def log_shares(source_of, steps, seeds, changes, settings, **params):
    with patch.multiple(CountsCritic, **{"state_weights": by_stakes} | changes):
        results = [
            train(source_of(seed), steps=steps, seed=seed, env_config=params, settings=settings)
            for seed in seeds
        ]
    return np.log(
        np.maximum([r.regret / (r.history[0]["regret"] or np.nan) for r in results], FLOOR)
    )


def report(name, ratios):
    mean, error = mean_and_error(ratios[~np.isnan(ratios)])
    row(name, "{:.2g} ({:.2g} to {:.2g})".format(*np.exp([mean, mean - error, mean + error])))


def measure(source_of, steps, **params):
    full = log_shares(source_of, steps, SEEDS, {}, {}, **params)
    for name, (changes, settings, runs) in WITHOUT.items():
        logs = log_shares(source_of, steps, SEEDS[:runs], changes, settings, **params)
        report(name, logs - full[:runs])


def look_again(source_of, steps, seeds, stakes=False):
    logs, even = partial(log_shares, source_of, steps, seeds), {"state_weights": EVEN_WEIGHTS}
    default = logs(even, {})
    report("pooled targets", logs(even, {"pool_targets": False}) - default)
    if stakes:
        report("stakes", default - logs({}, {}))


def five_states(seed):
    return tse.random_stochastic(game_seed=seed)


def in_turn(seed):
    return tse.list_envs()[4 + seed % 5]


def noisy():
    """random general-sum 2v2 games with reward noise 1, for 50,000 steps"""
    measure(lambda seed: tse.random_general_sum(game_seed=seed), 50_000, reward_noise=1.0)


def stochastic():
    """random five-state 2v2 games, for 100,000 steps"""
    measure(five_states, 100_000)


def large_teams():
    """smooth 50v50 games, for 50,000 steps"""
    measure(lambda seed: smooth_game(50, 2, seed), 50_000)


def scenarios():
    """the five scenarios in turn, at their default sizes, for 100,000 steps"""
    measure(in_turn, 100_000)


def more_stochastic():
    """60 more five-state games, for 100,000 steps"""
    look_again(five_states, 100_000, range(600, 660))


def more_scenarios():
    """60 more runs of 100,000 steps, without smart_grid, whose model is too large to pool"""
    look_again(
        in_turn, 100_000, [seed for seed in range(600, 675) if in_turn(seed) != "smart_grid"]
    )


def long_scenarios():
    """20 runs of 500,000 steps on the five scenarios"""
    look_again(in_turn, 500_000, range(560, 580), stakes=True)


if __name__ == "__main__":
    print(__doc__)
    run_parts(
        noisy, stochastic, large_teams, scenarios, more_stochastic, more_scenarios, long_scenarios
    )
