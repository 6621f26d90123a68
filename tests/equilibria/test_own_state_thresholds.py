"""Thresholds among agents with own states, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import team_symmetric_envs as tse
from tests.benchmarks.thresholds import figure, near_equilibrium
from tests.threshold_games import (
    Dyke,
    EarlyQuorum,
    PostQuorum,
    ShiftQuorum,
    TiredQuorum,
    TownQuorum,
)


def assert_covered(game, play, within, others=()):
    """The interval holds the truth, and reaches no further than a share of it."""
    regret, error = tse.regret_with_error(game, [game.by_time(play), *others])
    assert abs(regret[0] - game.true_regret(play)) <= error[0] < within * game.true_regret(play)


def test_own_states_with_two_jobs_and_own_rewards():
    @dataclass(kw_only=True)
    class Chores(ShiftQuorum):
        teams = {"a": ("help", "guard", "rest")}

        def play(self, time, counts):
            done = (counts[0].sum(axis=1)[:, :2] > 0).sum(axis=1)
            return [done[:, None, None] - self.cost * np.array([1, 2, 0])], [0]

    game, x = Chores(horizon=1), np.array([0.005, 0.007, 0.988])
    gains = ((1 - x) ** 999 - game.cost * np.array([1, 2, 0])) * [1, 1, 0]
    regret, error = tse.regret_with_error(game, [np.tile(x, (1, 2, 1))])
    assert abs(regret[0] - (gains.max() - x @ gains)) <= error[0] < 0.1 * regret[0]


@settings(max_examples=4)
@given(st.sampled_from([100, 3000]), st.floats(0, 0.9), st.integers(0, 999))
def test_own_states_are_summed_over_the_action_that_counts(size, share, seed):
    game = TiredQuorum(team_sizes=(size,), needed=1 + int(share**4 * size / 2))
    helping = near_equilibrium(game, np.random.default_rng(seed))
    regret, error = figure(game, helping, seed)
    assert abs(regret[0] - game.true_regret(helping)) <= error[0] < 1e-6


def test_own_states_that_play_differently_are_weighed_by_their_shares():
    game = TiredQuorum()
    x = np.tile([[0.012, 0.3, 0.688], [0.001, 0.9, 0.099]], (3, 1, 1))
    regret, error = tse.regret_with_error(game, [x])
    assert abs(regret[0] - game.true_regret(x)) <= error[0] < 0.1 * regret[0]


def test_a_threshold_among_one_states_agents_is_swept():
    game = EarlyQuorum()
    regret, error = figure(game, 0.012, 0)
    assert abs(regret[0] - game.true_regret(0.012)) <= error[0] < 0.1 * regret[0]


@pytest.mark.parametrize("size", [100, 1000, 100_000])
def test_each_state_may_need_its_own_volunteer(size):
    @dataclass(kw_only=True)
    class EachShift(ShiftQuorum):
        def met(self, counts):
            return (counts[..., 0] >= self.needed).sum(axis=1)

    def true_regret(helping):
        gains = (1 - helping / 2) ** (size - 1) - game.cost
        return np.maximum(gains * (1 - helping), -gains * helping).mean()

    game = EachShift(horizon=1, team_sizes=(size,))
    regret, error = figure(game, 12 / size, 0)
    assert abs(regret[0] - true_regret(12 / size)) <= error[0] < 0.1 * regret[0]
    assert true_regret(tse.solve(game).strategies[0][0, :, 0]) <= 0.005 * true_regret(0.5)


def test_a_hundred_agents_with_own_states_are_sampled_since_exact_sums_take_minutes():
    game = ShiftQuorum(team_sizes=(100,), needed=50)
    regret, error = figure(game, 0.45, 0)
    assert abs(regret[0] - game.true_regret(0.45)) <= error[0] < 0.2 * regret[0] and error[0] > 0


@pytest.mark.parametrize("size, needed, helping", [(100_000, 1, 6e-5), (1000, 500, 0.52)])
def test_a_threshold_may_count_who_is_in_a_state(size, needed, helping):
    assert_covered(PostQuorum(team_sizes=(size,), needed=needed), helping, 1e-4)


def test_a_counted_state_is_swept_where_the_counts_sway_other_moves():
    @dataclass(kw_only=True)
    class Followed(PostQuorum):
        teams = {"a": ("help", "rest"), "b": ("wait",)}

        def states(self):
            return [("at post", "home"), ("bored", "keen")]

        def start(self):
            return [(0, 1), (1, 0)]

        def play(self, time, counts):
            (paid,), (moves,) = super().play(time, counts)
            keen = self.shares(counts)[0][..., 0].sum(axis=1)[:, None, None]
            return [paid, 0], [moves, [(keen, 1), (1 - keen, 0)]]

    assert_covered(Followed(team_sizes=(1000, 1)), 0.006, 1e-4, [np.ones((3, 2, 1))])


def test_a_state_count_that_watchers_have_settled_gets_an_allowance():
    game = PostQuorum(sees_teams=True)

    def watching(observation, agent):
        return game.strategy(0.006 + 1e-3 * game.read(observation, agent)[2][0][0])

    regret, error = tse.policy_regret_with_error(tse.parallel_env(game), watching)
    assert abs(regret[0] - game.true_regret(0.006)) <= error[0]
    assert error[0] > 3 / 4096


@pytest.mark.parametrize("options", [{}, {"lasting": True}, {"selfish": True}], ids=str)
@pytest.mark.parametrize("needed, helping", [(1, 0.006), (500, 0.51)])
def test_one_agent_may_decide_where_all_go(options, needed, helping):
    assert_covered(Dyke(needed=needed, **options), helping, 0.05)


def test_a_lone_agent_may_stand_for_the_weather():
    @dataclass(kw_only=True)
    class Weather(Dyke):
        teams = {"a": ("help", "rest"), "land": ("lie",)}

        def states(self):
            return [("here", "away"), ("dry", "flooded")]

        def start(self):
            return [(1, 0), (1, 0)]

        def play(self, time, counts):
            paid = -counts[1][:, 1, 0] - self.cost * counts[0][..., 0].sum(axis=1)
            return [paid, 0], [0, ~self.met(counts[0])[:, None, None]]

    assert_covered(Weather(team_sizes=(1000, 1)), 0.006, 0.05, [np.ones((3, 2, 1))])


@pytest.mark.parametrize("kind, delay", [(ShiftQuorum, 1), (Dyke, 0.5)])
def test_an_endless_game_allows_for_the_steps_left_out(kind, delay):
    game = kind(horizon=None, discount=0.5)
    regret, error = tse.regret_with_error(game, [np.tile([0.006, 0.994], (1, 2, 1))])
    truth = 0.994 * (delay * 0.994**999 - game.cost) / (1 - game.discount)
    assert abs(regret[0] - truth) <= error[0] < 0.1 * truth


def test_bad_play_after_a_rare_turn_counts():
    """Floods come once in 100,000 steps. Nobody helps in one, and that is most of the regret."""
    game = Dyke(cost=1e-5)
    play = game.by_time(game.mixed_equilibrium())
    play[:, 1] = 0, 1
    assert tse.regret(game, [play])[0] == pytest.approx(game.true_regret(play), rel=0.05)


@settings(max_examples=4)
@given(st.floats(0, 1), st.integers(0, 999))
def test_a_scenario_too_large_for_whole_sweeps_meets_its_pivot(share, seed):
    game = TiredQuorum(team_sizes=(100_000,), needed=1 + int(share**4 * 50_000), horizon=8)
    helping = near_equilibrium(game, np.random.default_rng(seed))
    regret, error = figure(game, helping, seed)
    assert abs(regret[0] - game.true_regret(helping)) <= error[0] < 1e-6


@settings(max_examples=5)
@given(st.integers(2, 5), st.integers(2, 3), st.sampled_from([5000, 100_000]), st.integers(0, 9999))
def test_any_set_of_cells_may_be_counted(states, actions, size, seed):
    rng = np.random.default_rng(seed)
    counted = rng.permutation(np.arange(states * actions)).reshape(states, actions)
    counted = counted < rng.integers(1, states * actions)
    costs = rng.random((states, actions)) / 1000
    moves = rng.dirichlet(np.full(states, 0.5), (states, actions))
    play = rng.dirichlet(np.ones(actions), (2, states))
    shares = [first := rng.dirichlet(np.ones(states))]
    shares.append(np.einsum("x,xa,xay->y", first, play[0], moves))
    chances = np.einsum("tx,txa,xa->t", shares, play, counted)
    needed = int(binom.ppf(rng.choice([1e-4, 0.3, 0.999]), size, chances[1]).clip(1, size))

    @dataclass(kw_only=True)
    class Random(tse.OwnStateScenario):
        teams = {"a": tuple("xyz"[:actions])}

        def states(self):
            return [list("pqrst"[:states])]

        def start(self):
            return [first]

        def play(self, time, counts):
            inside, paid = ((counts[0] * x).sum(axis=(1, 2)) for x in (counted, costs))
            return [(inside >= needed) - paid], [[(moves[..., y], y) for y in range(states)]]

    best = own = np.zeros(states)
    for x, chance in zip(play[::-1], chances[::-1]):
        paid = binom.pmf(needed - 1, size - 1, chance) * counted - costs
        best, own = (paid + moves @ best).max(axis=1), (x * (paid + moves @ own)).sum(axis=1)
    regret, error = tse.regret_with_error(Random(team_sizes=(size,), horizon=2), [play])
    assert abs(regret[0] - first @ (best - own)) <= error[0] < 1e-7


def test_a_scenario_with_many_states_is_swept():
    assert_covered(TownQuorum(districts=60, horizon=2, team_sizes=(100_000,)), 6e-5, 1e-4)


@pytest.mark.parametrize("size, horizon, within", [(1000, 1, 0.1), (100_000, 8, 30)])
def test_a_weighted_vote_is_covered(size, horizon, within):
    @dataclass(kw_only=True)
    class Weighted(ShiftQuorum):
        """Late agents have two votes."""

        def met(self, counts):
            return counts[..., 0] @ [1, 2] >= self.needed

        def true_regret(self, helping):
            late, short = np.arange(size), self.needed - np.array([[1], [2]])
            early = binom.pmf(short - 2 * late, size - 1 - late, helping / (2 - helping))
            gains = (early @ binom.pmf(late, size - 1, helping / 2)).cumsum() - self.cost
            return self.horizon * (gains.clip(min=0) - helping * gains).mean()

    assert_covered(Weighted(team_sizes=(size,), needed=size * 3 // 4, horizon=horizon), 0.5, within)


def test_a_team_with_no_threshold_meets_anothers_rare_failure():
    @dataclass(kw_only=True)
    class Insured(ShiftQuorum):
        teams = {"a": ("help", "rest"), "b": ("insure", "risk")}

        def states(self):
            return [("early", "late"), ("here",)]

        def start(self):
            return [(0.5, 0.5), (1,)]

        def play(self, time, counts):
            (paid,), (moves,) = super().play(time, counts)
            return [paid, 1.0 * ~self.met(counts[0]) * counts[1][:, 0, 0]], [moves, 0]

    game = Insured(team_sizes=(1000, 100), horizon=1)
    regret, _ = tse.regret_with_error(game, [game.by_time(0.012), [[[0, 1]]]])
    assert regret[1] == pytest.approx(0.988**1000, rel=1e-4)


def test_a_steep_slope_is_no_threshold():
    fleets = tse.parallel_env("delivery_fleets", team_sizes=(1000, 1000)).scenario
    found = tse.solve(fleets)
    assert found.method == "optimistic gradient"
    assert found.regret_error < found.regret
