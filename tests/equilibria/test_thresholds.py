"""Threshold games, where a player matters only in rare counts, against their closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import team_symmetric_envs as tse
from tests.benchmarks.thresholds import figure, near_equilibrium, true_share
from tests.threshold_games import (
    Dyke,
    EarlyQuorum,
    PostQuorum,
    Quorum,
    ShiftQuorum,
    TiredQuorum,
    TownQuorum,
    TwoJobs,
    WideQuorum,
)


@settings(max_examples=6)
@given(st.sampled_from([1000, 100_000]), st.floats(0, 1), st.integers(0, 999))
@pytest.mark.parametrize("kind", [Quorum, WideQuorum])
def test_a_threshold_on_one_action_is_summed_exactly(kind, size, share, seed):
    game = kind(team_sizes=(size, size), needed=1 + int(share**4 * size / 2))
    helping = near_equilibrium(game, np.random.default_rng(seed))
    regret, error = figure(game, helping, seed)
    assert regret == pytest.approx([game.true_regret(helping)] * 2, rel=1e-5, abs=1e-10)
    assert (abs(regret - game.true_regret(helping)) <= error).all()


@pytest.mark.parametrize("kind", [TwoJobs, ShiftQuorum])
@pytest.mark.parametrize("needed", [1, 500])
def test_intervals_allow_for_pivots_that_draws_miss(kind, needed):
    game, rng, covered = kind(needed=needed), np.random.default_rng(0), 0
    for seed in range(3):
        regret, error = figure(game, helping := near_equilibrium(game, rng), seed)
        covered += abs(regret[0] - game.true_regret(helping)) <= error[0] < 0.01
    assert covered == 3


@pytest.mark.parametrize(
    "game",
    [
        Quorum(),
        Quorum(needed=500),
        WideQuorum(),
        ShiftQuorum(),
        EarlyQuorum(),
        TiredQuorum(team_sizes=(100,)),
        PostQuorum(),
        Dyke(),
        pytest.param(Dyke(needed=500, lasting=True), marks=pytest.mark.slow),
        pytest.param(TownQuorum(), marks=pytest.mark.slow),
        pytest.param(TwoJobs(team_sizes=(100, 100)), marks=pytest.mark.slow),
        pytest.param(TwoJobs(team_sizes=(100_000, 100_000)), marks=pytest.mark.slow),
    ],
    ids=lambda game: f"{type(game).__name__}-{game.team_sizes[0]}-{game.needed}",
)
def test_they_are_solved(game):
    found = tse.solve(game, seed=2)
    assert true_share(game, found.strategies) <= 0.005
    assert abs(max(map(game.true_regret, found.strategies)) - found.regret) <= found.regret_error


@pytest.mark.parametrize("kind", [Quorum, ShiftQuorum])
def test_the_action_that_counts_may_come_last(kind):
    @dataclass(kw_only=True)
    class Reversed(kind):
        teams = dict.fromkeys(kind.teams, ("leave", "rest", "help"))

        def play(self, when, counts):
            counts = [np.stack([c[..., 2], c[..., 0] + c[..., 1]], axis=-1) for c in counts]
            paid, moves = super().play(when, counts)
            return paid, moves if kind is Quorum else [0]

    game, rows = Reversed(), (7,) if kind is Quorum else (3, 2)
    found = tse.regret(game, [np.tile([0.5, 0.494, 0.006], (*rows, 1))] * len(game.teams))
    assert found[0] == pytest.approx(kind().true_regret(0.006), rel=1e-5)


@pytest.mark.parametrize("kind", [Quorum, ShiftQuorum])
def test_a_team_with_one_action_may_stand_by(kind):
    @dataclass(kw_only=True)
    class Watched(kind):
        teams = {"a": ("help", "rest"), "b": ("watch",)}
        team_sizes: tuple[int, int] = (1000, 1)

        def states(self):
            return [("early", "late"), ("here",)]

        def start(self):
            return [(0.5, 0.5), (1,)]

        def play(self, when, counts):
            paid, moves = super().play(when, counts)
            return [paid[0], 0], moves if kind is Quorum else [*moves, 0]

    game, rows = Watched(), (7,) if kind is Quorum else (3, 2)
    profile = np.tile([0.006, 0.994], (*rows, 1)), np.ones((7, 1) if kind is Quorum else (3, 1, 1))
    assert tse.regret(game, profile) == pytest.approx([game.true_regret(0.006), 0], rel=1e-5)


def test_a_vote_between_teams():
    @dataclass(kw_only=True)
    class Vote(Quorum):
        def play(self, state, counts):
            a, b = (team[:, 0] for team in counts)
            return [(a > b) - self.cost * a, (b > a) - self.cost * b], {"day": state["day"]}

    game, counts = Vote(), np.arange(1001)
    gain = binom.pmf(counts, 999, 0.3) @ binom.pmf(counts, 1000, 0.3) - game.cost
    regret, error = tse.regret_with_error(game, game.profile(0.3))
    assert (abs(regret - 0.7 * gain / (1 - game.discount)) <= error).all()
    assert (error < 0.1 * regret).all()


def test_a_threshold_in_the_next_state():
    @dataclass(kw_only=True)
    class Watch(Quorum):
        """With no volunteer in team a, the next day is a bad one for it."""

        def play(self, state, counts):
            rewards = [-1.0 * (state["day"] == 1) - self.cost * c[:, 0] for c in counts]
            return rewards, {"day": 1 * (counts[0][:, 0] == 0)}

    game, helping = Watch(), 0.006
    gain = game.discount * (1 - helping) ** 999 - game.cost
    regret = tse.regret(game, game.profile(helping))[0]
    assert regret == pytest.approx((1 - helping) * gain / (1 - game.discount), rel=1e-5)
