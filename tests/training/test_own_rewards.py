"""Envs that pay each agent by its own action, and learning with rewards="own"."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyspiel
import pytest

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, SetupError, cross_play, evaluate, exploit, train
from tests import selfish_games as selfish
from tests import small_envs as small
from tests.equilibria.test_own_payoffs import Stalls
from tests.inside import config_for, delac
from tests.selfish_games import Congestion, one_role

pytestmark = pytest.mark.usefixtures("local_ray")
QUIET = {"estimate_budget": 0, "scoring_steps": 32}
GOODS = one_role(4, 2, lambda a, counts: 2.5 * counts[0] - 5 * (a == 0), ("give", "keep"))


def crowd(size, **params):
    return tse.parallel_env("crowd_modelling", team_sizes=(size,), **params)


def by_place_and_time(seed):
    table = np.random.default_rng(seed).dirichlet([2, 2, 2], (10, 10))
    return lambda seen, agent: table[seen[10:20].argmax(), seen[:10].argmax()]


def test_agents_are_paid_by_their_own_actions():
    env = tse.parallel_env(GOODS)
    env.reset()
    assert list(env.step(dict(zip(env.agents, [0, 1, 0, 0])))[1].values()) == [2.5, 7.5, 2.5, 2.5]
    env = tse.parallel_env(Stalls)
    env.reset(options={"state": 2})
    paid = env.step(dict(zip(env.agents, [0, 1, 0, 2, 0, 1])))[1]
    assert list(paid.values()) == pytest.approx([1.5, 1, 1.5, 0.5, 0.05, 0.05])


def test_the_crowd_is_paid_as_in_openspiel():
    env, rng = crowd(30), np.random.default_rng(0)
    seen, total = env.reset(seed=0)[0]["crowd_0"], 0.0
    state = pyspiel.load_game("mfg_crowd_modelling").new_initial_state()
    state.apply_action(place := seen[:10].argmax())
    total -= np.log(0.1 / seen[20 + place])  # OpenSpiel starts from an even spread.
    while env.agents:
        actions = {agent: rng.integers(3) for agent in env.agents}
        observations, paid, *_ = env.step(actions)
        seen, total = observations["crowd_0"], total + paid["crowd_0"]
        state.apply_action(actions["crowd_0"])
        jostle = (seen[:10].argmax() - place - actions["crowd_0"] + 2) % 10
        assert jostle in dict(state.chance_outcomes())
        state.apply_action(jostle)
        place = seen[:10].argmax()
        if not state.is_terminal():
            state.update_distribution(seen[20:].tolist())
    assert state.is_terminal() and total == pytest.approx(state.returns()[0], abs=1e-5)


def test_a_large_crowds_regret_is_the_mean_fields():
    policy = by_place_and_time(0)
    regret = tse.policy_regret(crowd(100_000, sees_teams=False), policy)
    assert regret[0] == pytest.approx(selfish.mean_field_regret(policy), rel=0.002)


@dataclass(kw_only=True)
class Rooms(tse.OwnStateScenario):
    """Two agents start in the hall. One earns 1 alone in the study, and pays 0.2 to move."""

    teams = {"pair": ("stay", "move")}
    team_sizes: tuple = (2,)
    horizon: int = 2

    def states(self):
        return [["hall", "study"]]

    def start(self):
        return [[1, 0]]

    def play(self, time, counts):
        alone = counts[0].sum(axis=2, keepdims=True) == 1
        return [alone * np.array([[0], [1]]) - [0, 0.2]], [np.array([[0, 1], [1, 0]])]


def test_exact_and_measured_regret_with_own_states():
    def policy(seen, agent):
        return [0.7, 0.3]

    # To move first gains 0.7 - 0.2, and to move last loses 0.2.
    true = 0.7 * 0.5 + 0.3 * 0.2
    assert tse.policy_regret(tse.parallel_env(Rooms), policy) == pytest.approx([true])
    found = exploit(Rooms, policy, 20_000)
    assert found.regret[0] == pytest.approx(true, abs=2 * found.regret_error[0])
    table = cross_play(Rooms, {"it": policy}, 2000, rewards="sum")
    assert table.returns[0, 0] == pytest.approx(2 * (0.21 - 0.12), abs=2 * table.errors[0, 0])


@pytest.mark.parametrize(("giving", "alone", "together"), [(1, 2.5, 0), (0, 0, 5)])
def test_exploit_seeks_own_payoffs_in_a_game(giving, alone, together):
    found = exploit(GOODS, lambda *_: [giving, 1 - giving], 2000)
    assert [*found.regret, *found.joint_regret] == pytest.approx([alone, together], abs=0.1)


@pytest.mark.parametrize("source", [GOODS, "commute", "crowd_modelling", Congestion])
@pytest.mark.parametrize("algo", ["delac", "nashq"])
def test_unequal_rewards_need_a_choice(source, algo):
    with pytest.raises(SetupError, match=r'"mean" or "sum".*rewards="own"'):
        train(source, algo)


@pytest.mark.parametrize(
    ("source", "algo", "settings", "message"),
    [
        (GOODS, "ffq", {}, "no critic for own rewards.*These do: delac"),
        ("crowd_modelling", "nashq", {}, "all see the state"),
        (GOODS, "delac", {"critic": "table"}, "one payoff a team"),
        (GOODS, "delac", {"critic_targets": "monte_carlo"}, "bootstrap"),
    ],
)
def test_what_cannot_seek_own_rewards_says_so(source, algo, settings, message):
    with pytest.raises(SetupError, match=message):
        train(source, algo, rewards="own", settings=settings)


@pytest.mark.parametrize("algo", sorted(ALGORITHMS.keys() - {"ffq"}))
def test_selfish_players_keep_and_pooling_ones_give(algo, caplog):
    result = train(GOODS, algo, 6144, rewards="own", settings=QUIET)
    pools = "pools each team's rewards" in caplog.text
    assert pools == (algo in ("qmix", "nwqmix", "mappo", "ca2c"))
    assert result.strategies[0][1 - pools] > (0.6 if pools else 0.9)
    assert result.regret == pytest.approx(2.5 * result.strategies[0][0])


@pytest.mark.parametrize(("rewards", "value"), [("mean", 5), ("sum", 20)])
def test_a_games_own_payoffs_can_be_pooled(rewards, value):
    result = train(GOODS, steps=4096, rewards=rewards, settings=QUIET)
    assert result.values == pytest.approx([value], rel=0.03) and result.regret < 0.02 * value


def test_own_rewards_change_nothing_where_payoffs_are_shared():
    plain, own = (train("random_general_sum", steps=512, rewards=x) for x in (None, "own"))
    assert plain.regret == own.regret


@pytest.mark.parametrize(("algo", "drivers"), [("delac", 20), ("nashq", 200)])
def test_the_commute_is_learned(algo, drivers):
    result = train(
        "commute", algo, 10_000, 0, None, None, {"team_sizes": (drivers,)}, rewards="own"
    )
    assert result.regret < 0.02 * result.uniform_regret


def test_a_game_with_two_teams_and_states_is_learned():
    result = train(Stalls, steps=15_000, rewards="own")
    assert result.regret < 0.1 * result.uniform_regret


@pytest.mark.parametrize(
    ("algo", "steps", "share"), [("delac", 20_000, 0.15), ("ippo", 15_000, 0.3)]
)
def test_the_crowd_is_learned(algo, steps, share):
    policy = train(
        "crowd_modelling", algo, steps, 0, None, None, {"team_sizes": (1000,)}, rewards="own"
    ).policy
    uniform = selfish.mean_field_regret(lambda *_: [1 / 3] * 3)
    assert selfish.mean_field_regret(policy) < share * uniform


def test_hidden_congestion_is_learned():
    def make():
        return tse.with_teams(Congestion(3), rewards="own")

    policy, env = train(make, steps=10_000, settings=QUIET).policy, Congestion(3)
    assert env.true_regret(policy) < 0.05 * env.true_regret(lambda *_: [0.25] * 4)


class Errands(small.Sign):
    """Each agent is paid for matching its own signal, and twice that is taken from the other."""

    def step(self, actions):
        right = np.array(list(actions.values())) == (self.seen[:, 0] > 0)
        seen, paid, *rest = super().step(actions)
        return seen, dict(zip(paid, (right - 2.0 * right[::-1]).tolist())), *rest


def test_agents_with_own_views_seek_their_own_rewards():
    result = train(Errands, steps=4096, rewards="own", settings=QUIET)
    assert result.settings["critic"] == "own"
    assert all(result.policy(np.float32([x]), "crew_0")[int(x > 0)] > 0.9 for x in (-0.7, 0.7))


@pytest.mark.parametrize(
    ("source", "params"), [("commute", {}), ("crowd_modelling", {"size": 5, "horizon": 4})]
)
def test_a_run_resumes_as_if_unbroken(source, params, tmp_path, capsys):
    settings = QUIET | {"schedule_steps": 1024, "min_sample_timesteps_per_iteration": 512}
    run = partial(train, source, env_config=params, rewards="own", settings=settings)
    whole = run(steps=1024)
    run(steps=512, out=tmp_path)
    resumed = run(steps=1024, out=tmp_path, resume=True)
    assert np.array_equal(whole.strategies, resumed.strategies)
    assert evaluate(tmp_path).regret == resumed.regret
    assert delac(["exploit", source, str(tmp_path), "--steps", "1000"]) == 0
    assert "own rewards" in " ".join(capsys.readouterr().out.split())


def test_a_config_asks_by_its_critic(build):
    algorithm = build(GOODS, critic="own_counts", sampler="stock", steps=256, train_batch_size=32)
    algorithm.train()
    assert algorithm.strategies()[0][1] > 0.7
    with pytest.raises(SetupError, match='rewards="own"'):
        config_for(GOODS).build_algo()
