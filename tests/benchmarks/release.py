"""CPU time of what the other benchmarks time, over an earlier release's, run in alternation.

    python -m tests.benchmarks.release CHECKOUT [START_OF_NAME ...]

CHECKOUT is a folder with that release's files. Each side runs in its own process. The columns are:
call | the release's seconds | pairs | median ratio | least | greatest
"""

import gc
import logging
import os
import subprocess
import sys
import time
from functools import cache, partial
from importlib import import_module
from itertools import product
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[2]
ROUNDS, ENOUGH = 20, 40  # A call gets no more rounds once it has had this many seconds.


def timed_calls():
    """What each benchmark times on our side of its ratios, at the benchmark's own size."""
    import team_symmetric_envs as tse
    from rllib_delac import ALGORITHMS, exploit, train
    from tests.benchmarks import envs, from_play, large_teams, race, speed
    from tests.hidden_games import random_stochastic_case
    from tests.own_scenarios import scenario

    def solve_each(games, times=1):
        games = cache(partial(list, games))
        return lambda: [tse.solve(game) for game in games() * times]

    def repeat(call, times):
        for _ in range(times):
            call()

    for algo in ALGORITHMS:
        yield f"speed/{algo}", partial(train, speed.game(), algo, speed.STEPS)
    for algo in ("delac", "ippo", "mappo"):
        plain = partial(train, speed.game(), algo, speed.STEPS, settings={"compiled": False})
        yield f"speed/{algo}/plain", plain
    yield "speed/pettingzoo", partial(train, speed.wrapped, "delac", speed.STEPS)
    for n in (10, 50):
        yield f"speed/{n}v{n}", partial(train, speed.game(n), "delac", speed.STEPS)
    for name in ("random_general_sum", *large_teams.FIVE):
        loop, batched = envs.steppers(name)
        yield f"envs/{name}/loop", partial(repeat, loop, 2000)
        yield f"envs/{name}/batched", partial(repeat, batched, 200)
    for n, actions, times in ((2, 2, 999), (5, 2, 999), (100, 2, 9), (1000, 2, 1), (36, 3, 1)):
        games = map(partial(tse.random_general_sum, (n, n), actions), range(5))
        yield f"solver/{n}v{n}", solve_each(games, times)
    games = (tse.random_stochastic((2, 2), 2, 500 + seed, 20) for seed in range(24))
    yield "solver/stochastic", solve_each(games)
    for n in (50, 1000, 100_000):
        yield f"large_teams/solve/{n}", solve_each(map(scenario, large_teams.FIVE, [n] * 5))
    for algo, n in product(("delac", "nashq", "ippo", "mappo", "ia2c", "iql"), (50, 1000)):
        yield f"large_teams/{algo}/{n}", partial(large_teams.run, algo, n)
    cases = {f"{n}v{n}": next(from_play.signal_cases(n)) for n in (2, 50)}
    for name, case in (cases | {"stochastic": random_stochastic_case(from_play.FIRST)}).items():
        yield f"from_play/{name}", partial(exploit, *case[:2])
    for steps in race.BUDGETS:
        yield f"race/{steps}", partial(train, race.spread, steps=steps)


def other_calls():
    """Short runs of the paths that no benchmark times."""
    import team_symmetric_envs as tse
    from rllib_delac import cross_play, exploit, train
    from tests.benchmarks import race, speed

    def evenly(actions):
        return lambda *_: [1 / actions] * actions

    yield "other/stochastic", partial(train, "random_stochastic")
    stock = partial(train, tse.random_general_sum(), steps=256, settings={"sampler": "stock"})
    yield "other/stock", stock
    for n in (5, 1000):
        flows = partial(train, "constrained_rps", steps=5000, env_config={"team_sizes": (n, n)})
        yield f"other/flows/{n}", flows
    yield "other/spread/ippo", partial(train, race.spread, "ippo", 3000)
    yield "other/exploit", partial(exploit, "random_stochastic", evenly(2))
    yield "other/exploit/spread", partial(exploit, race.spread, evenly(5), 4000)
    yield "other/cross_play", partial(cross_play, speed.wrapped, {"even": evenly(2)}, 10_000)


def serve():
    """With the packages that PYTHONPATH names, and this checkout's benchmarks."""
    for package in ("team_symmetric_envs", "rllib_delac"):
        import_module(package)
    sys.path.insert(0, str(ROOT))
    logging.getLogger("rllib_delac").setLevel(logging.ERROR)
    runs = dict([*timed_calls(), *other_calls()])
    runs["speed/delac"]()  # Compiles the solver.
    print(*runs, flush=True)
    for name in sys.stdin:
        gc.collect()
        started = time.process_time()
        runs[name.strip()]()
        print(time.process_time() - started, flush=True)


def main(checkout, *names):
    from tests.benchmarks.measure import row

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    sides = [
        subprocess.Popen(
            [sys.executable, "-P", __file__], env=os.environ | {"PYTHONPATH": str(root)}, **pipes
        )
        for root in (Path(checkout).resolve(), ROOT)
    ]

    def seconds(side, name):
        print(name, file=side.stdin)
        return float(side.stdout.readline())

    known, _ = (side.stdout.readline().split() for side in sides)
    for name in (name for name in known if name.startswith(names or "")):
        pairs = []
        while len(pairs) <= ROUNDS and sum(map(sum, pairs)) < ENOUGH:
            order = 1 if len(pairs) % 2 else -1  # They take turns to go first.
            pairs.append([seconds(side, name) for side in sides[::order]][::order])
        pairs = pairs[1:] or pairs  # The first round may compile other kernels.
        ratios, before = sorted(now / then for then, now in pairs), median(p[0] for p in pairs)
        row(name, before, len(pairs), median(ratios), ratios[0], ratios[-1])
    for side in sides:
        side.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()
