"""Seeded results on every path through the trainer, to compare with a release's.

    python -m tests.benchmarks.references record FILE    # with the release on Python's path
    python -m tests.benchmarks.references compare FILE [NAME ...]
    python -m tests.benchmarks.references spread NAME ...  # each figure over seeds, on either side

It calls public functions only. Figures repeat exactly on one machine, so record on yours first.
"""

import json
import logging
import shutil
import sys
import tempfile
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import cross_play, exploit, train
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests import stored_runs
from tests.hidden_games import hidden
from tests.samples import DATA
from tests.signal_games import signal_env

SPREAD = "mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0}
ENVS = {
    "matrix": ("random_general_sum", {}),
    "stochastic": ("random_stochastic", {"reward_noise": 0.5}),
    "scenario": ("botnet_defense", {"team_sizes": (200, 200)}),
    "flows": ("constrained_rps", {"team_sizes": (100, 100)}),
    "few_flows": ("constrained_rps", {"team_sizes": (3, 3)}),
    "spread": SPREAD,
    "signals": (signal_env, {}),
    "masked": (outside.Masked, {}),
    "contextual": (outside.Contextual, {}),
    "hidden": (hidden("random_stochastic"), {}),
    "shifts": (changing.Shifts, {}),
    "reinforced": (changing.Reinforced, {}),
    "sorters": (changing.Sorters, {}),
    "images": (changing.Lamp, {}),
}
EVERYWHERE = ["stochastic", "scenario", "flows", "few_flows", "shifts", "reinforced", "sorters"]
TRAINED = {
    "delac": list(ENVS),
    "nashq": ["matrix", "stochastic", "scenario", "masked", "contextual"],
    "ffq": ["matrix", "stochastic"],
    **dict.fromkeys(("iql", "qmix", "nwqmix", "ia2c", "ippo", "ca2c", "mappo"), EVERYWHERE),
}


def by_index(observation, agent):
    return [0.9, 0.1] if agent.endswith("0") else [0.3, 0.7]


VARIANTS = {
    "smooth": ("delac", "stochastic", {"settings": {"critic": "smooth"}}),
    "paper": ("delac", "stochastic", {"preset": "paper"}),
    "paper_nashq": ("nashq", "stochastic", {"preset": "paper"}),
    "paper_mappo": ("mappo", "stochastic", {"preset": "paper"}),
    "monte_carlo": ("delac", "sorters", {"settings": {"critic_targets": "monte_carlo"}}),
    "stock": ("delac", "stochastic", {"settings": {"sampler": "stock"}}),
    "stock_shifts": ("qmix", "shifts", {"settings": {"sampler": "stock"}}),
    "opponent": ("delac", "stochastic", {"opponents": {"team1": stored_runs.skewed}}),
    "mixed_opponent": ("ippo", "matrix", {"opponents": {"team1": by_index}}),
    "outside_opponent": ("delac", "hidden", {"opponents": {"team1": stored_runs.skewed}}),
}


def figures(result):
    """What was learned, as each network's sum of squares, and how it was scored."""
    squares = [sum(np.square(x).sum() for x in n.arrays.values()) for n in result.policy.networks]
    scores = result.regret, result.regret_estimate, *(result.returns or {}).values()
    return {"weights": list(map(float, squares)), "scores": [x for x in scores if x is not None]}


def trained(algo, env, settings=None, steps=1024, seed=1, episodes=0, **options):
    source, params = ENVS[env]
    settings = {"min_sample_timesteps_per_iteration": 512, **(settings or {})}
    options |= {"env_config": params, "settings": settings}
    found = figures(result := train(source, algo, steps, seed, **options))
    if episodes:  # A run's own returns come from a few episodes, which differ between releases.
        table = cross_play(source, {"it": result.policy}, episodes, seed, params)
        found["scores"] = table.returns.ravel().tolist()
    return found


def resumed(name):
    with tempfile.TemporaryDirectory() as folder:
        out = shutil.copytree(DATA / "version2" / name, Path(folder) / name)
        return figures(train(**stored_runs.RUNS[name], steps=768, out=out, resume=True))


def played(env):
    source, params = ENVS[env]
    policy = train(source, "ia2c", 256, env_config=params, settings={"estimate_budget": 0}).policy
    found = exploit(source, policy, 6000, env_config=params)
    table = cross_play(source, {"trained": policy}, 20, env_config=params)
    gains = [*found.regret, *found.joint_regret, *found.regret_error]
    return {"gains": gains, "cross-play": table.returns.ravel().tolist()}


def paths():
    for algo, envs in TRAINED.items():
        for env in envs:
            yield f"{algo}/{env}", partial(trained, algo, env)
            if algo in ("delac", "nashq", "iql", "qmix", "mappo"):
                yield f"{algo}/{env}/plain", partial(trained, algo, env, {"compiled": False})
    for name, (algo, env, options) in VARIANTS.items():
        yield f"variant/{name}", partial(trained, algo, env, **options)
    for name in stored_runs.RUNS:
        yield f"resume/{name}", partial(resumed, name)
    for env in ENVS:
        yield f"play/{env}", partial(played, env)
    game = tse.random_general_sum((10, 10))
    yield "play/mixed", lambda: {"gains": [*exploit(game, by_index, 20_000).regret]}


def spread(*names):
    """For training paths whose arithmetic has changed. Other commands use seed 1."""
    runs = dict(paths())
    for name in names:
        found = [runs[name](seed=seed, episodes=500) for seed in range(1, 11)]
        for kind in found[0]:
            for column in zip(*(run[kind] for run in found)):
                low, middle, high = np.quantile(column, [0, 0.5, 1])
                print(f"{name}, {kind}: {column[0]:.4g}, in {middle:.4g} ({low:.4g} to {high:.4g})")


def main(command, file, *names):
    logging.getLogger("rllib_delac").setLevel(logging.ERROR)
    if command == "spread":
        return spread(file, *names)
    chosen = {name: run for name, run in paths() if not names or any(n in name for n in names)}
    if command == "record":
        lines = (f"{json.dumps(name)}: {json.dumps(run())}" for name, run in chosen.items())
        Path(file).write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return
    stored, kinds = json.loads(Path(file).read_text()), defaultdict(Counter)
    for name, run in chosen.items():
        for kind, now in run().items():
            then = stored[name][kind]
            near = np.allclose(now, then, rtol=1e-4, atol=0)
            verdict = "equal" if now == then else "within 1e-4" if near else "other"
            kinds[kind][verdict] += 1
            if verdict == "other":
                print(f"{name}, {kind}: {np.array(then)} became {np.array(now)}")
    for kind, verdicts in kinds.items():
        print(f"{kind}: {dict(verdicts)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
