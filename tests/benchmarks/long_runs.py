"""Training runs of minutes, and playing their policies on fresh episodes."""

import json
import os
from pathlib import Path

import numpy as np

from rllib_delac import train

SEEDS = (0, 1, 2)
# Runs that take hours are published here. A benchmark makes only those that are missing.
RECORDS = Path(os.environ.get("BENCHMARK_RECORDS") or Path(__file__).with_name("records"))
FRESH = 10**6  # The first episode seed. Training draws its own at random.


def trained(label, source, steps, algo="delac", seed=0, **arguments):
    """The policy that default settings give.

    With BENCHMARK_RUNS set to a folder, runs are kept there, and a stopped benchmark resumes.
    """
    if folder := os.environ.get("BENCHMARK_RUNS"):
        out = Path(folder, f"{label}-{algo}-{steps}-{seed}")
        arguments |= {"out": out, "resume": (out / "run.json").exists()}
    return train(source, algo, steps, seed, checkpoint_every=50_000, **arguments).policy


def kept(label, measure, folder=None):
    """What `measure()` gives. It is measured once, and kept in `folder` or in BENCHMARK_RUNS."""
    if not (folder := folder or os.environ.get("BENCHMARK_RUNS")):
        return measure()
    if not (file := Path(folder, f"{label}.json")).exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        (draft := file.with_suffix(".part")).write_text(json.dumps(measure()) + "\n")
        draft.rename(file)
    return json.loads(file.read_text())


def episodes(env, policy, learners, count):
    """Yield each episode's returns by agent. All but the `learners` play at random."""
    rng = np.random.default_rng(0)
    for number in range(count):
        seen, _ = env.reset(seed=FRESH + number)
        returns = dict.fromkeys(env.possible_agents, 0.0)
        while env.agents:
            actions = {agent: int(rng.integers(env.action_space(agent).n)) for agent in env.agents}
            if learners:
                actions |= policy.act({a: seen[a] for a in env.agents if a in learners}, rng=rng)
            seen, rewards, *_ = env.step(actions)
            for agent, reward in rewards.items():
                returns[agent] += reward
        yield returns
