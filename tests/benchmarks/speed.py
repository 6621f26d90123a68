"""Training speed against stock RLlib and JAX, in CPU time, and memory over a long run.

All have a batch of 256, up to four updates a batch, and 64x64 networks. A figure is the median of
five rounds. Ours is a whole `train` call, with set-up and scoring. Stock RLlib is timed in its
steady state, with the fastest of 4, 16, 64 and 256 envs. JAX is timed after compiling.
"""

import os
import resource
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import torch
from pettingzoo.utils.wrappers import BaseParallelWrapper
from ray import tune
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, start_ray, train
from tests.benchmarks.measure import row, run_parts
from tests.processes import BIN

STEPS, BATCH, ROUNDS = 50_000, 256, 5


def game(players=2):
    return tse.random_general_sum((players, players), game_seed=1)


def stock(config, players, steps, envs):
    """Gives the steps a second of its next iterations. Set-up and the first one are not counted."""
    tune.register_env("benchmark", lambda _: ParallelPettingZooEnv(tse.parallel_env(game(players))))
    config.environment("benchmark").env_runners(num_env_runners=0, num_envs_per_env_runner=envs)
    config.multi_agent(policies={"team0", "team1"}, policy_mapping_fn=lambda a, *_, **__: a[:5])
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "head_fcnet_hiddens": []})
    algorithm = config.training(train_batch_size_per_learner=BATCH).build_algo()
    counts = [algorithm.train()["num_env_steps_sampled_lifetime"]]

    def work():
        first = counts[-1]
        while counts[-1] - first < steps:
            counts.append(algorithm.train()["num_env_steps_sampled_lifetime"])
        return counts[-1] - first

    return partial(rate, work)


def fastest(make):
    """`make(envs)` at the number of envs that serves it best."""
    rates = {envs: make(envs) for envs in (4, 16, 64, 256)}
    found = medians(rates)
    row("steps/s by number of envs", *(f"{envs}: {x:.0f}" for envs, x in found.items()))
    return rates[max(found, key=found.get)]


def stock_ppo(players=2):
    """Four updates a batch, as ours make.

    RLlib's minibatch counts a team's agents' steps, and PPO pads each episode with one more.
    """

    def make(envs):
        config = PPOConfig().training(minibatch_size=2 * BATCH * players, num_epochs=4)
        config.training(shuffle_batch_per_epoch=False, use_kl_loss=False, kl_coeff=0.0)
        config.experimental(_validate_config=False)  # It takes that minibatch for too large.
        return stock(config, players, 1024 if players == 2 else BATCH, envs)

    return fastest(make)


def stock_dqn():
    """Four updates a batch of steps, or one where a single step of its envs fills the batch."""

    def make(envs):
        replay = {"type": "MultiAgentEpisodeReplayBuffer", "capacity": 50_000}
        config = DQNConfig().env_runners(rollout_fragment_length=max(BATCH // 4 // envs, 1))
        config.training(replay_buffer_config=replay, num_steps_sampled_before_learning_starts=0)
        return stock(config.reporting(min_sample_timesteps_per_iteration=BATCH), 2, BATCH, envs)

    return fastest(make)


def ours(algo, source, **settings):
    """A whole `train` call, set-up and evaluation included, after a short first one."""
    train(source, algo, steps=256, settings=settings)
    return partial(rate, lambda: train(source, algo, STEPS, settings=settings).history[-1]["steps"])


def jax_ippo(merged):
    """Compiling is not counted."""
    from tests.benchmarks.jax_peer import train_ippo

    def work():
        train_ippo(game(), STEPS, merged)
        return STEPS + -STEPS % BATCH

    work()
    return partial(rate, work)


def rate(work):
    """The steps that `work` says it made, for each second of this process's CPU time."""
    started = time.process_time()
    return work() / (time.process_time() - started)


def medians(rates):
    """They take turns, so that a change in the machine's speed falls on all."""
    rounds = [[measure() for measure in rates.values()] for _ in range(ROUNDS)]
    return dict(zip(rates, np.median(rounds, axis=0)))


def wrapped():
    """Any wrapper hides our batched dynamics, so that every step goes through `step`."""
    return BaseParallelWrapper(tse.parallel_env(game()))


def algorithms():
    """algorithm | steps/s | times stock PPO"""
    rates = {"stock PPO": stock_ppo(), "stock DQN": stock_dqn()}
    rates |= {"JAX IPPO": jax_ippo(False), "JAX IPPO, merged": jax_ippo(True)}
    rates |= {algo: ours(algo, game()) for algo in ALGORITHMS}
    rates |= {
        f"{algo}, plain": ours(algo, game(), compiled=False) for algo in ("delac", "ippo", "mappo")
    }
    rates["delac, through PettingZoo's step"] = ours("delac", wrapped)
    for name, measured in (found := medians(rates)).items():
        row(name, round(measured), round(measured / found["stock PPO"], 1))


def team_size():
    """players a team | DelAC us/step | stock PPO us/step"""
    for players in (2, 10, 50):
        rates = {"DelAC": ours("delac", game(players)), "stock PPO": stock_ppo(players)}
        row(players, *(round(1e6 / measured) for measured in medians(rates).values()))


def memory():
    """steps | this process's peak MB so far | Ray's processes, unique MB"""
    for steps in (STEPS, 10 * STEPS):
        train(game(), steps=steps)
        ray = sum(p.memory_full_info().uss for p in psutil.Process().children(recursive=True))
        row(steps, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, ray // 2**20)


def start_up():
    """CPU seconds of `delac --help` | of importing RLlib | ratio"""

    def cost(*command):
        before = os.times()
        subprocess.run(command, check=True, capture_output=True)
        return sum(os.times()[2:4]) - sum(before[2:4])

    commands = (BIN / "delac", "--help"), (sys.executable, "-c", "import ray.rllib")
    ours, theirs = (min(cost(*command) for _ in range(3)) for command in commands)
    row(ours, theirs, ours / theirs)


if __name__ == "__main__":
    torch.set_num_threads(1)
    start_ray()
    run_parts(memory, algorithms, team_size, start_up)
