"""Training speed against stock RLlib, and memory over a long run."""

import os
import resource
import subprocess
import sys
from functools import cache, partial

import numpy as np
import psutil
import torch
from ray import tune
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

import team_symmetric_envs as tse
from rllib_delac import ALGORITHMS, start_ray, train
from team_symmetric_envs.equilibria.engine import attempt_batch
from tests.benchmarks.measure import row, run_parts, seconds
from tests.processes import BIN

STEPS = 50_000


def game(players=2):
    return tse.random_general_sum((players, players), game_seed=1)


def stock_rate(config, players, steps):
    """Steps a second in a steady state: set-up and the first iteration are not counted."""
    tune.register_env("benchmark", lambda _: ParallelPettingZooEnv(tse.parallel_env(game(players))))
    config.environment("benchmark").env_runners(num_env_runners=0, num_envs_per_env_runner=4)
    config.multi_agent(policies={"team0", "team1"}, policy_mapping_fn=lambda a, *_, **__: a[:5])
    config.rl_module(model_config={"fcnet_hiddens": [64, 64], "head_fcnet_hiddens": []})
    algorithm = config.training(train_batch_size_per_learner=256).build_algo()
    counts = [algorithm.train()["num_env_steps_sampled_lifetime"]]

    def work():
        while counts[-1] - counts[0] < steps:
            counts.append(algorithm.train()["num_env_steps_sampled_lifetime"])

    elapsed = seconds(work, 0)
    algorithm.stop()
    return (counts[-1] - counts[0]) / elapsed


@cache
def stock_ppo(players=2):
    config = PPOConfig().training(minibatch_size=256, num_epochs=4)
    return stock_rate(config, players, 2560 if players == 2 else 256)


def stock_dqn():
    """Four updates of 256 for every 256 steps."""
    replay = {"type": "MultiAgentEpisodeReplayBuffer", "capacity": 50_000}
    config = DQNConfig().env_runners(rollout_fragment_length=16)
    config.training(replay_buffer_config=replay, num_steps_sampled_before_learning_starts=0)
    return stock_rate(config.reporting(min_sample_timesteps_per_iteration=256), 2, 1024)


def our_rate(algo, players=2):
    """A whole `train` call, set-up and evaluation included, after a short first one."""
    train(game(players), algo, steps=256)
    return STEPS / seconds(partial(train, game(players), algo, STEPS), 0)


def bare_loop():
    """DelAC's networks and updates on one matrix game, with no RLlib, state, replay or metrics."""
    payoffs, rng, one = game().payoffs.reshape(2, 9).T, np.random.default_rng(0), torch.ones(1, 1)
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    critic, *actors = (
        torch.nn.Sequential(linear(1, 64), tanh(), linear(64, 64), tanh(), linear(64, outputs))
        for outputs in (18, 2, 2)
    )
    fit = torch.optim.Adam(critic.parameters(), 1e-2, fused=True)
    imitate = torch.optim.Adam(
        [p for actor in actors for p in actor.parameters()], 3e-3, fused=True
    )

    def descend(optimiser, loss):
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    for _ in range(STEPS // 256):
        first, second = (
            rng.binomial(2, actor(one).softmax(1)[0, 1].item(), 256) for actor in actors
        )
        cells = torch.tensor(np.unique(3 * first + second))
        paid = torch.tensor(payoffs[cells.numpy()], dtype=torch.float32)
        for _ in range(4):
            descend(fit, (critic(one).view(9, 2)[cells] - paid).square().mean())
        table = critic(one).detach().view(9, 2).T.numpy()[None]
        targets = [
            torch.tensor(x) for x in attempt_batch((2, 2), (2, 2), table, None)[0].strategies
        ]
        for _ in range(4):
            descend(
                imitate, -sum((x * a(one).log_softmax(1)).sum() for x, a in zip(targets, actors))
            )


def algorithms():
    """algorithm | steps/s | times stock PPO"""
    rates = {"stock PPO": stock_ppo, "stock DQN": stock_dqn}
    rates |= {algo: partial(our_rate, algo) for algo in ALGORITHMS}
    rates["bare torch loop"] = lambda: STEPS / seconds(bare_loop, 0)
    for name, rate in rates.items():
        row(name, round(measured := rate()), measured / stock_ppo())


def team_size():
    """players a team | DelAC us/step | stock PPO us/step"""
    for players in (2, 10, 50):
        row(players, round(1e6 / our_rate("delac", players)), round(1e6 / stock_ppo(players)))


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
