"""Regret measured from play alone, against the truth. Every model is hidden from it.

Each game is behind a plain ParallelEnv. The truth is from sampling or backward induction.
"""

import time
from functools import partial

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import cross_play, exploit, train
from tests.benchmarks.long_runs import trained
from tests.benchmarks.measure import row, run_parts
from tests.benchmarks.responses import HALF_TRAINED
from tests.hidden_games import (
    episode_regret,
    hidden,
    random_signal_case,
    random_stochastic_case,
    table_policy,
)
from tests.signal_games import FORMS, SignalEnv, SignalGame

FIRST = 200  # Lower seeds were used in development.
TAG = "mpe2.simple_tag_v4:parallel_env"


def signal_cases(players):
    for seed in range(FIRST, FIRST + 4):
        rules = SignalGame(FORMS[seed % 3], players, 3 + seed // 3 % 2, seed % 2, seed)
        yield random_signal_case(rules, seed)


def random_policies():
    """games | figures | least share of the true regret found | median | greatest | seconds each"""
    kinds = {f"signals, {n}v{n}": signal_cases(n) for n in (2, 5, 50)}
    kinds["stochastic"] = map(random_stochastic_case, range(FIRST, FIRST + 8))
    for label, cases in kinds.items():
        started = time.process_time()
        found = [exploit(make, policy).regret / true for make, policy, true in cases]
        shares = (f"{share:.0%}" for share in np.quantile(found, [0, 0.5, 1]))
        row(label, np.size(found), *shares, (time.process_time() - started) / len(found))


def equilibria():
    """games | intervals | those that reach zero or below"""
    for label, players in (("2v2", 2), ("5v5", 5)):
        low = []
        for seed in range(FIRST, FIRST + 25):
            game = tse.random_zero_sum((players, players), (3, 3), game_seed=seed)
            policy = table_policy(hidden(game)().teams, tse.solve(game).strategies)
            found = exploit(hidden(game), policy, 10_000, seed)
            low += list(found.regret - found.regret_error)
        row(label, len(low), f"{np.mean(np.array(low) <= 0):.0%}")


def signal_run(players, seed):
    rules = SignalGame(FORMS[seed % 3], players, 3, seed % 2, seed)
    result = train(partial(SignalEnv, rules), steps=HALF_TRAINED, seed=seed)
    played = [[result.policy(s, f"{team}_0") for s in range(rules.signals)] for team in "ab"]
    return result.regret_estimate, rules.regrets(np.array(played)).max()


def stochastic_run(seed, cycles=10):
    game = tse.random_stochastic(game_seed=seed)
    result = train(make := hidden(game, max_cycles=cycles), steps=HALF_TRAINED, seed=seed)
    states = np.eye(game.num_states, dtype=np.float32)
    played = [np.array([result.policy(s, own[0]) for s in states]) for own in make().teams.values()]
    return result.regret_estimate, episode_regret(game, played, cycles).max()


def estimates():
    """games | runs with a regret_estimate, of five | its least ratio to the truth | greatest"""
    kinds = {f"signals, {n}v{n}": partial(signal_run, n) for n in (2, 5, 50)}
    for label, run in (kinds | {"stochastic": stochastic_run}).items():
        ratios = np.divide(*np.transpose([run(seed) for seed in range(FIRST, FIRST + 5)]))
        row(label, np.isfinite(ratios).sum(), np.nanmin(ratios), np.nanmax(ratios))


def jagged_tables():
    """algorithm | seed | true regret | regret_estimate | ratio"""
    for algo in ("delac", "nashq"):
        for seed in range(FIRST, FIRST + 2):
            game = tse.random_general_sum((80, 80), game_seed=seed)
            result = train(hidden(game), algo, seed=seed)
            true = tse.policy_regret(tse.parallel_env(game), result.policy).max()
            row(algo, seed, true, result.regret_estimate, result.regret_estimate / true)


def simple_tag():
    """algorithm | team | regret | joint regret, then the chasers' returns in cross-play"""
    algos = ("delac", "mappo", "ippo")
    policies = {algo: trained("tag", TAG, 300_000, algo, rewards="mean") for algo in algos}
    for algo, policy in policies.items():
        found = exploit(TAG, policy, rewards="mean")
        gains = found.regret, found.regret_error, found.joint_regret, found.joint_regret_error
        for team, *numbers in zip(found.teams, *gains):
            row(algo, team, *("{:.1f} ± {:.1f}".format(*numbers[k : k + 2]) for k in (0, 2)))
    table = cross_play(TAG, policies, 500, rewards="mean")
    for algo, returns, errors in zip(algos, table.returns[..., 0], table.errors[..., 0]):
        row(algo, *(f"{mean:.1f} ± {error:.1f}" for mean, error in zip(returns, errors)))


if __name__ == "__main__":
    print(__doc__)
    run_parts(random_policies, equilibria, estimates, jagged_tables, simple_tag)
