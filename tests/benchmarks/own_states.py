"""Scenarios whose agents have their own states, with default settings.

A share is regret over the uniform policy's, both on episodes that the run never saw.
"""

from functools import cache, partial
from itertools import product

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import exploit, train
from team_symmetric_envs.equilibria.own_states.exact import exact_regret
from team_symmetric_envs.equilibria.own_states.marginal import marginal_regret
from tests.benchmarks.long_runs import FRESH, episodes, trained
from tests.benchmarks.measure import row, run_parts, seconds
from tests.own_state_games import OWN_STATES, RandomPolicy, Workshop

SEEDS = (20, 21, 22)  # Lower ones were used to choose the defaults.
STEPS = 1_000_000
THOUSANDS = {"team_sizes": (1000, 1000)}


@cache
def policy_of(name, algo, steps, seed):
    return trained(name, name, steps, algo, seed, env_config=THOUSANDS)


def closed_form(seeds=SEEDS):
    """seed | blue's first move at 200,000 steps, of 2/3 | red's | return, of -1/3 | share"""
    env = tse.parallel_env("constrained_rps", **THOUSANDS)
    for seed in seeds:
        policy = policy_of("constrained_rps", "delac", 200_000, seed)
        seen = env.reset(seed=0)[0]
        first = [policy(seen[agent], agent)[1] for agent in ("blue_0", "red_0")]
        paid = np.mean([r["blue_0"] for r in episodes(env, policy, set(seen), 20)])
        row(seed, *first, paid, share("constrained_rps", policy))


@cache
def uniform_regret(name):
    env = tse.parallel_env(name, **THOUSANDS, sees_teams=False)
    actions = env.scenario.roster.num_actions[0]
    return tse.policy_regret(env, lambda *_: [1 / actions] * actions, FRESH).max()


def share(name, policy):
    regret = tse.policy_regret(tse.parallel_env(name, **THOUSANDS), policy, FRESH).max()
    percent = 100 * regret / uniform_regret(name)
    return f"{percent:.2g}%" if percent < 10 else f"{percent:.0f}%"


def learned(name, algo, steps=STEPS, seeds=SEEDS):
    return ", ".join(share(name, policy_of(name, algo, steps, seed)) for seed in seeds)


def learning():
    """scenario | DelAC's shares after 1,000,000 steps | IPPO's | MAPPO's"""
    for name in OWN_STATES:
        row(name, *(learned(name, algo) for algo in ("delac", "ippo", "mappo")))


def held_out():
    """Workshop, which chose no default: agents a team | critic | shares after 100,000 steps"""
    for players, critic in product((10, 50, 1000), ("flows", "pooled")):
        if (players, critic) != (1000, "pooled"):
            options = {"env_config": {"team_sizes": (players, players)}}
            options["settings"] = {"critic": critic}
            results = [train(Workshop, "delac", 100_000, seed, **options) for seed in SEEDS[:2]]
            row(players, critic, ", ".join(f"{r.regret / r.uniform_regret:.2%}" for r in results))


def agreement():
    """constrained_rps, a random policy: agents a team | exact regret | marginal | by exploit"""
    for players in (1, 2, 5, 30):
        # The exact deviator sees the shares, and the marginal one does not.
        params = {"team_sizes": (players, players), "sees_teams": players <= 5}
        env = tse.parallel_env("constrained_rps", **params)
        policy, rng = RandomPolicy(env, FRESH), np.random.default_rng(0)
        played = exploit("constrained_rps", policy, env_config=params)
        figures = marginal_regret(env.scenario, policy.play, rng, 4096)
        for team in range(2):
            exact = exact_regret(env.scenario, policy.play, team) if players <= 5 else ""
            pairs = figures, (played.regret, played.regret_error)
            row(players, exact, *(f"{x[team]:.3g} ± {error[team]:.2g}" for x, error in pairs))


def step_cost():
    """scenario | microseconds a batched step at 100 a team | at 100,000 | ratio"""
    rng, games = np.random.default_rng(0), 1024
    for name in OWN_STATES:
        costs = []
        for players in (100, 100_000):
            rules = type(tse.parallel_env(name).scenario)(team_sizes=(players, players))
            counts = [
                rng.multinomial(players, np.full(x * a, 1 / (x * a)), games).reshape(-1, x, a)
                for x, a in zip(rules.num_states, rules.roster.num_actions)
            ]
            costs.append(seconds(partial(rules.step, np.zeros(games, int), counts, rng), 2))
        row(name, *(1e6 * cost / games for cost in costs), costs[1] / costs[0])


if __name__ == "__main__":
    print(__doc__)
    run_parts(step_cost, agreement, closed_form, learning, held_out)
