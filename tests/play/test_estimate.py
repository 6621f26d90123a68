"""`regret_estimate`, where the model is hidden."""

import math

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, evaluate, train
from tests.extending.parts import Bandits, BanditsVectorEnv
from tests.hidden_games import episode_regret, hidden
from tests.inside import planned, run_trial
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


def test_a_trials_first_and_last_figures_both_cover_whole_long_episodes(tmp_path):
    tse.save_game(GAME, tmp_path / "game.json")
    (tmp_path / "study.yaml").write_text(f"""
    steps: 1024
    games:
      - source: 'tests.hidden_games:Hidden'
        params: {{source: '{tmp_path / "game.json"}', max_cycles: 500}}
    algorithms: [ia2c]
    settings: {{lr: 0, num_envs_per_env_runner: 1}}
    """)
    found = run_trial(*planned(tmp_path / "study.yaml"))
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


def test_a_resumed_run_keeps_its_measurement(tmp_path, monkeypatch):
    interrupt_at(monkeypatch, 1024)
    with pytest.raises(KeyboardInterrupt):
        train(hidden(GAME), steps=3072, out=tmp_path)
    first = evaluate(tmp_path).regret_estimate
    history = train(hidden(GAME), steps=3072, out=tmp_path, resume=True).history
    assert [row["regret_estimate"] == first for row in history[1:]] == [True, True, False]


@pytest.mark.slow
def test_it_errs_high_on_a_few_long_episodes():
    shares = []
    for seed in range(6):
        game, x = tse.random_stochastic(game_seed=seed), [[0.2, 0.8], [0.7, 0.3]]
        settings = {"lr": 0, "initial_strategies": x, "estimate_budget": 8}
        result = train(hidden(game, max_cycles=25), "ia2c", 256, settings=settings)
        true = episode_regret(game, [np.tile(own, (5, 1)) for own in x], 25)
        shares.append(result.regret_estimate / true.max())
    assert np.nanmin(shares) > 0.5 and np.isfinite(shares).sum() >= 3 and np.nanmedian(shares) > 1


@pytest.mark.parametrize("share", [0.2, 1.0])
@pytest.mark.parametrize("end", [512, 30_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
def test_it_spends_about_its_budget(end, share, monkeypatch):
    tse.register_vector_env(BanditsVectorEnv)
    steps, step = [], BanditsVectorEnv.step
    monkeypatch.setattr(
        BanditsVectorEnv,
        "step",
        lambda env, games, *x: steps.append(len(games)) or step(env, games, *x),
    )
    spent, settings = [], {"min_sample_timesteps_per_iteration": 256, "hidden_layers": [4]}
    for budget in (0, share):
        train(Bandits, "ia2c", end, settings=settings | {"estimate_budget": budget})
        spent.append(sum(steps))
        steps.clear()
    assert spent[1] - spent[0] == pytest.approx(max(share * end, 2 * 1024), rel=0.15)
