"""Rewrites docs/defaults.md from the algorithms' own configs."""

import logging
from pathlib import Path
from typing import NamedTuple

from docs.tables import table
from rllib_delac import ALGORITHMS

PAGE = Path(__file__).with_name("defaults.md")
STEPS = 1_000_000
HEAD = f"""# Defaults

<!-- `make defaults-page` writes this page from the code. -->

These are the values that a run of {STEPS:,} steps takes on one env of each kind.
[Algorithms](algorithms.md#settings) says what each setting means. The first two tables have every
setting. The others list what differs from those, and a dot marks a value that does not. A blank
means that the algorithm has no such setting.
"""
THOUSANDS = {"team_sizes": [1000, 1000]}


class Kind(NamedTuple):
    heading: str
    example: str
    env: str
    params: dict
    algos: tuple[str, ...] = ("delac", "iql", "qmix", "ippo", "mappo")
    preset: str | None = None


KINDS = [
    Kind("Small games", "`random_stochastic`", "random_stochastic", {}, tuple(ALGORITHMS)),
    Kind(
        "The paper preset",
        "`random_stochastic`",
        "random_stochastic",
        {},
        tuple(ALGORITHMS),
        "paper",
    ),
    Kind("Own views", "`simple_spread`", "mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0}),
    Kind(
        "Rare rewards",
        "level-based foraging",
        "gymnasium:make",
        {"id": "lbforaging:Foraging-8x8-2p-2f-coop-v3"},
    ),
    Kind("Turns", "Kuhn poker", "pyspiel:load_game", {"name": "kuhn_poker"}, ("delac", "ippo")),
    Kind(
        "Large scenarios",
        "`swarm_logistics` at 1,000 a team",
        "swarm_logistics",
        THOUSANDS,
        ("delac", "nashq", "ippo", "mappo"),
    ),
    Kind("Own states", "`delivery_fleets` at 1,000 a team", "delivery_fleets", THOUSANDS),
]


def resolved(algo, kind):
    config = ALGORITHMS[algo]().preset(kind.preset).settings({"schedule_steps": STEPS})
    return config.environment(kind.env, env_config=kind.params).bound().resolved_settings()


def cell(value):
    if isinstance(value, list | tuple):
        return ",".join(map(cell, value))
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if type(value) is not bool and isinstance(value, int) else str(value)


def changed(name, settings, usual):
    if name not in settings:
        return ""
    return "·" if name in usual and usual[name] == settings[name] else cell(settings[name])


def section(kind, found, usual):
    rows = [
        [f"`{name}`", *(changed(name, own, usual[algo]) for algo, own in found.items())]
        for name in sorted(set().union(*found.values()))
    ]
    rows = [row for row in rows if set(row[1:]) - {"", "·"}]
    header = ["setting", *(f"`{algo}`" for algo in found)]
    return f"## {kind.heading}\n\nOn {kind.example}.\n\n{table(header, rows)}\n"


def generated():
    found = [{algo: resolved(algo, kind) for algo in kind.algos} for kind in KINDS]
    small = found[0]
    shared = {
        name: value
        for name, value in sorted(small["delac"].items())
        if all(name in own and own[name] == value for own in small.values())
    }
    rows = [[f"`{name}`", cell(value)] for name, value in shared.items()]
    first = (
        f"## The same for all\n\nOn {KINDS[0].example}.\n\n{table(['setting', 'value'], rows)}\n"
    )
    usual = [dict.fromkeys(small, shared), *[small] * (len(KINDS) - 1)]
    return "\n".join([HEAD, first, *map(section, KINDS, found, usual)])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    PAGE.write_text(generated())
