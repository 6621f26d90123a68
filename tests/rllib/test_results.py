"""Callbacks, result keys and evaluation."""

import numpy as np
import pytest
from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.tune.utils import flatten_dict

import team_symmetric_envs as tse
from rllib_delac import DelACConfig, IPPOConfig, SetupError
from tests import outside_envs as outside
from tests.samples import edge_game


class Watcher(RLlibCallback):
    def on_episode_end(self, *, episode, metrics_logger, **kwargs):
        metrics_logger.log_value("own_return", episode.get_return(), window=100)
        metrics_logger.log_value("own_note", episode.get_infos(-1)["bo"]["note"])


class Noted(outside.HandWritten):
    def step(self, actions):
        *outcome, _ = super().step(actions)
        return *outcome, {agent: {"note": 7} for agent in actions}


def test_episode_callbacks_switch_sampler_and_their_metrics_reach_the_result(built, caplog):
    config = IPPOConfig().environment(Noted).callbacks(Watcher).evaluation(evaluation_interval=1)
    result = built(config.training(estimate_budget=0, train_batch_size=256)).train()
    assert caplog.text.count("on_episode_end needs sampler='stock'") == 1
    assert result["env_runners"]["own_note"] == result["evaluation"]["env_runners"]["own_note"] == 7
    assert result["env_runners"]["num_env_steps_sampled_lifetime"] == 256
    assert np.isfinite(result["env_runners"]["own_return"])


def test_our_episode_figures_are_those_of_rllibs_own_runner(built):
    def log(*, episode, metrics_logger, **kwargs):
        metrics_logger.log_value("theirs", episode.get_return(), window=1000)

    config = DelACConfig().environment("random_general_sum").callbacks(on_episode_end=log)
    runners = built(config).train()["env_runners"]
    assert runners["episode_return_mean"] == pytest.approx(runners["theirs"])
    assert sum(runners["agent_episode_returns_mean"].values()) == pytest.approx(runners["theirs"])
    assert (runners["num_episodes"], runners["episode_len_max"]) == (256, 1)


def test_every_algorithm_callback_can_ask_for_the_strategies(built, tmp_path):
    events, seen = ("algorithm_init", "evaluate_start", "evaluate_end", "train_result"), []

    def note(event):
        return lambda *, algorithm, **_: seen.append((event, len(algorithm.strategies())))

    callbacks = {f"on_{event}": note(event) for event in (*events, "checkpoint_loaded")}
    config = DelACConfig().environment("gmp").callbacks(**callbacks)
    algorithm = built(config.evaluation(evaluation_interval=1))
    algorithm.train()
    algorithm.restore(algorithm.save(str(tmp_path)))
    assert seen == [(event, 2) for event in (*events, "checkpoint_loaded")]


def test_keys_stay_once_they_have_appeared(built):
    config = DelACConfig().environment("random_stochastic", env_config={"max_cycles": 3})
    algorithm, before = built(config.evaluation(evaluation_interval=4)), set()
    for iteration in range(1, 8):
        result = flatten_dict(algorithm.train())
        assert before <= result.keys()
        before = set(result)
        assert result["env_runners/num_episodes"] == 256 * (iteration % 3 == 0)
    assert result["env_runners/episode_len_mean"] == 3
    assert result["env_runners/num_episodes_lifetime"] == 512
    assert result["learners/__all_modules__/num_env_steps_trained_lifetime"] == 7 * 256
    assert {"evaluation/equilibrium/regret", "learners/team0/total_loss"} <= before


@pytest.mark.parametrize(
    ("other", "game"),
    [
        ({"env_config": {"team_sizes": (3, 5)}}, tse.random_general_sum((3, 5))),
        ({"env": "gmp"}, tse.gmp()),
    ],
)
def test_evaluation_config_scores_the_policy_on_the_other_env(other, game, built):
    config = DelACConfig().environment("random_general_sum")
    algorithm = built(
        config.evaluation(evaluation_interval=1, evaluation_config=other, evaluation_duration=7)
    )
    scores = algorithm.train()["evaluation"]
    right = tse.regret(game, algorithm.strategies()).max()
    assert scores["equilibrium"]["regret"] == pytest.approx(right)
    assert list(scores["team_return_mean"]) == list(game.team_names)
    assert scores["env_runners"]["num_episodes"] == 7


def test_an_evaluation_config_that_cannot_be_followed_says_so(built):
    config = DelACConfig().environment("random_general_sum")
    with pytest.raises(SetupError, match="evaluation_config clashes with env"):
        built(config.copy().evaluation(evaluation_config={"env_config": {"num_actions": 3}}))
    with pytest.warns(UserWarning, match="gamma in evaluation_config has no effect"):
        config.evaluation(evaluation_config={"gamma": 0.5}).bound()


def test_a_custom_evaluation_function_gets_runners_that_play_the_current_policy(built):
    def own(algorithm, runners):
        (episodes,) = runners.foreach_env_runner(lambda runner: runner.sample(num_episodes=1))
        logits = episodes[0].agent_episodes["team0_0"].get_extra_model_outputs("action_dist_inputs")
        algorithm.metrics.log_value(("evaluation", "logged"), 3.0)
        return {"played": np.exp(logits[0])}, 1, 4

    config = DelACConfig().environment("random_general_sum").training(lr=0.05)
    algorithm = built(config.evaluation(evaluation_interval=1, custom_evaluation_function=own))
    scores = algorithm.train()["evaluation"]
    assert scores["played"] == pytest.approx(algorithm.strategies()[0], abs=1e-6)
    assert abs(scores["played"][0] - 0.5) > 0.01
    assert scores["logged"] == 3


@pytest.mark.parametrize(
    ("source", "start", "kl", "mse"),
    [
        ("gmp", [[1, 0]] * 2, 0.5 * np.log(0.5) + 0.5 * np.log(0.5e8), 1),
        # The nearest of its equilibria has the first team on its second action.
        (
            edge_game("coordination"),
            [[0.02, 0.98], [0.45, 0.55]],
            (-np.log(0.98) - 0.5 * np.log(0.9 * 1.1)) / 2,
            None,
        ),
    ],
)
def test_kl_and_mse_are_from_the_nearest_equilibrium(source, start, kl, mse, build):
    scores = build(source, "nashq", initial_strategies=start).evaluate()["equilibrium"]
    assert scores["kl"] == pytest.approx(kl) and (
        mse is None or scores["mse"] == pytest.approx(mse)
    )


def test_kl_is_a_mean_over_players(build):
    second = np.broadcast_to(np.arange(4.0), (2, 4))  # Each team gains by its own second action.
    game = tse.TeamGame((1, 3), (2, 2), [np.broadcast_to([[0.0], [1]], (2, 4)), second])
    algorithm = build(game, "nashq", initial_strategies=[[0.5, 0.5], [0, 1]])
    assert algorithm.evaluate()["equilibrium"]["kl"] == pytest.approx(np.log(2) / 4)
