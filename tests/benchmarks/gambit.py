"""Speed against Gambit, and Gambit's verdict on our answers and files."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pygambit

import team_symmetric_envs as tse
from tests.benchmarks.measure import row, run_parts, seconds
from tests.samples import EDGE_CASES, edge_game


def through_gambit(game, outcomes=False):
    """Our file as Gambit reads it, and Gambit's file of that as we read it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "game.nfg")
        tse.save_game(game, path, outcomes)
        theirs = pygambit.read_nfg(str(path))
        path.write_text(theirs.to_nfg())
        return theirs, tse.load_game(path)


def gambit_regret(theirs, game, strategies):
    per_player = [x.tolist() for x, size in zip(strategies, game.team_sizes) for _ in range(size)]
    return float(theirs.mixed_strategy_profile(per_player).max_regret())


def speed():
    """players a team | games | solve, s | logit_solve, s | ratio of the means"""
    for players, count in ((2, 20), (3, 10), (5, 5)):
        games = [tse.random_general_sum((players, players), 2, seed) for seed in range(count)]
        ours = np.mean([seconds(partial(tse.solve, game), 0.1) for game in games])
        expanded = [through_gambit(game)[0] for game in games]
        theirs = np.mean([seconds(partial(pygambit.nash.logit_solve, g), 0.1) for g in expanded])
        row(players, count, ours, theirs, round(theirs / ours))


def agreement():
    """games | equilibria | worst regret by Gambit, over spread | worst gap on uniform play"""
    shapes = [((2, 2), 2), ((1, 1), 4), ((3, 2), (2, 3)), ((2, 1, 2), 2)]
    games = [tse.random_general_sum(*shapes[seed % 4], seed) for seed in range(40)]
    games += [edge_game(name) for name in EDGE_CASES]
    worst = gap = listed = 0
    for number, game in enumerate(games):
        theirs, back = through_gambit(game, outcomes=number % 8 < 4)
        assert back == game
        spread, uniform = game.spread.max() or 1, [np.full(a, 1 / a) for a in game.num_actions]
        for found in [tse.solve(game), *tse.solve_all(game)]:
            worst = max(worst, gambit_regret(theirs, game, found.strategies) / spread)
            listed += 1
        gap = max(
            gap,
            abs(gambit_regret(theirs, game, uniform) - tse.regret(game, uniform).max()) / spread,
        )
    assert worst < 1e-9 and gap < 1e-9
    row(len(games), listed, worst, gap)


if __name__ == "__main__":
    tse.solve(tse.gmp())
    run_parts(speed, agreement)
