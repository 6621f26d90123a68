"""The search for what a whole team gains, against lists of all its counts and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests.equilibria.test_sampled import Crowding
from tests.own_scenarios import without_table


def best_pay(players, pay):
    """What the search finds for a team with three actions, which is paid `pay(counts)`."""

    @dataclass(kw_only=True)
    class Landscape(tse.Scenario):
        teams, levels = {"crew": tuple("abc")}, {"only": 1}
        team_sizes: tuple[int] = (players,)

        def play(self, state, counts):
            (own,) = counts
            assert own.dtype == np.int64 and (own >= 0).all() and (own.sum(axis=1) == players).all()
            return [pay(own)], state

    game, last = without_table(Landscape()), [[[0, 0, 1]]]
    return (tse.joint_regret(game, last) + tse.values(game, last)).item() * (1 - game.discount)


def test_a_whole_teams_best_counts_are_found_between_the_lattices_points():
    gain = tse.joint_regret(without_table(Crowding(team_sizes=(1003,))), [[[0, 1]] * 2])
    share = 301 / 1003
    assert gain == pytest.approx((0.6 * share - share**2) / (1 - 0.9), rel=1e-9)


@pytest.mark.parametrize("peak", [(97, 130), (5, 311), (-20, 77), (251, 148)])
def test_the_search_climbs_a_ridge_to_the_best_of_all_counts_and_tries_only_real_ones(peak):
    def pay(counts):
        x, y = (counts[:, :2] - peak).T
        return -40.0 * x**2 - y**2

    assert best_pay(401, pay) == pytest.approx(pay(tse.count_vectors(401, 3)).max(), abs=1e-3)


def test_the_search_goes_on_with_one_length_for_as_long_as_that_gains():
    """Only moves of ten players climb this stair from the lattice's point, and it takes six."""

    def pay(counts):
        first, second, _ = counts.T
        return 1.0 * first * ((second == 191) & np.isin(first, range(95, 156, 10)))

    assert best_pay(401, pay) == pytest.approx(155)


def test_a_plan_is_never_given_up_for_a_worse_one():
    """The needle is found while the far place is worth nothing. Later, the lattice leads there."""
    played = []

    @dataclass(kw_only=True)
    class Needle(tse.Scenario):
        teams, levels = {"crew": ("up", "down")}, {"place": 2}
        team_sizes: tuple[int] = (1003,)

        def play(self, state, counts):
            up, there = counts[0][:, 0], state["place"] == 1
            played.extend(up[~there][-1:])
            paid = np.where(there, 106 * up / 1003, 1 + 100 * (up == 301) - abs(up - 301) / 1003)
            return [paid], {"place": np.maximum(there, (up > 900) * 1.0)}

    assert tse.joint_regret(without_table(Needle()), [[[0, 1]] * 2]) == pytest.approx(1060)
    assert played[-1] == 301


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

    gain = tse.joint_regret(without_table(Ladder()), [[[0, 1]] * 6])
    lap = 1 - 0.01 * sum(0.9**k for k in range(1, 6))  # From the top rung, and back to it.
    assert gain == pytest.approx(unit * lap / (1 - 0.9**6))
