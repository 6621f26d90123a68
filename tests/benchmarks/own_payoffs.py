"""Games with own payoffs: the solver against brute force and two peers, and learning.

The peers pin other versions of NumPy and Gambit than ours. Put them on PYTHONPATH by themselves:

    pip install --no-deps --target PEERS gameanalysis==8.1.0 pygambit==17.0.0b2

Each algorithm tries a third of its default rates, those rates, and three times them, at the smaller
size on another seed. A congestion game has two teams and four links, and each seed is another game.
"""

import itertools
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special

import team_symmetric_envs as tse
from tests import selfish_games as selfish
from tests.benchmarks.measure import row, run_parts, seconds

SEEDS, SEARCH_SEED, RATES = (11, 12, 13), 10, (1 / 3, 1, 3)
# Each env's steps, and the sizes of its teams.
TASKS = {"commute": (50_000, (50, 1000)), "crowd_modelling": (200_000, (50, 1000))}
TASKS |= {"congestion": (50_000, (5, 50))}


def brute_force():
    """games | equilibria | worst regret on the expanded game | lists that are exhaustive"""
    regrets, exhaustive = [], 0
    for seed in range(1000):
        game, tables = selfish.random_game(seed)
        exhaustive += (listed := tse.solve_all(game)).exhaustive
        regrets += [
            selfish.regret(game, tables, x.strategies).max() for x in (tse.solve(game), *listed)
        ]
    row(1000, len(regrets), max(regrets), exhaustive)


def saved(game, name, read, **options):
    with tempfile.TemporaryDirectory() as folder:
        tse.save_game(game, path := Path(folder, name), **options)
        return read(path)


def against_gambit(first_seed=10_000, count=500):
    """payoffs | games | Gambit's symmetric equilibria | listed | joined to a listed one | missed"""
    import pygambit

    for ties in (False, True):
        seeds = (seed for seed in itertools.count(first_seed) if bool(seed % 4) == ties)
        games = ((seed, *selfish.random_game(seed, most_players=4)) for seed in seeds)
        small = (one for one in games if np.dot(one[1].team_sizes, one[1].num_actions) <= 9)
        found = np.zeros(3, int)
        for seed, game, tables in itertools.islice(small, count):
            theirs = saved(game, "game.nfg", lambda path: pygambit.read_nfg(str(path)))
            ours = np.array([np.hstack(one.strategies) for one in tse.solve_all(game)])
            for x in gambits_symmetric(theirs, game, tables, ties):
                if np.abs(ours - np.hstack(x)).max(axis=1).min() < (1e-3 if ties else 1e-6):
                    found[0] += 1
                else:
                    found[1 if any(joined(game, tables, x, y) for y in ours) else 2] += 1
                    print(f"Seed {seed}, own payoffs {game.own_payoffs}: {np.hstack(x)}")
        row("whole" if ties else "normal", count, found.sum(), *found)


def joined(game, tables, strategies, goal, step=0.02):
    """Whether short steps through equilibria, judged by brute force, lead from one to the other."""
    edges, x = np.cumsum(game.num_actions)[:-1], np.hstack(strategies)

    def slacks(flat):
        profile = np.split(flat, edges)
        paid = (selfish.lone_payoffs(game, t, profile, team) for team, t in enumerate(tables))
        return np.hstack([1e-7 + own @ u - u for own, u in zip(profile, paid)])

    sums = {"type": "eq", "fun": lambda flat: [own.sum() - 1 for own in np.split(flat, edges)]}
    for _ in range(200):
        if np.abs(x - goal).max() <= step:
            return True
        nearer = optimize.minimize(
            lambda flat: np.square(flat - goal).sum(),
            x,
            bounds=np.clip(np.add.outer(x, [-step, step]), 0, 1),
            constraints=[sums, {"type": "ineq", "fun": slacks}],
            tol=1e-10,
        ).x
        if slacks(nearer).min() < -1e-7 or np.abs(nearer - x).max() < 1e-4:
            return False
        x = nearer
    return False


def gambits_logit(theirs):
    """At its default regret, the path stops 0.002 short of a triple root. Lower, it may not end."""
    from pygambit import nash

    def count(event):
        if next(steps) > 100_000:
            raise TimeoutError

    for regret in (1e-12, 1e-8):
        steps = itertools.count()
        with suppress(RuntimeError):  # Gambit turns any error into this.
            return nash.logit_solve(theirs, maxregret=regret, event_callback=count).equilibrium
    print("Gambit's logit path did not end.")


def gambits_symmetric(theirs, game, tables, ties):
    """Those that its pure, polynomial and logit methods find, each once."""
    from pygambit import nash

    profiles = [
        *nash.enumpure_solve(theirs).equilibria,
        *nash.enumpoly_solve(theirs, maxregret=1e-12, max_rectangles=2000).equilibria,
    ]
    if ties:  # Without them, the polynomial method finds all.
        profiles.append(gambits_logit(theirs))
    found = []
    for profile in (one for one in profiles if one is not None):
        each = [np.array([p for _, p in own], float) for own in profile]
        teams = [[each[player] for player in team] for team in game.players]
        x = [team[0] for team in teams]
        symmetric = all(np.ptp(team, axis=0).max() < 1e-6 for team in teams)
        new = all(np.abs(np.hstack(x) - np.hstack(y)).max() > 1e-6 for y in found)
        if symmetric and new and selfish.regret(game, tables, x).max() < 1e-7:
            found.append(x)
    return found


def against_gameanalysis():
    """sizes | actions | solve, s | its regret | method | solved of 20 | s each | median ratio"""
    from gameanalysis import gamereader, nash, utils

    def comb(n, k, exact=False, **options):
        return special.comb(n, k, exact=exact, **options)

    # It was written for an older SciPy.
    utils.sps = SimpleNamespace(comb=comb)
    optimize.linesearch.LineSearchWarning = RuntimeWarning
    methods = {
        "replicator": nash.replicator_dynamics,
        "L-BFGS-B": partial(nash.regret_minimize, gtol=1e-14),
    }
    for sizes, actions in (((5,), (3,)), ((20,), (4,)), ((3, 3), (3, 3)), ((10, 10), (3, 3))):
        rng = np.random.default_rng(0)
        games = [
            tse.TeamGame(sizes, actions, selfish.random_tables(sizes, actions, rng))
            for _ in range(20)
        ]
        peers = [
            saved(g, "g.json", lambda p: gamereader.loads(p.read_text()), egta=True) for g in games
        ]
        ours = np.array([seconds(partial(tse.solve, game), 0.02) for game in games])
        worst = max(tse.solve(game).regret / game.spread.max() for game in games)
        for name, method in methods.items():
            times, solved = [], []
            for game, peer in zip(games, peers):
                times.append(seconds(run := partial(method, peer, peer.uniform_mixture()), 0.02))
                x = [own / own.sum() for own in np.split(run(), np.cumsum(actions)[:-1])]
                solved.append(tse.regret(game, x).max() <= 1e-6 * game.spread.max())
            ratio = median((times / ours)[solved]) if any(solved) else np.nan
            row(sizes, actions, median(ours), worst, name, sum(solved), median(times), ratio)


def share(name, size, algo, seed, factor=1, **params):
    """Of the uniform policy's regret, with the default learning rates times `factor`."""
    from rllib_delac import train

    hidden, settings = name == "congestion", {"estimate_budget": 0}
    params |= {"size": size, "game_seed": seed} if hidden else {"team_sizes": (size,)}
    run = partial(train, selfish.Congestion if hidden else name, algo, seed=seed, env_config=params)
    usual = run(
        steps=1, rewards="own", settings=settings | {"schedule_steps": TASKS[name][0]}
    ).settings
    settings |= {key: factor * usual[key] for key in ("lr", "critic_lr") if usual.get(key)}
    result = run(steps=TASKS[name][0], rewards="own", settings=settings)
    if not hidden:
        return result.regret / result.uniform_regret, result.policy
    env = selfish.Congestion(**params)
    return env.true_regret(result.policy) / env.true_regret(lambda *_: [0.25] * 4), result.policy


def learning(names=TASKS, algos=("delac", "ippo", "iql")):
    """env | algorithm | factor on its rates | agents a team | shares by seed | CPU seconds each"""
    for name in names:
        sizes = TASKS[name][1]
        for algo in algos:
            factor = min(RATES, key=lambda x: share(name, sizes[0], algo, SEARCH_SEED, x)[0])
            for size in sizes:
                began = time.process_time()
                shares = [f"{share(name, size, algo, seed, factor)[0]:.2%}" for seed in SEEDS]
                row(
                    name,
                    algo,
                    factor,
                    size,
                    ", ".join(shares),
                    (time.process_time() - began) / len(SEEDS),
                )


def mean_field():
    """effort | policy | share by backward induction | by NashConv with the last action | by it"""
    for effort in (1.0, 0.0):
        keyed = partial(selfish.openspiel_nash_conv, remembers=True)
        measures = (
            partial(selfish.mean_field_regret, effort=effort),
            keyed,
            selfish.openspiel_nash_conv,
        )
        game = tse.parallel_env("crowd_modelling", team_sizes=(1000,), effort=effort).scenario
        policies = {"solve": selfish.by_time_and_place(tse.solve(game).strategies[0])}
        for seed in SEEDS:
            policies[f"DelAC {seed}"] = share(
                "crowd_modelling", 1000, "delac", seed, effort=effort
            )[1]
        for label, policy in policies.items():
            row(effort, label, *(of(policy) / of(lambda *_: [1 / 3] * 3) for of in measures))


def own_states():
    """scenario | agents a team | solve's share | its interval | CPU seconds"""
    for name in ("crowd_modelling", "constrained_rps", "battlefield", "delivery_fleets"):
        for size in (50, 1000, 100_000) if name == "crowd_modelling" else (1000,):
            sizes = (size,) * len(tse.parallel_env(name).teams)
            game, began = tse.parallel_env(name, team_sizes=sizes).scenario, time.process_time()
            found, spent = tse.solve(game), time.process_time() - began
            uniform = tse.regret(game, [0 * x + 1 / x.shape[2] for x in found.strategies]).max()
            row(name, size, found.regret / uniform, found.regret_error / uniform, spent)


if __name__ == "__main__":
    run_parts(brute_force, against_gambit, against_gameanalysis, learning, mean_field, own_states)
