"""The sampled solver's methods and intervals, against tables and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests import faults
from tests.equilibria.test_sampled import Crowding, Ring
from tests.own_scenarios import Duel, random_profile, without_table


def watched(kind, **params):
    """The scenario with no table, and a list that gets the first team's counts in each `play`."""
    asked = []

    @dataclass(kw_only=True)
    class Watched(kind):
        def play(self, state, counts):
            asked.append(counts[0])
            return super().play(state, counts)

    return without_table(Watched(**params)), asked


def only(monkeypatch, name):
    other = {"extragradient": "newton", "newton": "extragradient"}[name]
    faults.replace_sampled_methods(monkeypatch, lambda profile, draws: profile, [other])


@pytest.mark.parametrize("near", [None, [[[0.9, 0.1], [0, 1]]]])
@pytest.mark.parametrize("method", ["extragradient", "newton"])
def test_each_method_alone_solves_a_congestion_game_and_tries_only_real_counts(
    method, near, monkeypatch
):
    only(monkeypatch, method)
    game, asked = watched(Crowding, team_sizes=(800,))
    found = tse.solve(game, near)
    assert found.method.lower().startswith(method)
    assert found.strategies[0] == pytest.approx(np.tile([0.3, 0.7], (2, 1)), abs=0.003)
    assert all((counts >= 0).all() and (counts.sum(axis=1) == 800).all() for counts in asked)


@pytest.mark.parametrize("method", ["extragradient", "newton"])
def test_steps_adapt_to_each_states_stiffness(method, monkeypatch):
    @dataclass(kw_only=True)
    class Stiff(Crowding):
        levels = {"day": 3}

        def play(self, state, counts):
            ((road, _),) = self.shares(counts)
            return [-(6.0 ** state["day"]) * (road - 0.3) ** 2], state

    only(monkeypatch, method)
    assert tse.solve(without_table(Stiff())).strategies[0][:, 0] == pytest.approx(0.3, abs=0.002)


def test_newton_alone_reaches_an_equilibrium_that_repels(monkeypatch):
    only(monkeypatch, "newton")
    found = tse.solve(Ring())
    assert [x[0, 0] for x in found.strategies] == pytest.approx([0.45, 0.3, 0.6], abs=0.002)


def test_newton_finds_which_actions_an_equilibrium_uses(monkeypatch):
    @dataclass(kw_only=True)
    class Ferry(Crowding):
        teams = {"drivers": ("road", "rail", "ferry")}

        def play(self, state, counts):
            ((road, _, ferry),) = self.shares(counts)
            return [0.6 * road - road**2 - 0.1 * ferry], state

    only(monkeypatch, "newton")
    (found,) = tse.solve(without_table(Ferry())).strategies
    assert found[:, 0] == pytest.approx(0.3, abs=0.002) and found[:, 2].max() < 1e-12


def test_a_team_is_solved_even_where_uniform_play_gains_it_nothing():
    @dataclass(kw_only=True)
    class Plateau(Crowding):
        def play(self, state, counts):
            ((road, _),) = self.shares(counts)
            return [1e-6 * np.maximum(road - 0.6, 0)], state

    found = tse.solve(without_table(Plateau()), near=[[[0.7, 0.3]] * 2])
    assert found.strategies[0][:, 0] == pytest.approx(1)


def test_one_teams_tiny_gains_are_not_taken_for_rounding_beside_anothers_huge_ones():
    @dataclass(kw_only=True)
    class Uneven(Ring):
        def play(self, state, counts):
            paid, following = super().play(state, counts)
            return np.array([[1e9], [1e-9], [1]]) * paid, following

    found = tse.solve(Uneven())
    assert [x[0, 0] for x in found.strategies] == pytest.approx([0.45, 0.3, 0.6], abs=0.005)


def test_the_solver_keeps_its_best_answer_and_stops_at_the_first_good_one(monkeypatch):
    starts, shares, game = [], iter((0.35, 0.9, 0.3, 0.1)), without_table(Crowding())

    def method(profile, draws):
        starts.append(profile[0, 0])
        return np.tile([share := next(shares), 1 - share], (2, 1))

    faults.replace_sampled_methods(monkeypatch, method)
    assert tse.solve(game).strategies[0][0, 0] == 0.3 and starts == [0.5, 0.35, 0.35]
    assert tse.solve(game, near=[[[0.3, 0.7]] * 2]).method == "near"


@pytest.mark.parametrize(("players", "allowed"), [(5, "0.50%"), (1000, "0.50%"), (16_000, "1.00%")])
def test_giving_up_follows_every_fallback_and_carries_the_best_profile(
    players, allowed, monkeypatch
):
    asked, game = [], without_table(Ring(team_sizes=(players,) * 3))

    def method(profile, draws):
        asked.append(draws)
        return np.full(profile.shape, 0.5)

    faults.replace_sampled_methods(monkeypatch, method)
    with pytest.raises(tse.SolveError, match=f"{allowed} of the uniform") as raised:
        tse.solve(game)
    regret = tse.regret(game, raised.value.strategies).max()
    assert raised.value.regret == pytest.approx(regret, rel=0.02)
    assert len(asked) > 4 and {draws.bit_count() for draws in asked} == {1}  # Sobol points.


def test_too_many_moves_are_refused(monkeypatch):
    game = without_table(Duel(team_sizes=(3, 2)))
    faults.limit_moves(monkeypatch, 15 * 6)
    with pytest.raises(tse.GameError, match="size limit"):
        tse.regret(game, random_profile(game, 0))


def test_draws_shrink_to_what_a_pass_over_the_states_affords():
    games = []
    for days in (2, 200, 4000):

        @dataclass(kw_only=True)
        class Long(Crowding):
            levels = {"day": days}

        game, asked = watched(Long)
        tse.regret(game, [np.full((days, 2), 0.5)])
        games.append(sum(map(len, asked)))
    assert games[1] > 20 * games[0] and games[2] < 3 * games[1]


@pytest.mark.parametrize("distance", [0, 0.02, 1])
def test_intervals_hold_the_exact_figure(distance):
    """At an equilibrium actions tie, and a response to the draws feeds on their noise."""
    game, held = Duel(team_sizes=(4, 4)), []
    equilibrium, sampled = tse.solve(game).strategies, without_table(game)
    for seed in range(30):
        x = [e + distance * (r - e) for e, r in zip(equilibrium, random_profile(game, seed))]
        regret, error = tse.regret_with_error(sampled, x, seed)
        held += list(np.abs(regret - tse.regret(game, x)) <= error + 1e-12)
        assert error.max() < 0.02 + 0.02 * regret.max()
    assert np.mean(held) >= 0.9


def test_an_equilibriums_interval_reaches_as_high_as_any_teams():
    near = tse.solve(Duel(team_sizes=(4, 4))).strategies
    game, higher = without_table(Duel(team_sizes=(4, 4))), []
    for seed in range(6):
        regret, error = tse.regret_with_error(game, near, seed)
        # The solver first scores uniform play, so its draws are others.
        found = tse.solve(game, near, seed)
        higher.append(found.regret + found.regret_error - (regret + error).max())
    assert abs(np.mean(higher)) < 0.2 * (regret + error).max()


def test_draws_that_all_agree_still_leave_the_doubt_of_the_rule_of_three():
    game, asked = watched(Crowding)
    tse.regret(game, [np.tile([0.0, 1], (2, 1))])
    asked.clear()  # The first use also checks the rules.
    regret, error = tse.regret_with_error(game, [np.tile([0.0, 1], (2, 1))])
    draws = sum(len(counts) for counts in asked if counts[:, 0].max() <= 1) / (2 * 2)
    assert error / regret == pytest.approx(3 / draws)
