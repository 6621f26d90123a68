"""`regret_estimate`, where the model is hidden."""

import math

import pytest

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, evaluate, train
from rllib_delac.evaluation.estimator import FEWEST_STEPS, Estimator, measured_regret
from rllib_delac.sampling.actors import actors_for
from rllib_delac.sampling.info import describe
from rllib_delac.sampling.source import EnvSource
from rllib_delac.study.plan import Trial
from rllib_delac.study.trial import run_trial
from tests.hidden_games import hidden, random_stochastic_case
from tests.training.test_runs import interrupt_at

pytestmark = pytest.mark.usefixtures("local_ray")
GAME = tse.random_general_sum((3, 3), (4, 4), game_seed=1)


def true_regret(game, result):
    return tse.policy_regret(tse.parallel_env(game), result.policy).max()


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_it_is_measured_and_errs_high(algo):
    result = train(hidden(GAME), algo, steps=256)
    true, last = true_regret(GAME, result), result.history[-1]
    assert 0.8 * true <= result.regret_estimate < true + 2
    assert last["measured_regret"] - 2 * last["measured_regret_error"] <= true
    assert ("critic_regret" in last) == (algo in ("delac", "nashq", "ffq"))


@pytest.mark.parametrize("algo", ["delac", "nashq"])
def test_a_critic_that_cannot_fit_the_game_does_not_hide_regret(algo):
    game = tse.random_general_sum((80, 80), game_seed=3)
    result = train(hidden(game), algo, steps=2048)
    assert result.regret_estimate >= true_regret(game, result) / 2


def test_it_errs_high_on_a_few_long_episodes():
    shares = []
    for seed in range(6):
        make, policy, true = random_stochastic_case(seed, cycles=50)
        info = describe(EnvSource.of(make), {})
        found = measured_regret(info, actors_for(policy, info), FEWEST_STEPS, [seed], 50)
        shares.append(found["regret_estimate"] / true.max())
    assert min(shares) > 0.5 and sorted(shares)[2] > 1


def test_a_trials_first_and_last_figures_both_cover_whole_long_episodes():
    settings = {"lr": 0, "num_envs_per_env_runner": 1}
    facts = {"algo": "ia2c", "seed": 0, "preset": None, "params": {}, "settings": settings}
    source = EnvSource.of(hidden(GAME, max_cycles=500))
    found = run_trial(Trial(facts | {"steps": 1024, "measured": True}, source))
    assert 1 / 3 < found["untrained_regret_estimate"] / found["regret_estimate"] < 3


@pytest.mark.parametrize("source", [GAME, hidden(GAME)], ids=["ours", "hidden"])
def test_its_key_is_in_every_result(source, build):
    algorithm = build(source, "ia2c", steps=3072)
    results = [algorithm.train()["equilibrium"] for _ in range(4)]
    assert all(scores["regret_estimate"] > 0 for scores in results)
    if source is GAME:
        assert all(scores["regret_estimate"] == scores["regret"] for scores in results)
    else:
        assert [scores["estimated_at"] for scores in results] == [1024, 1024, 3072, 3072]


def test_a_budget_of_zero_measures_nothing():
    result = train(hidden(GAME), steps=256, settings={"estimate_budget": 0})
    assert result.regret_estimate is None and math.isnan(result.history[-1]["regret_estimate"])


@pytest.mark.parametrize("share", [0.2, 1.0])
@pytest.mark.parametrize("end", [256, 50_000, 1_000_000])
def test_it_spends_about_its_budget(end, share):
    estimator, spent = Estimator(), 0
    for steps in range(1024, end + 1024, 1024):
        if due := estimator.steps_due(steps, end, share, final=steps >= end):
            estimator.latest, spent = {"estimated_at": steps}, spent + due
    assert spent == pytest.approx(max(share * end, FEWEST_STEPS), rel=0.12)


def test_a_resumed_run_keeps_its_measurement(tmp_path, monkeypatch):
    interrupt_at(monkeypatch, 1024)
    with pytest.raises(KeyboardInterrupt):
        train(hidden(GAME), steps=3072, out=tmp_path)
    first = evaluate(tmp_path).regret_estimate
    history = train(hidden(GAME), steps=3072, out=tmp_path, resume=True).history
    assert [row["regret_estimate"] == first for row in history[1:]] == [True, True, False]
