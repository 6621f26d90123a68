"""A pytest plugin for `make mutants`, whose many test processes cannot each start a Ray.

An Algorithm with no remote actors only puts its config in Ray's store, and never reads it back.
"""

import os

os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # Ray must never start by itself.

import ray

import team_symmetric_envs as tse
from rllib_delac import start_ray, train

start_ray.__code__ = (lambda address, num_cpus: None).__code__  # Several modules hold the function.
ray.put = lambda value: value

# The test processes are forks of this one, so they find the kernels loaded.
for algo in ("delac", "ippo", "qmix"):
    train("random_stochastic", algo, 256)
train(tse.list_envs()[4], steps=256, env_config={"team_sizes": (99, 99)})
