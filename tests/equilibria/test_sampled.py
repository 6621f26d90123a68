"""Regret, values and equilibria from draws, against tables and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests.own_scenarios import Duel, Markets, Patrol, random_profile, scenario, without_table
from tests.samples import uniform_regret


@dataclass(kw_only=True)
class Crowding(tse.Scenario):
    """A team pays the square of its share on the road, less a toll for the others."""

    teams, levels = {"drivers": ("road", "rail")}, {"day": 2}
    team_sizes: tuple[int] = (100_000,)

    def play(self, state, counts):
        ((road, _),) = self.shares(counts)
        return [0.6 * road - road**2], {"day": 1 - state["day"]}


@dataclass(kw_only=True)
class Ring(tse.Scenario):
    """Each of three teams shuns the next one's side. The only equilibrium repels gradient play."""

    teams, levels = dict.fromkeys("abc", ("left", "right")), {"only": 1}
    team_sizes: tuple[int, ...] = (1000, 1000, 1000)

    def play(self, state, counts):
        left = [team[0] for team in self.shares(counts)]
        return [left[i] * (at - left[i - 2]) for i, at in enumerate((0.3, 0.6, 0.45))], state


@pytest.mark.parametrize(
    "game",
    [*(scenario(name, 5) for name in tse.list_envs()[4:9]), Markets(team_sizes=(2, 1, 3))],
    ids=lambda game: type(game).__name__,
)
def test_sampled_figures_match_the_tables(game):
    x, table = random_profile(game, 0), game.exact_game()
    regret, error = tse.regret_with_error(game, x)
    assert (regret == tse.regret(table, x)).all() and not error.any()
    sampled = without_table(game)
    assert tse.regret(sampled, x) == pytest.approx(tse.regret(table, x), rel=0.02)
    assert tse.values(sampled, x) == pytest.approx(tse.values(table, x), abs=0.02)


def test_a_whole_teams_gain_matches_the_tables():
    game = Duel(team_sizes=(4, 3))
    x = random_profile(game, 1)
    exact = tse.joint_regret(game, x)
    assert (exact > tse.regret(game, x)).all()
    assert tse.joint_regret(without_table(game), x) == pytest.approx(exact, rel=0.02)


def test_the_figure_is_the_finite_games():
    """At the infinite limit's equilibrium, one of n players still gains by taking the train."""
    game, n, p = Crowding(team_sizes=(5000,)), 5000, 0.3
    grad = 0.6 / n - (2 * (n - 1) * p + 1) / n**2
    regret, error = tse.regret_with_error(without_table(game), [[[p, 1 - p]] * 2])
    assert regret == pytest.approx(-grad * p / (1 - 0.9), rel=0.05)
    assert 0 < error < 0.1 * regret


def test_a_seed_fixes_the_draws():
    game = scenario("botnet_defense", 100_000)
    x = random_profile(game, 0)
    first, again, other = (tse.regret(game, x, seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    assert first == pytest.approx(other, rel=0.02)


@pytest.mark.slow
def test_a_sampled_answer_is_an_equilibrium_of_the_table():
    game = Patrol(team_sizes=(3, 5))
    found, table = tse.solve(without_table(game)), game.exact_game()
    exact = tse.regret(table, found.strategies).max()
    assert exact <= 0.005 * uniform_regret(table)
    assert abs(found.regret - exact) <= found.regret_error
    assert tse.solve(game).regret_error == 0


def test_a_hundred_thousand_players():
    found = tse.solve(without_table(Crowding()))
    assert found.strategies[0][:, 0] == pytest.approx(0.3, abs=0.001)
    assert found.values == pytest.approx(0.09 / (1 - 0.9), rel=1e-3)


def test_the_solver_falls_back_where_gradient_steps_are_repelled():
    found = tse.solve(Ring())
    assert [x[0, 0] for x in found.strategies] == pytest.approx([0.45, 0.3, 0.6], abs=0.005)
    assert found.method != "extragradient" and found.regret_error > 0


def test_a_policy_function_is_scored_with_no_table():
    env = tse.parallel_env(Ring)
    # One player moves its team's share by 1/1000, for ever, at a discount of 0.9.
    gains = np.array([0.7, 0.4, 0.55]) / 1000 / (1 - 0.9)
    assert env.game is None and tse.parallel_env("gmp").scenario is None
    assert tse.policy_regret(env, lambda *_: 0) == pytest.approx(gains)
    with pytest.raises(tse.GameError, match="different strategies"):
        tse.policy_regret(env, lambda _, agent: int(agent == "b_999"))


def faulty(rewards=lambda road: [road], day=lambda day: day):
    @dataclass(kw_only=True)
    class Faulty(Crowding):
        def play(self, state, counts):
            return rewards(counts[0][:, 0] * 1.0), {"day": day(state["day"])}

    return Faulty


@pytest.mark.parametrize("players", [3, 10**6])
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (faulty(lambda road: [road * np.nan]), "NaN or infinite reward for 'drivers'"),
        (faulty(day=lambda day: np.where(day, np.nan, 0)), "NaN as the next level.*'day': 1"),
        (faulty(lambda road: [road, road]), "wrong shape"),
        (faulty(lambda road: [road[:, None]]), r"wrong shape.*the reward of 'drivers'"),
        (faulty(day=lambda day: [0.5, 0.5]), r"\(probability, level\) pairs"),
        (faulty(lambda road: [np.random.default_rng().random(len(road))]), "two different"),
    ],
)
def test_a_faulty_play_is_named_with_the_state_and_counts(kind, cause, players):
    game = kind(team_sizes=(players,))
    with pytest.raises(tse.GameError, match=f"Faulty.play returned .*{cause}") as raised:
        tse.solve(game if players == 3 else without_table(game))
    assert "in the state {'day': " in str(raised.value)
    assert "with the counts {'drivers': [" in str(raised.value)
