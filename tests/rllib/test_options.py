"""Every RLlib option works, or draws a warning that names it."""

import warnings

import numpy as np
import pytest
from ray import tune
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.connectors.env_to_module import MeanStdFilter

from rllib_delac import ALGORITHMS, DelACConfig, IPPOConfig, IQLConfig, SetupError


def test_an_option_that_rllib_adds_later_warns(monkeypatch):
    init = AlgorithmConfig.__init__

    def with_novelty(self, *args, **kwargs):
        init(self, *args, **kwargs)
        self.novelty = 1

    monkeypatch.setattr(AlgorithmConfig, "__init__", with_novelty)
    with pytest.warns(UserWarning, match="novelty has no effect") as seen:
        DelACConfig().update_from_dict({"novelty": 2}).validate()
    assert seen[0].filename == __file__


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_a_plain_run_draws_no_warning_nor_does_its_checkpoint(algo, built, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        algorithm = built(ALGORITHMS[algo]().environment("gmp"))
        algorithm.train()
        Algorithm.from_checkpoint(algorithm.save_to_path(tmp_path)).stop()
        ALGORITHMS[algo]().update_from_dict(ALGORITHMS[algo]().to_dict()).validate()


def test_options_with_no_effect_change_nothing(built):
    plain, odd = (IQLConfig().environment("random_stochastic") for _ in range(2))
    odd.api_stack(False, False).framework("tf2").offline_data(input_="absent")
    odd.training(dueling=True, n_step=3, num_aggregator_actors_per_learner=2, sampler="array")
    odd.env_runners(env_to_module_connector=lambda *_: MeanStdFilter(multi_agent=True))
    odd.evaluation(evaluation_parallel_to_training=True, evaluation_duration="auto")
    with pytest.warns(UserWarning, match="has no effect") as seen:
        first, second = built(plain), built(odd)
    assert len(seen) >= 9
    assert first.train()["learners"] == second.train()["learners"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kl_coeff": 0.5}, "kl_coeff has no effect.*use_kl_loss"),
        (
            {"train_batch_size": 64, "train_batch_size_per_learner": 32},
            "train_batch_size has no effect.*train_batch_size_per_learner",
        ),
    ],
)
def test_a_clash_names_both_sides(settings, message):
    with pytest.warns(UserWarning, match=message):
        IPPOConfig().environment("gmp").training(**settings).bound()


def test_search_spaces_are_checked_once_drawn():
    config = DelACConfig().environment("gmp")
    config.training(lr=tune.uniform(-2, -1), hidden_layers=[tune.choice([8]), 4])
    config.training(num_epochs=tune.grid_search([1, 4]))
    with pytest.raises(SetupError.__base__, match="hidden_layers must be"):
        config.bound()
    drawn = {"lr": np.float64(0.1), "num_epochs": np.float64(3), "hidden_layers": [8.0, 4]}
    bound = config.update_from_dict(drawn).bound()
    assert repr((bound.num_epochs, bound.hidden_layers)) == "(3, [8, 4])"


@pytest.mark.parametrize(
    ("agent_steps", "options", "steps"),
    [
        (False, {"min_train_timesteps_per_iteration": 600}, 768),
        (True, {"min_train_timesteps_per_iteration": 1500}, 512),
        (True, {"min_sample_timesteps_per_iteration": 2500}, 768),
        (True, {"train_batch_size": 100}, 75),
    ],
)
def test_iterations_end_by_each_counter(agent_steps, options, steps, built):
    config = DelACConfig().environment("gmp").update_from_dict(options)
    config.multi_agent(count_steps_by="agent_steps" if agent_steps else "env_steps")
    algorithm = built(config)
    runners = [algorithm.train()["env_runners"] for _ in range(2)][1]
    assert runners["num_env_steps_sampled"] == steps
    assert runners["num_agent_steps_sampled_lifetime"] == dict.fromkeys(
        ["red_0", "red_1", "blue_0", "blue_1"], 2 * steps
    )
