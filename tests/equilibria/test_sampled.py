"""Regret, values and equilibria from draws, against tables and closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from scipy.stats import binom

import team_symmetric_envs as tse
from team_symmetric_envs.equilibria.sampled import solver
from team_symmetric_envs.equilibria.sampled.draws import Points, Quantiles, binomial_quantile
from team_symmetric_envs.equilibria.sampled.estimates import estimate
from team_symmetric_envs.equilibria.sampled.moves import mean_moves
from tests.own_scenarios import Duel, Markets, Patrol, random_profile, scenario, without_table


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


@given(st.integers(0, 200_000), st.floats(1e-6, 0.5), st.floats(1e-6, 1 - 1e-6))
def test_binomial_quantiles_match_scipys(n, p, u):
    assert abs(binomial_quantile(n, p, u, ndtri(u)) - binom.ppf(u, n, p)) <= (n * p > 30)


@pytest.mark.parametrize("p", [0.001, 0.1, 0.3, 0.5, 0.8, 0.999])
@pytest.mark.parametrize(("variance", "misplaced"), [(29, 0), (31, 1e-3)])
def test_a_draw_is_the_quantile_but_for_one_in_a_thousand(p, variance, misplaced):
    players, u = int(variance / p / (1 - p)), (np.arange(20_000) + 0.5) / 20_000
    found = Quantiles(u.reshape(1, -1, 1)).counts(players, np.array([[p, 1 - p]]))[0, :, 0]
    errors = np.abs(found - binom.cdf(np.arange(players), players, p).searchsorted(u))
    assert errors.max() <= 1 and errors.mean() <= misplaced


def test_chances_that_add_up_short_of_one_give_no_quantile_past_the_whole_team():
    assert all(binomial_quantile(n, 0.37, 1.0, 9.0) <= n for n in range(60))


@pytest.mark.parametrize("players", [1, 7, 1000, 100_000])
def test_drawn_counts_are_multinomial(players):
    rng, x = np.random.default_rng(0), np.array([0.02, 0.7, 0.0, 0.28, 0.0, 0.0])
    (team,) = Points([6], 2**14, rng).shifted(1, rng)
    (counts,) = team.counts(players, x[None])
    assert (counts.sum(axis=1) == players).all()
    assert counts.mean(axis=0) == pytest.approx(players * x, abs=0.002 * players**0.5)
    assert np.cov(counts.T) / players == pytest.approx(np.diag(x) - np.outer(x, x), abs=0.002)


@pytest.mark.parametrize("players", [80, 1003])
def test_a_bloc_moves_its_share_of_the_players(players):
    rng, x = np.random.default_rng(0), np.array([[0.2, 0.5, 0.3]])
    (team,) = Points([3], 64, rng).shifted(1, rng)
    found, shares = team.counts(players, x, blocs=8), team.counts(8, x) / 8
    assert found.cumsum(axis=2) == pytest.approx(players * shares.cumsum(axis=2), abs=0.5)


def test_the_moves_kernel_matches_numpy():
    game, rng = scenario("network_slicing", 9), np.random.default_rng(0)
    counts = [rng.multinomial(9, [0.3, 0.3, 0.4], 72) for _ in range(2)]
    outcomes = game._rules.outcomes(np.arange(72) % 36, counts)
    joint = np.einsum("ba,bc,bd->bacd", *outcomes.by_variable((3, 4, 3)))
    expected = joint.reshape(18, 4, 36).mean(axis=1)
    assert mean_moves(outcomes, (3, 4, 3), 4).toarray() == pytest.approx(expected)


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


@pytest.mark.parametrize("distance", [0, 0.02, 1])
def test_intervals_hold_the_exact_figure(distance):
    game, held = Duel(team_sizes=(4, 4)), []
    table, equilibrium = game.exact_game(), tse.solve(game).strategies
    for seed in range(30):
        x = [e + distance * (r - e) for e, r in zip(equilibrium, random_profile(game, seed))]
        found = estimate(game._rules, x, np.random.default_rng(seed), 64)
        held += list(np.abs(found.regret - tse.regret(table, x)) <= found.error + 1e-12)
        assert found.error.max() < 0.05 + 0.05 * found.regret.max()
    assert np.mean(held) >= 0.9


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


def test_a_sampled_answer_is_an_equilibrium_of_the_table():
    game = Patrol(team_sizes=(3, 5))
    found, table = tse.solve(without_table(game)), game.exact_game()
    exact = tse.regret(table, found.strategies).max()
    assert exact <= 0.005 * tse.regret(table, game._rules.uniform_profile()).max()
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


def test_giving_up_carries_the_best_profile(monkeypatch):
    monkeypatch.setattr(solver, "_methods", lambda *_: iter([("none", lambda x: x)]))
    with pytest.raises(tse.SolveError, match=r"0\.50% of the uniform") as raised:
        tse.solve(Ring())
    assert raised.value.regret == pytest.approx(
        tse.regret(Ring(), raised.value.strategies).max(), rel=0.02
    )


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
        (faulty(day=lambda day: [0.5, 0.5]), r"\(chance, level\) pairs"),
        (faulty(lambda road: [np.random.default_rng().random(len(road))]), "two different"),
    ],
)
def test_a_faulty_play_is_named_with_the_state_and_counts(kind, cause, players):
    game = kind(team_sizes=(players,))
    with pytest.raises(tse.GameError, match=f"Faulty.play returned .*{cause}") as raised:
        tse.solve(game if players == 3 else without_table(game))
    assert "in the state {'day': " in str(raised.value)
    assert "with the counts {'drivers': [" in str(raised.value)
