"""EPyMARL and BenchMARL on the tasks of `field`, for the same steps and in its records.

Both are installed outside the project. PEERS_PYTHON names a Python that has their dependencies and
the envs, and EPYMARL a checkout of uoe-agents/epymarl. This runs with its commit cbc38c0, and with
BenchMARL 1.5.2. EPyMARL imports `smaclite` without using it here, so an empty module will do.
CPU seconds count all of a run's processes, and leave out its scoring.
"""

import json
import os
import re
import resource
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from tests.benchmarks.field import EPISODES, FORAGING, PHYSICS, SEEDS, summarise
from tests.benchmarks.long_runs import FRESH
from tests.benchmarks.measure import run_parts

# QMIX's are those that Papoudakis et al. (2021) chose for foraging. MAPPO's are EPyMARL's defaults.
EPYMARL_SETTINGS = {
    "qmix": {
        "use_rnn": True,
        "lr": 3e-4,
        "epsilon_anneal_time": 200_000,
        "target_update_interval_or_tau": 0.01,
        "evaluation_epsilon": 0.05,
    },
    "mappo": {},
}


def output_of(*arguments):
    """What the peers' Python prints, and the CPU seconds that it takes."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = os.environ["PEERS_PYTHON"], *map(str, arguments)
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
    return done.stdout, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def epymarl_run(task, algo, steps, seed):
    def main(**settings):
        env = {"env_args.key": f"lbforaging:Foraging-{task}-v3", "env_args.time_limit": 50}
        pairs = (f"{key}={x}" for key, x in (env | EPYMARL_SETTINGS[algo] | settings).items())
        script = Path(os.environ["EPYMARL"], "src", "main.py")
        return output_of(script, f"--config={algo}", "--env-config=gymma", "with", *pairs)

    with tempfile.TemporaryDirectory() as folder:
        # It saves after its first batch of episodes, and again that many steps later.
        saving = {"save_model": True, "save_model_interval": steps, "local_results_path": folder}
        testing = {"test_nepisode": 1, "test_interval": 2 * steps}
        _, seconds = main(seed=seed, t_max=steps + 500, **saving, **testing)
        last = max(Path(folder).glob("models/*/*"), key=lambda saved: int(saved.name))
        assert int(last.name) >= steps
        playing = {"runner": "episode", "batch_size_run": 1, "test_nepisode": EPISODES}
        text, _ = main(seed=FRESH, evaluate=True, checkpoint_path=last.parent, **playing)
    score = float(re.search(r"test_return_mean:\s*(\S+)", text)[1])
    return {"cpu_seconds": round(seconds), "score": score}


def benchmarl_run(suite, algo, steps, seed, **settings):
    """Its score is the better of its policy's modes and its samples."""
    task = {"source": suite.source, "params": suite.params, "settings": settings}
    run = task | {"algo": algo, "steps": steps, "seed": seed}
    text, _ = output_of(Path(__file__).with_name("benchmarl_run.py"), json.dumps(run))
    return json.loads(text.splitlines()[-1])


def epymarl(names=FORAGING, algos=EPYMARL_SETTINGS, seeds=SEEDS[:3]):
    """task | steps | algorithm | return in 500 episodes: median | least | greatest | CPU seconds"""
    for name in names:
        for algo in algos:
            run = partial(epymarl_run, name, algo, FORAGING[name])
            summarise(name, f"epymarl_{algo}", FORAGING[name], run, seeds)


def benchmarl(names=PHYSICS, algos=("mappo",), seeds=SEEDS[:3]):
    """The same, with BenchMARL's default settings."""
    for name in names:
        for algo in algos:
            suite, steps = PHYSICS[name]
            run = partial(benchmarl_run, suite, algo, steps)
            summarise(name, f"benchmarl_{algo}", steps, run, seeds)


if __name__ == "__main__":
    run_parts(epymarl, benchmarl)
