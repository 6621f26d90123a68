"""The solver's reliability, and its cost on large games."""

import re
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import team_symmetric_envs as tse
from team_symmetric_envs.equilibria.stage_game import table_regret
from tests.benchmarks.measure import row, run_parts, seconds
from tests.processes import python
from tests.samples import SHAPES, payoff_shape


def integer_games():
    """games | worst regret over spread, rechecked in NumPy | methods"""
    rng, methods, worst = np.random.default_rng(2024), Counter(), 0.0
    for sizes, actions in SHAPES:
        for top in (1, 2, 10):
            payoffs = rng.integers(0, top + 1, (2400, *payoff_shape(sizes, actions))) * 1.0
            found = tse.solve_batch(sizes, actions, payoffs)
            spreads = np.ptp(payoffs.reshape(2400, len(sizes), -1), axis=2).clip(min=1)
            worst = max(worst, (table_regret(payoffs, sizes, found.strategies) / spreads).max())
            methods.update(found.method.tolist())
    row(methods.total(), worst, dict(methods))


def stochastic_games():
    """states | games | median s | slowest s | worst regret over spread | methods"""
    shapes = [((2, 2), 2), ((1, 1), 3), ((2, 1, 2), 2), ((3, 2), (2, 3))]
    for states, games in ((2, 40), (5, 60), (10, 40), (20, 24), (50, 24), (100, 12)):
        times, methods, worst = [], Counter(), 0.0
        for seed in range(games):
            discount = (0.99, 0.9, 0.5)[seed % 3]
            game = tse.random_stochastic(*shapes[seed % 4], 500 + seed, states, discount)
            started = time.perf_counter()
            found = tse.solve(game)
            times.append(time.perf_counter() - started)
            worst = max(worst, (tse.regret(game, found.strategies) / game.spread).max())
            methods[found.method] += 1
        row(states, games, np.median(times), max(times), worst, dict(methods))


def peak_bytes():
    """Linux only. `ru_maxrss` would not do: a new process inherits its parent's."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def extra_memory(players, actions):
    """The growth of the process's peak memory, in tables, from making and solving the game."""
    tse.solve(tse.gmp())
    before = peak_bytes()
    game = tse.random_general_sum((players, players), actions)
    tse.solve(game)
    return (peak_bytes() - before) / game.payoffs.nbytes


def large_teams():
    """players a team | actions | cells | median s of 5 games | peak memory in tables"""
    for players, actions in ((100, 2), (316, 2), (1000, 2), (3162, 2), (10, 3), (20, 3), (36, 3)):
        games = (tse.random_general_sum((players, players), actions, seed) for seed in range(5))
        times = [seconds(partial(tse.solve, game), 0) for game in games]
        cells, memory = len(tse.count_vectors(players, actions)) ** 2, ""
        if cells > 400_000:  # Smaller tables vanish in the interpreter's own memory.
            code = (
                f"from tests.benchmarks.solver import *; print(extra_memory({players}, {actions}))"
            )
            memory = float(python(code).stdout)
        row(players, actions, cells, np.median(times), memory)


if __name__ == "__main__":
    tse.solve(tse.gmp())
    run_parts(large_teams, integer_games, stochastic_games)
