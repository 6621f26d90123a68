"""Games in which a player's payoff depends on its own action."""

import json
import pickle
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import team_symmetric_envs as tse
from tests import brute_force
from tests import selfish_games as selfish
from tests.inside import team_games
from tests.selfish_games import one_role, random_game

seeds = st.integers(0, 10**6)


def random_profile(game, seed, states=()):
    rng = np.random.default_rng(seed)
    return [rng.dirichlet(np.ones(a), states) for a in game.num_actions]


def volunteers(players, cost):
    return one_role(players, 2, lambda a, counts: (counts[0] > 0) - cost * (a == 0))


def stochastic_game(seed, sizes=(2, 2), actions=(2, 3), states=3):
    rng = np.random.default_rng(seed)
    rewards = [selfish.random_tables(sizes, actions, rng) for _ in range(states)]
    moves = rng.dirichlet(np.ones(states), (states, *rewards[0][0].shape[:-1]))
    return tse.StochasticTeamGame(sizes, actions, rewards, moves, 0.8), rewards


@given(seeds)
def test_measures_agree_with_the_expanded_game(seed):
    game, tables = random_game(seed)
    x = random_profile(game, seed)
    paid = [selfish.lone_payoffs(game, table, x, team) for team, table in enumerate(tables)]
    assert np.hstack(tse.deviation_payoffs(game, x)) == pytest.approx(np.hstack(paid))
    assert tse.values(game, x) == pytest.approx(list(map(np.dot, paid, x)))
    assert tse.regret(game, x) == pytest.approx(selfish.regret(game, tables, x), abs=1e-12)
    assert pickle.loads(pickle.dumps(game)) == game


@given(seeds)
def test_equilibria_pass_a_brute_force_check(seed):
    game, tables = random_game(seed, most_players=5)
    for found in [tse.solve(game), *tse.solve_all(game)[:4]]:
        assert selfish.regret(game, tables, found.strategies).max() <= 1e-8
        assert found.values == pytest.approx(tse.values(game, found.strategies), abs=1e-9)


@pytest.mark.parametrize("players", [2, 5, 400])
def test_the_volunteers_dilemma(players):
    (found,) = listed = tse.solve_all(volunteers(players, 0.2))
    assert listed.exhaustive and found.values == pytest.approx([0.8])
    assert found.strategies[0][1] == pytest.approx(0.2 ** (1 / (players - 1)))


def test_hawk_and_dove_has_one_symmetric_equilibrium():
    paid = {(0, 2): (2 - 5) / 2, (0, 1): 2, (1, 1): 0, (1, 0): 1}
    (found,) = tse.solve_all(one_role(2, 2, lambda a, counts: paid.get((a, counts[0]), np.nan)))
    assert found.strategies[0] == pytest.approx([2 / 5, 3 / 5])


def test_public_goods():
    game = one_role(4, 2, lambda a, counts: 2.5 * counts[0] - 5 * (a == 0))
    assert list(tse.solve(game).strategies[0]) == [0, 1]
    assert tse.regret(game, [[1, 0]]) == pytest.approx([2.5])
    assert tse.joint_regret(game, [[0, 1]]) == pytest.approx([5])
    assert tse.social_optimum(game).strategies[0] == pytest.approx([1, 0])


def test_every_equilibrium_of_a_threshold_game_is_listed():
    game = one_role(5, 2, lambda a, counts: (counts[0] >= 3) - 0.2 * (a == 0))
    pivotal = np.sort(np.roots([6, -12, 6, 0, -0.2]))[1:3]  # 6 p^2 (1 - p)^2 = 0.2
    listed = tse.solve_all(game)
    assert listed.exhaustive
    assert sorted(found.strategies[0][0] for found in listed) == pytest.approx([0, *pivotal])


def test_payoffs_that_teammates_share_make_a_shared_game():
    shared = tse.random_general_sum((2, 3), (2, 3))
    own = [table[..., None].repeat(a, axis=-1) for table, a in zip(shared.payoffs, (2, 3))]
    own[0][-1, :, 0] = np.nan  # Nobody plays it there.
    game = tse.TeamGame((2, 3), (2, 3), own)
    assert game == shared and not game.own_payoffs
    own[1][0, 1, 0] += 1
    assert tse.TeamGame((2, 3), (2, 3), [shared.payoffs[0], own[1]]).own_payoffs


@pytest.mark.parametrize(
    ("payoffs", "message"),
    [(np.ones((1, 3, 5)), r"\(3, 2\) with one for each"), ([[[1, 1], [np.nan, 1], [1, 1]]], "NaN")],
)
def test_bad_tables_are_named(payoffs, message):
    with pytest.raises(tse.GameError, match=message):
        tse.TeamGame([2], [2], payoffs)


@pytest.mark.parametrize("seed", range(6))
def test_stochastic_games_against_every_pure_policy(seed):
    game, rewards = stochastic_game(seed)

    def regrets(profile):
        for team, policy in enumerate(profile):
            stages = [[x[s] for x in profile] for s in range(3)]
            r = [selfish.lone_payoffs(game, u[team], x, team) for u, x in zip(rewards, stages)]
            moves = zip(game.transitions, stages)
            p = [brute_force.lone_action_means(game, to, x, team) for to, x in moves]

            def value(pi, r=r, p=p):
                chain = np.eye(3) - 0.8 * np.einsum("sa,sat->st", pi, p)
                return np.linalg.solve(chain, (np.array(pi) * r).sum(axis=1))

            pure = product(np.eye(policy.shape[1]), repeat=3)
            yield max((value(pi) - value(policy)).max() for pi in pure)

    profile, found = random_profile(game, seed, 3), tse.solve(game)
    assert tse.regret(game, profile) == pytest.approx(list(regrets(profile)))
    assert max(regrets(found.strategies)) <= 1e-8 and found.method == "logit path"


@pytest.mark.parametrize("seed", range(12))
def test_the_social_optimum_is_no_worse_than_scipys(seed):
    game, tables = random_game(seed, most_players=4)
    edges = np.cumsum(game.num_actions)[:-1]

    def welfare(flat):
        x = [own**2 / (own**2).sum() for own in np.split(flat, edges)]
        return np.average(tse.values(game, x), weights=game.team_sizes)

    starts = np.random.default_rng(seed).random((3, sum(game.num_actions)))
    best = max(-minimize(lambda flat: -welfare(flat), start, tol=1e-3).fun for start in starts)
    found = tse.social_optimum(game)
    paid = [selfish.lone_payoffs(game, u, found.strategies, k) for k, u in enumerate(tables)]
    means = list(map(np.dot, paid, found.strategies))
    assert best - 1e-9 <= found.welfare == pytest.approx(np.average(means, weights=game.team_sizes))


def test_the_social_optimum_looks_ahead():
    """To graze pays now, and leaves the common bare in proportion."""
    grazers = np.array([2, 1, 0])
    rewards = [[np.tile([1.0, 0.6], (3, 1))], [np.zeros(3)]]
    moves = [np.column_stack([1 - grazers / 2, grazers / 2]), [[0, 1]] * 3]
    game = tse.StochasticTeamGame([2], [2], rewards, moves, 0.9)
    found = tse.social_optimum(game)
    assert found.strategies[0][0] == pytest.approx([0, 1]) and found.welfare == pytest.approx(6)


@pytest.mark.parametrize("drivers", [20, 100_000])
def test_a_new_road_slows_every_commuter(drivers):
    def solved(new_road):
        env = tse.parallel_env("commute", team_sizes=(drivers,), new_road=new_road, discount=0)
        return tse.solve(env.scenario)

    before, after, close = solved(False), solved(True), 1e-9 if drivers == 20 else 0.01
    assert before.strategies[0] == pytest.approx(np.full((2, 2), 0.5), abs=close)
    half = (drivers + 1) / 2 / drivers  # A driver is on its own bridge.
    assert before.values.ravel() == pytest.approx([-45 - 40 * half, -45 - 60 * half], rel=close)
    away = 0.25 * drivers / (drivers - 1)  # In rain, a bridge takes as long as a highway.
    wanted = np.array([[0, 0, 1], [away, away, 1 - 2 * away]])
    assert after.strategies[0] == pytest.approx(wanted, abs=close)
    assert after.values.ravel() == pytest.approx([-80, -90], rel=close)


@dataclass(kw_only=True)
class Stalls(tse.Scenario):
    """Sellers split a market's takings. Keepers share one reward."""

    teams = {"sellers": ("fish", "fruit", "rest"), "keepers": ("open", "shut")}
    levels = {"stock": 3}
    team_sizes: tuple = (4, 2)

    def play(self, state, counts):
        (fish, _, _), (open_, _) = self.shares(counts)
        takings = np.column_stack([1 + state["stock"], 2 * open_, 0.5 + 0 * fish])
        with np.errstate(divide="ignore", invalid="ignore"):
            each = takings / counts[0]
        return (each, open_ * (0.6 - fish)), {"stock": state["stock"] + 0.7 - 2 * fish}


class UntabulatedStalls(Stalls):
    tabulated = False


def test_sampled_measures_agree_with_the_table():
    game, sampled = tse.parallel_env(Stalls).game, UntabulatedStalls()
    assert game.rewards[2, 0, 1, 0, :2] == pytest.approx([3 / 3, 2 / 1])
    x = random_profile(game, 0, 3)
    regret, error = tse.regret_with_error(sampled, x)
    assert error.all() and (abs(regret - tse.regret(game, x)) <= 2 * error).all()
    assert tse.values(sampled, x) == pytest.approx(tse.values(game, x), rel=0.01, abs=0.005)
    assert tse.joint_regret(sampled, x) == pytest.approx(tse.joint_regret(game, x), rel=0.03)
    uniform = [np.full((3, a), 1 / a) for a in game.num_actions]
    found = tse.solve(sampled).strategies
    assert tse.regret(game, found).max() <= 0.01 * tse.regret(game, uniform).max()


@dataclass(kw_only=True)
class Volunteers(tse.Scenario):
    teams, levels = {"crowd": ("help", "wait", "watch")}, {"only": 1}
    team_sizes: tuple = (10_000,)
    discount: float = 0.0

    def play(self, state, counts):
        return [(counts[0][:, :1] > 0) - np.array([0.2, 0, 0.1])], {"only": 0}


def test_volunteers_with_own_costs_and_no_table():
    game, helping = Volunteers(), 1e-4
    missed = (1 - helping) ** 9999
    regret, error = tse.regret_with_error(game, [[[helping, 1 - helping, 0]]])
    assert abs(regret[0] - (1 - helping) * (missed - 0.2)) <= error[0] < 0.01
    helps, _, watches = tse.solve(game).strategies[0][0]
    missed = (1 - helps) ** 9999
    gains = np.array([missed - 0.2, 0, -0.1])
    assert gains.max() - gains @ [helps, 1 - helps - watches, watches] <= 0.005 * 0.1


def test_the_sampled_social_optimum_of_a_commute():
    drivers = tse.parallel_env("commute", team_sizes=(100_000,), discount=0).scenario
    # With a share s on each bridge, the mean time is 2 b s^2 + 90 (1 - s).
    assert tse.social_optimum(drivers).values.ravel() == pytest.approx([-64.6875, -75], rel=0.002)


def test_solve_prints_the_price_of_anarchy(tmp_path, capsys):
    tse.save_game(one_role(4, 2, lambda a, c: 1 + 2.5 * c[0] - 5 * (a == 0)), tmp_path / "g.json")
    assert team_games(["solve", str(tmp_path / "g.json"), "--all"]) == 0
    assert "price of anarchy: 6" in capsys.readouterr().out
    assert team_games(["solve", "commute", "--param", "rain_delay=0", "--json"]) == 0
    found, share = json.loads(capsys.readouterr().out), (90 - 4) / (160 * 0.95)
    best = 80 * (0.95 * share**2 + 0.05 * share) + 90 * (1 - share)
    assert found["price_of_anarchy"] == pytest.approx(80 / best)
    assert team_games(["solve", "gmp", "--json"]) == 0
    assert "anarchy" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seed", "point"),
    [
        (6, [1 / 2, 1 / 2, 0]),
        (125, [0, 1 / 2, 1 / 2, 1 / 2, 1 / 2, 2 / 3, 1 / 3]),
        (386, [3 / 7, 2 / 7, 2 / 7, 1, 0, 1, 0]),
        (59, [3 / 14, 11 / 14, 0, 1, 0, 1 / 2, 1 / 2]),
    ],
)
def test_a_continuum_is_listed_by_the_points_that_gambit_finds(seed, point):
    """Three limits of its logit path, and an end of a continuum from its polynomial method."""
    game, tables = random_game(seed, most_players=4)
    listed = tse.solve_all(game)
    assert listed.continuum
    assert min(np.abs(np.hstack(one.strategies) - point).max() for one in listed) < 1e-3
    assert max(selfish.regret(game, tables, one.strategies).max() for one in listed) < 1e-8
