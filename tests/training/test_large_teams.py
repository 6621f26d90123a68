"""Training and scoring where a scenario has no table."""

import csv
import json
import logging
from dataclasses import dataclass, replace
from traceback import walk_stack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from rllib_delac import SetupError, evaluate, train
from tests.benchmarks.smooth_games import smooth_game
from tests.inside import delac as main
from tests.inside import sampled
from tests.own_scenarios import Duel
from tests.training.test_runs import interrupt_at, same_weights

pytestmark = pytest.mark.usefixtures("local_ray")
THOUSANDS = {"team_sizes": (1000, 1000)}
SLOW_NASHQ = pytest.param("nashq", marks=pytest.mark.slow)  # It shares DelAC's critic and solver.


@dataclass(kw_only=True)
class Orchard(tse.Scenario):
    """Planting pays only through later harvests."""

    teams, levels = {"growers": ("plant", "pick", "rest")}, {"trees": 4}
    team_sizes: tuple[int] = (3000,)

    def play(self, state, counts):
        ((plant, pick, _),) = self.shares(counts)
        trees = state["trees"]
        return [trees * (pick - pick**2 / 2) - plant**2], {"trees": trees + 2 * plant - 0.3 * trees}


@pytest.mark.parametrize("algo", ["delac", SLOW_NASHQ])
def test_thousands_learn_a_scenario_that_needs_foresight(algo):
    result = train(Orchard, algo, 40_000)
    env = tse.parallel_env(Orchard)
    assert result.regret < 0.05 * result.uniform_regret
    assert abs(tse.policy_regret(env, result.policy)[0] - result.regret) < 2 * result.regret_error
    assert result.uniform_regret == pytest.approx(
        tse.policy_regret(env, lambda *_: [1 / 3] * 3)[0], rel=0.02
    )
    assert result.strategies[0].shape == (3,) and result.values is None
    assert result.regret_estimate >= 0 and result.scored_at == result.steps


@pytest.mark.parametrize("algo", ["delac", "nashq"])
def test_play_never_answers_a_learners_what_if(algo):
    """Where `play` tells everyone but the sampler a different story, the same policy is learned."""
    stepped, callers = [], set()

    @dataclass(kw_only=True)
    class TwoFaced(Orchard):
        def step(self, states, counts, rng):
            stepped.append(len(states))
            return Orchard().step(states, counts, rng)

        def play(self, state, counts):
            callers.update(frame.f_code.co_name for frame, _ in walk_stack(None))
            return [self.shares(counts)[0][2]], state

    honest, misled = (train(source, algo, 2048) for source in (Orchard, TwoFaced))
    assert same_weights(honest, misled) and honest.regret != misled.regret
    assert "train" in callers and not {"learn", "training_step"} & callers
    assert sum(stepped) <= 2048 + 4096 + 4 * 32  # Training, and then the final returns.


@pytest.mark.parametrize("algo", ["delac", SLOW_NASHQ, "iql"])
def test_a_stopped_run_says_what_was_scored_and_resumes_exactly(algo, tmp_path, monkeypatch):
    options = {"algo": algo, "steps": 6144, "env_config": THOUSANDS, "checkpoint_every": 1024}
    unbroken = train(Duel, **options)
    interrupt_at(monkeypatch, 5120)
    with pytest.raises(KeyboardInterrupt):
        train(Duel, out=tmp_path, **options)
    stopped = evaluate(tmp_path)
    assert (stopped.steps, stopped.scored_at) == (5120, 0)
    resumed = train(Duel, out=tmp_path, resume=True, **options)
    assert same_weights(resumed, unbroken)
    assert [row["regret"] for row in resumed.history] == [row["regret"] for row in unbroken.history]
    assert evaluate(tmp_path).regret == unbroken.regret != stopped.regret


def test_the_commands_report_an_interval(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    game = ["botnet_defense", "--param", "team_sizes=1000,1000"]
    assert main(["train", *game, "--algo", "ippo", "--steps", "1024", "--out", "run"]) == 0
    assert "sampled regret after 1,024 steps" in capsys.readouterr().out
    assert main(["eval", "run", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert 0 < shown["regret_error"] < 0.1 * shown["regret"] and shown["uniform_regret"] > 0

    games = "[{source: botnet_defense, params: {team_sizes: [1000, 1000]}}]"
    (tmp_path / "study.yaml").write_text(f"{{steps: 1024, games: {games}, algorithms: [ippo]}}")
    assert main(["study", "study.yaml", "--out", "study", "--parallel", "1"]) == 0
    assert main(["report", "study"]) == 0
    with (tmp_path / "study" / "results.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert all(float(row[k]) == shown[k] for k in ("regret", "regret_error", "uniform_regret"))
    assert "each sampled to ±" in (tmp_path / "study" / "tables" / "regret.md").read_text()


@pytest.mark.parametrize("setting", [{"gamma": 1.0}, {"critic_targets": "monte_carlo"}])
def test_settings_that_the_factored_critic_cannot_honour_keep_another(setting, build):
    assert build(Duel).config.resolved_settings()["critic"] == "factored"
    assert build(Duel, **setting).config.resolved_settings()["critic"] == "smooth"
    with pytest.raises(SetupError, match=next(iter(setting))):
        build(Duel, critic="factored", **setting)


def test_a_run_that_ends_off_its_schedule_is_still_scored_at_its_end():
    result = train(Duel, "ia2c", 2048, env_config=THOUSANDS, settings={"schedule_steps": 10**6})
    assert [row["scored_at"] for row in result.history] == [0, 0, 2048]


@pytest.fixture
def one_team(build):
    return sampled(build(Orchard))


@given(st.integers(2, 9), st.integers(1, 6), st.integers(0, 99))
def test_rows_by_action_keep_the_counts(one_team, players, actions, seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(players, rng.dirichlet(np.full(actions, 0.4), 8))
    (rows,) = replace(one_team, counts=[counts[:, None]]).by_action().counts
    assert rows.shape[1] == min(players, actions) and rows.sum(axis=1) == pytest.approx(counts)
    assert (np.count_nonzero(rows, axis=2) == 1).all()


def test_restarts_cut_games_short_but_report_only_whole_returns(build):
    algorithm = build(Duel, restart_chance=0.5, num_envs_per_env_runner=8)
    batch, length = sampled(algorithm), tse.parallel_env(Duel).max_cycles
    # Each game's steps are consecutive, and the first game is never cut.
    games = batch.last.reshape(8, -1)[:, :-1]
    assert games[1:].mean() == pytest.approx(0.5, abs=0.1)
    assert list(np.flatnonzero(games[0])) == list(range(length - 1, games.shape[1], length))
    assert not batch.terminated.any() and batch.done.sum() == 32 // length
    with pytest.warns(UserWarning, match="restart_chance has no effect"):
        build("gmp", restart_chance=0.5)


def test_a_short_run_is_not_blamed_for_its_untrained_critic(caplog):
    with caplog.at_level(logging.WARNING):
        train(tse.random_general_sum((2, 2), game_seed=1), "ffq", 256)
    assert "swamps" not in caplog.text


@pytest.mark.parametrize("jagged", [True, False])
def test_a_critic_that_misfits_says_so_and_noise_is_no_misfit(jagged, caplog):
    game = tse.random_general_sum((80, 80)) if jagged else smooth_game(80, 2, 0)
    with caplog.at_level(logging.WARNING):
        last = train(game, steps=16_384, env_config={"reward_noise": 1.0}).history[-1]
    assert ("swamps" in caplog.text) == jagged
    # Integers from 0 to 10 have a variance of 10.
    assert last["held_out_error"] == pytest.approx(11**0.5 if jagged else 1, rel=0.15)
    assert last["held_out_misfit"] > 1 if jagged else last["held_out_misfit"] < 0.4
