"""Seeded results on every path through the trainer, to compare with a release's.

    python -m tests.benchmarks.references record FOLDER [NAME ...]  # once with each commit
    python -m tests.benchmarks.references compare BEFORE AFTER
    python -m tests.benchmarks.references spread FOLDER NAME ...  # ten seeds of paths that moved

It calls public functions only. Figures repeat exactly on one machine, so record on yours first.
Runs that a folder already holds are not made again.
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
from rllib_delac import DelACConfig, cross_play, exploit, train
from tests import changing_envs as changing
from tests import outside_envs as outside
from tests import stored_runs
from tests.benchmarks.long_runs import kept
from tests.hidden_games import hidden
from tests.samples import DATA
from tests.signal_games import signal_env

SEEDS = range(1, 11)
# Every seed is scored on the same episodes, so returns compare only at one budget.
SCORING = {"scoring_steps": 4096} if hasattr(DelACConfig(), "scoring_steps") else {}
SPREAD = "mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0}
ENVS = {
    "matrix": ("random_general_sum", {}),
    "stochastic": ("random_stochastic", {"reward_noise": 0.5}),
    "scenario": ("botnet_defense", {"team_sizes": (200, 200)}),
    "flows": ("constrained_rps", {"team_sizes": (100, 100)}),
    "few_flows": ("constrained_rps", {"team_sizes": (3, 3)}),
    "spread": SPREAD,
    "tag": ("mpe2.simple_tag_v4:parallel_env", {}),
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
    scores = {
        "regret": result.regret,
        "regret_estimate": result.regret_estimate,
        "measured_regret": result.history[-1].get("measured_regret"),
    }
    found = {"weights": list(map(float, squares)), "returns": [*(result.returns or {}).values()]}
    return found | {kind: [x] for kind, x in scores.items() if x is not None}


def trained(algo, env, seed, settings=None, **options):
    source, params = ENVS[env]
    settings = {"min_sample_timesteps_per_iteration": 512, **SCORING, **(settings or {})}
    return figures(train(source, algo, 1024, seed, env_config=params, settings=settings, **options))


def resumed(name, seed):
    """A stored run has one seed, so the others are fresh runs of the same length."""
    arguments = stored_runs.RUNS[name] | {"steps": 768}
    if seed != SEEDS[0]:
        settings = arguments.get("settings", {}) | SCORING
        return figures(train(**arguments | {"seed": seed, "settings": settings}))
    with tempfile.TemporaryDirectory() as folder:
        out = shutil.copytree(DATA / "version2" / name, Path(folder) / name)
        return figures(train(**arguments, out=out, resume=True))


def gains(source, policy, steps, seed, params=None):
    found = exploit(source, policy, steps, seed, env_config=params)
    kinds = {"gain": found.regret, "joint gain": found.joint_regret, "error": found.regret_error}
    return {kind: own.tolist() for kind, own in kinds.items()}


def played(env, seed):
    """Every seed answers the same policy."""
    source, params = ENVS[env]
    policy = train(source, "ia2c", 256, env_config=params, settings={"estimate_budget": 0}).policy
    table = cross_play(source, {"trained": policy}, 20, seed, params)
    found = gains(source, policy, 6000, seed, params)
    return found | {"cross-play": table.returns.ravel().tolist()}


def paths():
    """Each name, and a function of the seed."""
    for algo, envs in TRAINED.items():
        for env in envs:
            run = partial(trained, algo, env)
            yield f"{algo}-{env}", run
            if algo in ("delac", "nashq", "iql", "qmix", "mappo"):
                yield f"{algo}-{env}-plain", partial(run, settings={"compiled": False})
    for name, (algo, env, options) in VARIANTS.items():
        yield f"variant-{name}", partial(trained, algo, env, **options)
    for name in stored_runs.RUNS:
        yield f"resume-{name}", partial(resumed, name)
    for env in ENVS:
        yield f"play-{env}", partial(played, env)
    yield "play-mixed", partial(gains, tse.random_general_sum((10, 10)), by_index, 20_000)


def record(folder, *names, seeds=SEEDS[:1]):
    runs = dict(paths())
    for name in names or runs:
        for seed in seeds:
            kept(str(seed), partial(runs[name], seed), Path(folder, name))


def verdict(before, after):
    """For one kind of figure, with a row a seed. The first seed decides what needs the others."""
    if np.array_equal(after[0], before[0], equal_nan=True):
        return "equal"
    if np.allclose(after[0], before[0], rtol=1e-4, atol=0):
        return "within 1e-4"
    if min(len(before), len(after)) < len(SEEDS):
        return "moved, so run `spread`"
    if np.isnan(after).all():
        return "absent"
    middle = np.nanmedian(after, axis=0)
    inside = (before.min(axis=0) <= middle) & (middle <= before.max(axis=0))
    return "median within the spread" if inside.all() else "outside the spread"


def stored(folder):
    runs = [json.loads(x.read_text()) for seed in SEEDS for x in folder.glob(f"{seed}.json")]
    return {kind: np.array([run[kind] for run in runs]) for kind in runs[0] if runs[0][kind]}


def compare(*folders):
    verdicts = defaultdict(Counter)
    for name, _ in paths():
        before, after = (stored(Path(folder, name)) for folder in folders)
        for kind, then in before.items():
            verdicts[kind][found := verdict(then, after[kind])] += 1
            if found.startswith("moved"):
                print(f"{name}, {kind}: {found}. {then[0]} became {after[kind][0]}")
            elif found.startswith("outside"):
                low, high, now = then.min(axis=0), then.max(axis=0), np.nanmedian(after[kind], 0)
                print(f"{name}, {kind}: {found}. {low} to {high} became {now}")
    for kind, counts in verdicts.items():
        print(f"{kind}: {dict(counts)}")


if __name__ == "__main__":
    logging.getLogger("rllib_delac").setLevel(logging.ERROR)
    commands = {"record": record, "spread": partial(record, seeds=SEEDS), "compare": compare}
    commands[sys.argv[1]](*sys.argv[2:])
