"""One run of BenchMARL, for `peers`. It runs under the peers' own Python, and prints a JSON record.

Its argument is JSON too: source, params, algo, steps, seed and BenchMARL's experiment settings.
"""

import json
import sys
import tempfile
import time
from importlib import import_module

import torch
from benchmarl.algorithms import algorithm_config_registry
from benchmarl.environments import PettingZooClass, VmasClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

EPISODES, FRESH = 500, 10**6


class ParticleWorld(PettingZooClass):
    """BenchMARL's own task looks for these envs in PettingZoo, which no longer has them."""

    def __init__(self, source, params):
        super().__init__("SIMPLE_SPREAD", {"max_cycles": 25} | params)
        self.module = source.partition(":")[0]

    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        make = import_module(self.module).parallel_env
        options = {"categorical_actions": True, "return_state": True, "device": device}
        return lambda: PettingZooWrapper(make(**self.config), seed=seed, **options)

    def supports_continuous_actions(self):
        return False


def task_of(source, params):
    """With the env's own defaults, as ours has, and not those of BenchMARL's task files."""
    if source.startswith("vmas"):
        own = {key: value for key, value in params.items() if key not in ("scenario", "num_envs")}
        return VmasClass(params["scenario"].upper(), own)
    return ParticleWorld(source, params)


def mean_return(experiment, kind):
    """Of an agent, until its episode's first end."""
    env, (group,), totals = experiment.test_env, experiment.group_map, []
    env.set_seed(FRESH)
    while len(totals) < EPISODES:
        with torch.no_grad(), set_exploration_type(kind):
            steps = env.rollout(experiment.max_steps, experiment.policy, break_when_any_done=False)
        done = steps["next", "done"][..., 0].int()
        paid = steps["next", group, "reward"].mean(dim=(-1, -2)) * (done.cumsum(-1) == done)
        totals += paid.sum(dim=-1).reshape(-1).tolist()
    return sum(totals) / len(totals)


def run(source, params, algo, steps, seed, settings):
    config, began = ExperimentConfig.get_from_yaml(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"evaluation": False, "loggers": [], "create_json": False, "save_folder": folder}
        sizes = {"max_n_frames": steps, "evaluation_episodes": EPISODES}
        for name, value in (quiet | sizes | settings).items():
            getattr(config, name)  # A misspelt setting fails here.
            setattr(config, name, value)
        algorithm = algorithm_config_registry[algo].get_from_yaml()
        task, model = task_of(source, params), MlpConfig.get_from_yaml()
        experiment = Experiment(task, algorithm, model, seed, config)
        experiment.close = lambda: None  # `run` would close the env that scores the policy.
        experiment.run()
    seconds = round(time.process_time() - began)
    kinds = ExplorationType.DETERMINISTIC, ExplorationType.RANDOM
    return {"cpu_seconds": seconds, "score": max(mean_return(experiment, kind) for kind in kinds)}


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
