"""Solving scenarios with own states, against closed forms and brute force."""

import json
import re
from dataclasses import dataclass

import numpy as np
import pytest

import team_symmetric_envs as tse
from tests import selfish_games as selfish
from tests.inside import team_games
from tests.own_state_games import Workshop


@dataclass(kw_only=True)
class Suburbs(tse.OwnStateScenario):
    """The road costs the share who are on it. The train costs 0.6 from town, and 0.9 from afar."""

    teams = {"commuters": ("road", "rail")}
    team_sizes: tuple[int] = (2000,)
    horizon: int | None = 2

    def states(self):
        return [("town", "afar")]

    def start(self):
        return [(0.5, 0.5)]

    def play(self, time, counts):
        road = self.shares(counts)[0][..., 0].sum(axis=1)[:, None, None]
        return [-np.where([True, False], road, [[0.6], [0.9]])], [np.array([[1], [0]])]


@pytest.mark.parametrize(("horizon", "discount", "steps"), [(2, 1.0, 2), (None, 0.2, 1.25)])
def test_selfish_commuters_fill_the_road_until_it_costs_what_the_train_does(
    horizon, discount, steps
):
    game = Suburbs(horizon=horizon, discount=discount)
    found, best = tse.solve(game), tse.social_optimum(game)
    assert found.strategies[0].shape == (horizon or 1, 2, 2)
    assert found.strategies[0][..., 0] - [0.2, 1] == pytest.approx(0, abs=0.02)
    assert found.values == pytest.approx(-0.6 * steps, rel=0.01)
    # For all together, one more driver costs twice the road's share.
    assert best.strategies[0][..., 0] - [0, 0.9] == pytest.approx(0, abs=0.02)
    assert best.welfare == pytest.approx(-(0.45**2 + 0.3 + 0.045) * steps, rel=0.01)
    assert tse.solve(game, near=found).method == "near"
    assert tse.values(game, found) == pytest.approx(found.values, rel=0.01)


def test_a_profile_has_the_regret_of_the_policy_that_plays_it():
    env = tse.parallel_env(Workshop, team_sizes=(3, 2))
    profile = np.random.default_rng(0).dirichlet([1, 1], (2, env.scenario.horizon, 2))

    def policy(observation, agent):
        own, time, _ = env.scenario.read(observation, agent)
        return profile[list(env.teams).index(agent[:-2]), time, own]

    regret, error = tse.regret_with_error(env.scenario, profile)
    assert regret == pytest.approx(tse.policy_regret(env, policy)) and not error.any()
    with pytest.raises(tse.GameError, match=r"strategies\[0\].*times, own states, actions"):
        tse.regret(env.scenario, profile[:, 0])
    with pytest.raises(tse.GameError, match="each of the 2 teams"):
        tse.solve(env.scenario, near=profile[:1])


def test_teams_that_share_a_payoff_are_solved_too():
    game = Workshop(team_sizes=(60, 50))
    found = tse.solve(game)
    uniform = tse.regret(game, [0 * x + 0.5 for x in found.strategies]).max()
    assert tse.regret(game, found.strategies, seed=1).max() < 0.01 * uniform


@pytest.mark.slow
def test_the_crowds_answer_is_an_equilibrium_of_the_mean_field_game():
    (table,) = tse.solve(
        tse.parallel_env("crowd_modelling", team_sizes=(1000,)).scenario
    ).strategies
    uniform = selfish.mean_field_regret(lambda *_: [1 / 3] * 3)
    assert selfish.mean_field_regret(selfish.by_time_and_place(table)) < 0.01 * uniform


def test_openspiel_agrees_once_its_states_are_named_with_the_last_action():
    pytest.importorskip("pyspiel")
    policy = selfish.by_time_and_place(np.random.default_rng(0).dirichlet([1] * 3, (10, 10)))
    true = selfish.mean_field_regret(policy)
    assert selfish.openspiel_nash_conv(policy, remembers=True) == pytest.approx(true)
    assert selfish.openspiel_nash_conv(policy) != pytest.approx(true, rel=1e-3)


def test_the_command_prints_the_price_of_anarchy_and_says_what_needs_a_table(capsys):
    small = ["crowd_modelling", *(f"--param={x}" for x in ("size=3", "horizon=2", "team_sizes=4"))]
    assert team_games(["solve", *small, "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert np.shape(said["equilibria"][0]["strategies"]) == (1, 2, 3, 3)
    assert said["price_of_anarchy"] >= 1
    assert team_games(["solve", *small]) == 0
    assert re.search(r"(?s)own state.* bar .*price of anarchy: 1", capsys.readouterr().out)
    assert team_games(["solve", *small, "--all"]) == 2
    assert "no table" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "added"),
    [
        (
            "smart_grid",
            "exact_game gauges initial observations one_shot reset state_labels step tabulated",
        ),
        ("battlefield", "initial num_states observations outcomes read reset step times"),
    ],
)
def test_a_scenario_takes_no_new_name_that_a_users_own_field_could_have(name, added):
    game = tse.parallel_env(name).scenario
    own = {*vars(type(game)), *game.__dataclass_fields__, "columns", "roster", "shares"}
    assert {name for name in dir(game) if name[0] != "_"} - own == set(added.split())
