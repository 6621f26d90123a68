"""A plain Ray Tune search over DelAC's learning rates, with poor trials stopped early."""

import argparse
from pathlib import Path

from ray import tune
from ray.tune.schedulers import ASHAScheduler

from rllib_delac import DelACConfig, start_ray

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=12)
parser.add_argument("--iterations", type=int, default=20, help="of 1,024 steps each")
parser.add_argument("--out", type=Path, default=Path("runs/search"))
args = parser.parse_args()

start_ray()  # Before Tune does: Ray's own defaults listen on the network.
config = (
    DelACConfig()
    .environment("team_symmetric/random_general_sum-v0", env_config={"game_seed": 1})
    .training(schedule_steps=1024 * args.iterations)
    .debugging(seed=0)
)
space = {"lr": tune.loguniform(1e-5, 1e-2), "critic_lr": tune.loguniform(1e-4, 3e-2)}
results = tune.Tuner(
    "DelAC",
    param_space=config.to_dict() | space,
    tune_config=tune.TuneConfig(
        metric="equilibrium/regret",
        mode="min",
        scheduler=ASHAScheduler(max_t=args.iterations, grace_period=2, reduction_factor=2),
        num_samples=args.samples,
        reuse_actors=True,
    ),
    run_config=tune.RunConfig(storage_path=str(args.out.resolve()), verbose=0),
).fit()

if results.errors:
    raise results.errors[0]
for trial in results:
    rates = ", ".join(f"{name} {trial.config[name]:.1e}" for name in space)
    regret, iterations = trial.metrics["equilibrium"]["regret"], trial.metrics["training_iteration"]
    print(f"{rates}: regret {regret:.2e} after {iterations} iterations")
print(f"best regret: {results.get_best_result().metrics['equilibrium']['regret']:.2e}")
