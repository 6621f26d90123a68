"""RLlib's and Tune's own checkpoints, and restoring into changed settings."""

import numpy as np
import pytest
from ray import tune
from ray.tune.schedulers import PopulationBasedTraining

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, DelACConfig, SetupError, evaluate


@pytest.mark.parametrize(
    ("algo", "source", "settings"),
    [
        ("delac", "gmp", {"train_batch_size": 512}),
        ("delac", "smart_grid", {"critic": "factored", "replay_capacity": 900}),
        ("ippo", "random_stochastic", {"num_envs_per_env_runner": 7, "lr": 0.02}),
        ("ippo", "constrained_rps", {"train_batch_size": 100}),
        ("iql", "random_stochastic", {"replay_capacity": 100}),
        ("qmix", "random_stochastic", {"sampler": "stock"}),
        ("delac", "gmp", {"sampler": "stock"}),
        ("delac", "gmp", {"critic": "pooled", "replay_capacity": 100}),
        ("delac", "gmp", {"critic": "pooled", "sampler": "stock"}),
    ],
)
def test_training_goes_on_under_changed_settings(algo, source, settings, built, tmp_path, caplog):
    sizes = {"team_sizes": (2, 2, 1)} if source == "smart_grid" else {}
    config = ALGORITHMS[algo]().environment(source, env_config=sizes)
    first = built(config.settings({k: v for k, v in settings.items() if k == "critic"}))
    first.train()
    second = built(config.training(**settings, lr_decay=1.0))
    second.restore(first.save(str(tmp_path)))
    assert all(map(np.array_equal, first.strategies(), second.strategies()))
    result = second.train()
    assert result["training_iteration"] == 2 and second.steps_sampled > first.steps_sampled
    rates = [own.get("default_optimizer_learning_rate") for own in result["learners"].values()]
    assert pytest.approx(second.config.lr) in rates
    assert caplog.text.count("replay is not restored") == ("sampler" in settings)
    if settings.get("replay_capacity") == 100:
        state = second.learner_group.get_state()["learner"]["team_learner"]
        assert state["replay"]["size"] == 100


def test_a_restore_into_other_networks_names_the_setting(built, tmp_path):
    saved = built(DelACConfig().environment("gmp")).save(str(tmp_path))
    with pytest.raises(SetupError, match=r"hidden_layers': \[8\].*\[64, 64\]"):
        built(DelACConfig().environment("gmp").training(hidden_layers=[8])).restore(saved)


def test_a_checkpoint_of_pickles_alone_points_to_from_checkpoint(built, tmp_path):
    built(DelACConfig().environment("gmp")).save(str(tmp_path))
    for name in ("policy.npz", "manifest.json"):
        (tmp_path / name).unlink()
    for read in (evaluate, tse.load_policy):
        with pytest.raises(tse.GameError, match="from_checkpoint"):
            read(tmp_path)


@pytest.mark.slow
def test_population_based_training_runs_and_its_checkpoints_are_scored(local_ray, tmp_path):
    config = DelACConfig().environment("random_general_sum").debugging(seed=0)
    config.training(lr=tune.grid_search([1e-6, 1e-2]), train_batch_size=tune.choice([128]))
    scheduler = PopulationBasedTraining(
        "training_iteration",
        perturbation_interval=1,
        hyperparam_mutations={"train_batch_size": [100, 200]},
        synch=True,
    )
    search = tune.TuneConfig("min", "equilibrium/regret", scheduler=scheduler, reuse_actors=True)
    run = tune.RunConfig(storage_path=str(tmp_path), stop={"training_iteration": 2}, verbose=0)
    results = tune.Tuner("DelAC", param_space=config, tune_config=search, run_config=run).fit()
    assert not results.errors
    assert [result.config["lr"] for result in results] == [1e-2, 1e-2]
    best = results.get_best_result()
    assert evaluate(best.checkpoint).regret == pytest.approx(best.metrics["equilibrium"]["regret"])
    assert evaluate(best.path).steps == best.metrics["num_env_steps_sampled_lifetime"]
