"""Training against teams that do not learn."""

import pickle
import shutil
import threading

import numpy as np
import pytest
from ray import cloudpickle
from ray.rllib.algorithms.algorithm import Algorithm

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, SetupError, evaluate, exploit, train
from tests import outside_envs
from tests.hidden_games import hidden
from tests.inside import sampled
from tests.own_scenarios import Duel
from tests.signal_games import SignalEnv, SignalGame
from tests.test_stored_formats import STORED
from tests.training.test_runs import interrupt_at, same_weights

pytestmark = pytest.mark.usefixtures("local_ray")
SKEWED = [0.2, 0.8]


def skewed(observation, agent):
    return SKEWED


def best_reply(game, team, other):
    """Over a fine grid of the team's strategies."""
    grid = [[p, 1 - p] for p in np.linspace(0, 1, 101)]
    return max(grid, key=lambda x: tse.values(game, [other, x][:: 2 * team - 1])[team])


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_each_algorithm_ends_at_the_best_response(algo):
    team = list(ALGORITHMS).index(algo) % 2
    result = train(
        "gmp", algo, 30_000 if algo == "ca2c" else 12_000, opponents={("blue", "red")[team]: skewed}
    )
    assert result.strategies[1 - team] == pytest.approx(SKEWED)
    assert result.strategies[team] == pytest.approx(best_reply(tse.gmp(), team, SKEWED), abs=0.03)
    assert result.regret == pytest.approx(tse.regret(tse.gmp(), result.strategies)[team])
    assert result.regret == pytest.approx(result.history[-1]["regret"], abs=1e-6)
    assert result.uniform_regret == pytest.approx(result.history[-1]["uniform_regret"])
    assert "kl" not in result.history[-1]


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_policies_to_train_freezes_the_rest(algo):
    config = ALGORITHMS[algo]().environment("team_symmetric/gmp-v0").debugging(seed=1)
    config.training(initial_strategies=[[0.1, 0.9], SKEWED], schedule_steps=2048)
    algorithm = config.multi_agent(policies_to_train=["red"]).build_algo()
    before = [network.copy().arrays for network in algorithm.networks()]
    result = algorithm.train()
    after = [network.arrays for network in algorithm.networks()]
    kept = [all(np.array_equal(a[k], b[k]) for k in a) for a, b in zip(before, after)]
    assert kept == [False, True] and list(result["equilibrium"]["team_regret"]) == ["red"]
    algorithm.stop()


@pytest.mark.parametrize("algo", ["delac", "nashq", "nwqmix", "ca2c"])
def test_a_team_from_a_checkpoint_can_be_frozen(algo, tmp_path, caplog):
    before = train("random_stochastic", algo, 1024, out=tmp_path).strategies
    config = ALGORITHMS[algo]().environment("random_stochastic").debugging(seed=1)
    algorithm = config.multi_agent(policies_to_train=["team1"]).build_algo()
    algorithm.restore_from_path(tmp_path / "checkpoint_000001024")
    assert np.array_equal(algorithm.strategies(), before) and "own modules" in caplog.text
    algorithm.train()
    assert np.array_equal(algorithm.strategies()[0], before[0])
    algorithm.stop()


def test_a_version_1_checkpoint_that_ignored_policies_to_train_still_opens_whole(tmp_path):
    checkpoint = shutil.copytree(STORED / "delac" / "checkpoint_000000256", tmp_path / "old")
    stored = pickle.loads((checkpoint / "class_and_ctor_args.pkl").read_bytes())
    stored["ctor_args_and_kwargs"][0][0]["policies_to_train"] = ["team0"]
    (checkpoint / "class_and_ctor_args.pkl").write_bytes(cloudpickle.dumps(stored))
    with pytest.warns(UserWarning, match="policies_to_train has no effect"):
        algorithm = Algorithm.from_checkpoint(str(checkpoint))
    assert algorithm.steps_sampled == 256
    algorithm.stop()


@pytest.mark.parametrize("sampler", ["array", "stock"])
@pytest.mark.parametrize("source", ["gmp", hidden("gmp")], ids=["ours", "hidden"])
@pytest.mark.parametrize(
    "frozen", [{"opponents": {"blue": skewed}}, {"policies_to_train": ["red"]}]
)
def test_a_frozen_team_never_explores(source, sampler, frozen):
    start = [[0.5, 0.5], [0.9, 0.1] if "opponents" in frozen else SKEWED]
    config = ALGORITHMS["delac"]().environment(source).multi_agent(**frozen).debugging(seed=0)
    config.training(sampler=sampler, initial_strategies=start, train_batch_size=512)
    algorithm = config.build_algo()
    assert sampled(algorithm).counts[1].sum(axis=(0, 1)) / 1024 == pytest.approx(SKEWED, abs=0.04)
    algorithm.stop()


@pytest.mark.slow
def test_the_pooled_critic_answers_a_function_of_own_signals(tmp_path):
    rules, fixed = SignalGame("pairwise", 3, 3, True, 1), np.eye(3)[[2, 0, 1]]
    arguments = {"out": tmp_path, "opponents": {"a": lambda signal, _: fixed[signal]}}
    result = train(lambda: SignalEnv(rules), steps=12_000, **arguments)
    played = np.array([[result.policy(s, f"{team}_0") for s in range(3)] for team in "ab"])
    uniform = np.array([fixed, np.full((3, 3), 1 / 3)])
    assert np.array_equal(played[0], fixed)
    assert rules.regrets(played)[1] < 0.05 * rules.regrets(uniform)[1]
    assert result.regret_estimate < rules.regrets(played)[0]  # The frozen team's does not count.
    with pytest.raises(tse.GameError, match="played a function"):
        tse.load_policy(tmp_path)(0, "a_0")
    with pytest.raises(SetupError, match="give them again"):
        train(lambda: SignalEnv(rules), steps=13_000, out=tmp_path, resume=True)
    assert train(lambda: SignalEnv(rules), steps=13_000, resume=True, **arguments).steps > 13_000


def test_the_factored_critic_answers_a_fixed_thousand():
    opponents, sizes = {"blue": lambda *_: [0.6, 0.3, 0.1]}, {"team_sizes": (1000, 1000)}
    result = train(Duel, steps=20_000, env_config=sizes, opponents=opponents)
    regrets = tse.policy_regret(tse.parallel_env(Duel, **sizes), result.policy)
    assert regrets[1] < 0.1 * result.uniform_regret and result.regret < 0.1 * regrets[0]


def test_teammates_with_their_own_answers_are_played_and_measured():
    game = tse.random_general_sum(game_seed=2)
    result = train(game, steps=4096, opponents={"team1": lambda _, a: np.eye(2)[int(a[-1])]})
    grid = np.linspace(0, 1, 101)[:, None] ** [2, 1, 0] * np.linspace(1, 0, 101)[:, None] ** [
        0,
        1,
        2,
    ]
    best = (grid * [1, 2, 1] @ game.payoffs[0, :, 1]).max()
    assert result.regret is None and result.returns["team0"] == pytest.approx(best, abs=0.2)


class SelfishRight(outside_envs.HandWritten):
    def pay(self, actions):
        left = float(actions["ann"] + actions["bo"])
        return {"ann": left, "bo": left, "cy": float(actions["cy"]), "di": -float(actions["di"])}


@pytest.mark.parametrize("algo", ["delac", "nashq"])
def test_only_the_teams_that_learn_need_one_reward(algo):
    result = train(SelfishRight, algo, 2048, opponents={"right": skewed})
    assert result.strategies[0][1] > 0.8
    with pytest.raises(SetupError, match="'right' get different rewards"):
        train(SelfishRight, algo, opponents={"left": skewed})


def test_a_trained_opponent_may_come_from_a_run_with_or_without_masks():
    start = {"initial_strategies": [[0.5, 0.5], SKEWED], "lr": 0}
    for home, away in (("gmp", hidden("gmp")), (hidden("gmp"), "gmp")):
        opponent = train(home, steps=256, settings=start).policy
        result = train(away, "nashq", 2048, opponents={"blue": opponent})
        assert result.strategies[0] == pytest.approx(best_reply(tse.gmp(), 0, SKEWED))
        assert result.strategies[1] == pytest.approx(SKEWED, abs=1e-5)


@pytest.mark.parametrize("algo", ["delac", "qmix", "ca2c"])
def test_a_run_with_opponents_resumes_exactly(algo, tmp_path, monkeypatch):
    opponent = train("random_stochastic", "ippo", 1024).policy if algo == "delac" else skewed
    opponents = {"team0": opponent}
    unbroken = train("random_stochastic", algo, 2048, opponents=opponents)
    interrupt_at(monkeypatch, 1024)
    with pytest.raises(KeyboardInterrupt):
        train("random_stochastic", algo, 2048, out=tmp_path, opponents=opponents)
    for other in ({}, {"team0": lambda *_: [1, 0]}, {"team1": opponent}):
        with pytest.raises(SetupError, match="started with opponents"):
            train("random_stochastic", algo, 2048, out=tmp_path, resume=True, opponents=other)
    resumed = train("random_stochastic", algo, 2048, out=tmp_path, resume=True)
    assert same_weights(resumed, unbroken) and evaluate(tmp_path).regret == unbroken.regret
    assert train("random_stochastic", algo, 2048, out=tmp_path, resume=True, opponents=opponents)
    algorithm = Algorithm.from_checkpoint(str(tmp_path / "checkpoint_000002048"))
    assert list(algorithm.train()["equilibrium"]["team_regret"]) == ["team1"]
    algorithm.stop()


@pytest.mark.slow
def test_opponents_reach_remote_runners_and_learners():
    remote = {"num_env_runners": 1, "num_learners": 1}
    result = train("gmp", "nashq", 2048, settings=remote, opponents={"red": lambda *_: [0.2, 0.8]})
    assert result.strategies[1] == pytest.approx(best_reply(tse.gmp(), 1, SKEWED))


@pytest.mark.parametrize(
    ("frozen", "cause"),
    [
        ({"opponents": {"bleu": skewed}}, "team 'bleu'"),
        ({"opponents": {"red": skewed, "blue": skewed}}, "freeze every team"),
        ({"opponents": {"red": lambda *_: [1, 1]}}, "distribution"),
        ({"opponents": [skewed]}, "must map team names"),
        ({"policies_to_train": ["green"]}, "team 'green'"),
        ({"policies_to_train": lambda *_: False}, "freeze every team"),
        ({"opponents": {"red": skewed}, "policies_to_train": ["red"]}, "in both"),
    ],
)
def test_bad_opponents_are_refused_before_training(frozen, cause):
    with pytest.raises(SetupError, match=cause):
        ALGORITHMS["delac"]().environment("gmp").multi_agent(**frozen).build_algo()


def test_a_policy_that_does_not_fit_is_refused(tmp_path):
    policy = train("random_general_sum", steps=256).policy
    for source, cause in (
        (outside_envs.HandWritten, "cannot tell the team of agent 'ann'"),
        (tse.random_general_sum(num_actions=(3, 2)), "has 2 actions"),
        ("random_stochastic", "another observation space"),
    ):
        with pytest.raises(SetupError, match=cause):
            exploit(source, policy)
    with pytest.raises(SetupError, match="cannot be pickled"):
        lock = threading.Lock()
        train("gmp", out=tmp_path, opponents={"red": lambda *_: lock and SKEWED})
    assert not (tmp_path / "run.json").exists()
