"""`delac exploit` and `delac play`, which measure stored policies by playing them."""

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from rich import box
from rich.table import Table

from rllib_delac import records
from rllib_delac.errors import SetupError
from rllib_delac.evaluation.play.cross_play import cross_play
from rllib_delac.evaluation.play.exploit import exploit
from rllib_delac.evaluation.play.film import write_gif
from rllib_delac.runs.folder import stored_policy
from rllib_delac.sampling.fitting import actor_for, resolution_for
from rllib_delac.sampling.info import describe
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs.cli.arguments import parse_pairs
from team_symmetric_envs.cli.tables import console, plain
from team_symmetric_envs.games import checks
from team_symmetric_envs.policies.trained import Policy


def run_exploit(args: Namespace) -> None:
    (policy,), options = _load([args.folder], args)
    with redirect_stdout(sys.stderr):
        found = exploit(args.source, policy, args.steps, args.seed, progress=True, **options)
    if args.json:
        fields = {name: value for name, value in vars(found).items() if "responses" not in name}
        print(json.dumps(records.plain(fields | {"lower_bound": True})))
        return
    lone = map(_interval, found.regret, found.regret_error)
    joint = map(_interval, found.joint_regret, found.joint_regret_error)
    tested = ("no clear loss" if math.isnan(x) else f"{x:.0%}" for x in found.won_back)
    columns = {"one agent gains": lone, "the whole team gains": joint, "self-test won back": tested}
    if found.exact_regret is not None:
        columns["exact regret"] = (f"{x:.4g}" for x in found.exact_regret)
    _print_table(["team", *columns], zip(found.teams, *columns.values()))
    measured = f"95% intervals from {found.episodes:,} fresh episodes, after {found.steps:,} steps."
    for line in (measured, *found.notes):
        console().print(plain(line))


def run_play(args: Namespace) -> None:
    policies, options = _load(args.folders, args)
    with redirect_stdout(sys.stderr):
        if args.gif:  # First, since it is quick and may fail.
            _film(args, policies, **options)
        labelled = dict(zip(args.folders, policies))
        table = cross_play(
            args.source, labelled, args.episodes, args.seed, progress=True, **options
        )
    if args.json:
        print(json.dumps(records.plain(vars(table) | {"gif": args.gif})))
        return
    rows = [
        [row[f"policy/{team}"] for team in table.teams]
        + [_interval(row[f"return/{team}"], row[f"error/{team}"]) for team in table.teams]
        for row in table
    ]
    _print_table([f"{team} {what}" for what in ("plays", "earns") for team in table.teams], rows)
    console().print(f"Mean returns over {table.episodes:,} episodes each, with 95% intervals.")
    if args.gif:
        console().print(plain(f"Wrote {args.gif}"))


def _load(folders: Sequence[str], args: Namespace) -> tuple[list[Policy], dict[str, Any]]:
    """The policies, and the env's options, which default to those of their runs."""
    policies, runs = zip(*map(stored_policy, folders))
    params = parse_pairs(args.param)
    choices = [
        {"env_config": run["params"] | params, "rewards": args.rewards or run["rewards"]}
        for run in runs
        if run
    ] or [{"env_config": params, "rewards": args.rewards}]
    for other in choices:
        if other != choices[0]:
            raise SetupError(
                f"The runs had different envs: {choices[0]} and {other}. "
                "Choose one with --param and --rewards."
            )
    return list(policies), choices[0]


def _film(
    args: Namespace, policies: Sequence[Policy], env_config: dict[str, Any], rewards: str | None
) -> None:
    """Each team plays the next policy, and the last policy takes any teams left."""
    source = EnvSource.of(args.source).pooling(rewards)
    info = describe(source, env_config, resolution=resolution_for(policies))
    teams = range(info.roster.num_teams)
    actors = [actor_for(policies[min(team, len(policies) - 1)], info, team) for team in teams]
    write_gif(info, actors, checks.whole_number("seed", args.seed), args.gif)


def _interval(mean: float, error: float) -> str:
    return f"{mean:.4g} ± {error:.2g}"


def _print_table(header: Sequence[str], rows: Any) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for heading in header:
        table.add_column(plain(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console().print(table)
