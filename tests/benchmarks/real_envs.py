"""Default settings on envs whose agents have their own observations.

It takes about two hours on one core, and resumes if BENCHMARK_RUNS names a folder. A signal game is
a plain ParallelEnv, and its regret comes from sampling that uses none of the training code.
Other particle worlds train with their teams' mean rewards.
"""

import importlib
import time
from functools import partial
from itertools import product

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import DelACConfig
from tests.benchmarks.long_runs import SEEDS, episodes, trained
from tests.benchmarks.measure import row, run_parts
from tests.signal_games import FORMS, SignalEnv, SignalGame

SPREAD, SHARED_REWARD = "simple_spread_v4", {"local_ratio": 0}
OTHER_PARTICLES = (
    "simple_tag_v4",
    "simple_adversary_v3",
    "simple_push_v3",
    "simple_reference_v3",
    "simple_speaker_listener_v4",
    "simple_formation_v2",
    "simple_line_v2",
)
FIRST_GAME_SEED = 100  # Lower ones were used to choose the defaults.
SIGNAL_GAMES = [
    SignalGame(FORMS[number % len(FORMS)], *shape, FIRST_GAME_SEED + number)
    for number, shape in enumerate(product((5, 50), (3, 4), (True, False)))
]


def particle_env(name, **params):
    return importlib.import_module(f"mpe2.{name}").parallel_env(**params)


def mean_return(env, policy, learners, team):
    """The team's mean over 300 episodes, and half of its 95% interval."""
    returns = [np.mean([r[a] for a in team]) for r in episodes(env, policy, learners, 300)]
    return np.mean(returns), 1.96 * np.std(returns, ddof=1) / np.sqrt(len(returns))


def spread_policy(algo, seed):
    source = f"mpe2.{SPREAD}:parallel_env"
    return trained(SPREAD, source, 300_000, algo, seed, env_config=SHARED_REWARD)


def spread():
    """algorithm | median return after 300,000 steps | each seed's"""
    env = particle_env(SPREAD, **SHARED_REWARD)
    team = env.possible_agents
    row("random play", mean_return(env, None, [], team)[0])
    for algo in ("delac", "qmix", "ippo", "mappo"):
        scores = [mean_return(env, spread_policy(algo, seed), team, team) for seed in SEEDS]
        each = ", ".join(f"{mean:.1f} ± {error:.1f}" for mean, error in scores)
        row(algo, np.median([mean for mean, _ in scores]), each)


def particle_policy(name):
    return trained(name, f"mpe2.{name}:parallel_env", 100_000, rewards="mean")


def particles():
    """env | team | its return at random | after 100,000 steps, with any opponents at random"""
    for name in OTHER_PARTICLES:
        env, policy = particle_env(name), particle_policy(name)
        teams = tse.with_teams(env).teams
        if "speaker" in teams:  # Two roles, but one side.
            teams = {"both": env.possible_agents}
        for label, team in teams.items():
            scores = [mean_return(env, policy, learners, team) for learners in ([], team)]
            row(name, label, *(f"{mean:.1f} ± {error:.1f}" for mean, error in scores))


def signal_policy(number, seed):
    source = partial(SignalEnv, SIGNAL_GAMES[number])
    return trained(f"signals{number}", source, 100_000, seed=seed)


def signals():
    """teams | signals | payoffs | median share after 100,000 steps | worst share"""
    for number, game in enumerate(SIGNAL_GAMES):
        shares = [game.share(signal_policy(number, seed)) for seed in SEEDS]
        payoffs = f"{game.form}, {'zero' if game.zero_sum else 'general'}-sum"
        percent = [f"{100 * share:.2g}%" for share in (np.median(shares), max(shares))]
        row(f"{game.players}v{game.players}", game.signals, payoffs, *percent)


def sampling():
    """simple_spread: a bare loop's us/step | our sampler's us/step | ratio"""
    source = f"mpe2.{SPREAD}:parallel_env"
    algorithm = DelACConfig().environment(source, env_config=SHARED_REWARD).build_algo()
    env, steps = particle_env(SPREAD, **SHARED_REWARD), algorithm.config.train_batch_size
    choices = np.random.default_rng(0).integers(5, size=(steps, 3)).tolist()
    env.reset(seed=0)

    def bare():
        for chosen in choices:
            env.step(dict(zip(env.possible_agents, chosen)))
            if not env.agents:
                env.reset()

    totals = np.zeros(2)
    for _, (which, work) in product(range(40), enumerate((bare, algorithm._sample))):
        started = time.process_time()
        work()
        totals[which] += time.process_time() - started
    algorithm.stop()
    row(*(1e6 * totals / (40 * steps)).round(), totals[1] / totals[0])


if __name__ == "__main__":
    print(__doc__)
    run_parts(sampling, spread, signals, particles)
