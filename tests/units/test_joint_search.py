"""The search for what a whole team gains, against lists of all its counts and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from team_symmetric_envs.equilibria.sampled import together
from tests.equilibria.test_sampled import Crowding


def best_counts(players, pay, plan=None):
    """What the search picks for a team with three actions, which is paid `pay(counts)`."""

    @dataclass(kw_only=True)
    class Landscape(tse.Scenario):
        teams, levels = {"crew": tuple("abc")}, {"only": 1}
        team_sizes: tuple[int] = (players,)

        def play(self, state, counts):
            (own,) = counts
            assert own.dtype == np.int64 and (own >= 0).all() and (own.sum(axis=1) == players).all()
            return [pay(own)], state

    rules = Landscape()._rules
    plans = together._Plans(rules, rules.uniform_profile(), 0, 1, np.random.default_rng(0))
    return plans.improved(plan, np.zeros(1))[0].tolist()


def test_a_whole_teams_best_counts_are_found_between_the_lattices_points():
    game, rng = Crowding(team_sizes=(1003,)), np.random.default_rng(0)
    plans = together._Plans(game._rules, [np.full((2, 2), 0.5)], 0, 4, rng)
    assert plans.improved(None, np.zeros(2)).tolist() == [[301, 702]] * 2
    gain = together.joint_gains(game._rules, [np.tile([0.0, 1], (2, 1))], rng)
    assert gain == pytest.approx(0.09 / (1 - 0.9), rel=1e-4)


@pytest.mark.parametrize("peak", [(97, 130), (5, 311), (-20, 77), (251, 148)])
def test_the_search_climbs_a_ridge_to_the_best_of_all_counts_and_tries_only_real_ones(peak):
    def pay(counts):
        x, y = (counts[:, :2] - peak).T
        return -40.0 * x**2 - y**2

    every = tse.count_vectors(401, 3)
    assert best_counts(401, pay) == every[pay(every).argmax()].tolist()


def test_the_search_goes_on_with_one_length_for_as_long_as_that_gains():
    """Only moves of ten players climb this stair, and it takes six."""

    def pay(counts):
        first, second, _ = counts.T
        return 1.0 * first * ((second == 191) & np.isin(first, range(95, 156, 10)))

    assert best_counts(401, pay, np.array([[95, 191, 115]])) == [155, 191, 55]


def test_a_plan_is_never_given_up_for_a_worse_one():
    def pay(counts):
        return 2.0 * (counts == [97, 130, 174]).all(axis=1) + counts[:, 0] / 401

    assert best_counts(401, pay) == [401, 0, 0]
    assert best_counts(401, pay, np.array([[97, 130, 174]])) == [97, 130, 174]


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_whole_team_finds_a_prize_that_is_many_costly_steps_away(unit):
    @dataclass(kw_only=True)
    class Ladder(tse.Scenario):
        teams, levels = {"crew": ("climb", "rest")}, {"rung": 6}
        team_sizes: tuple[int] = (4,)

        def play(self, state, counts):
            ((climbing, _),), rung = self.shares(counts), state["rung"]
            paid = np.where(rung == 5, 1.0 * climbing, -0.01 * climbing)
            return [unit * paid + 100], {"rung": np.where(rung == 5, 0, rung + climbing)}

    gain = together.joint_gains(
        Ladder()._rules, [np.tile([0.0, 1], (6, 1))], np.random.default_rng(0)
    )
    lap = 1 - 0.01 * sum(0.9**k for k in range(1, 6))  # From the top rung, and back to it.
    assert gain == pytest.approx(unit * lap / (1 - 0.9**6))
