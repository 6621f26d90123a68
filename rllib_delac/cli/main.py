"""delac: train on team-symmetric games, score the result exactly, and run whole studies."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from rllib_delac import _HAS_EXTRA, _MISSING_EXTRA
from rllib_delac.errors import TrainingError
from team_symmetric_envs.cli.arguments import BAD_INPUT, add_pairs, run_command


def main(argv: Sequence[str] | None = None) -> int:
    if not _HAS_EXTRA:
        print(f"delac: {_MISSING_EXTRA}", file=sys.stderr)
        return BAD_INPUT
    from rllib_delac import ALGORITHMS
    from rllib_delac.cli import commands

    parser = argparse.ArgumentParser(prog="delac", description=__doc__)
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")

    train = subcommands.add_parser("train", help="train one algorithm on one game")
    train.add_argument(
        "source", help="a built-in env's name, a .json, .csv or .nfg file, or module:function"
    )
    train.add_argument("--algo", help=f"one of {', '.join(ALGORITHMS)} (default: delac)")
    train.add_argument("--steps", type=count, help="joint actions to sample (default: 50000)")
    train.add_argument("--seed", type=int, help="the training seed (default: 0)")
    train.add_argument("--preset", help="'paper' for the published algorithm and settings")
    train.add_argument("--rewards", help="'mean' or 'sum': pool teammates' own rewards")
    add_pairs(train, "--param", "an env's parameter, such as team_sizes=3,3")
    add_pairs(train, "--set", "an algorithm's setting, such as lr=1e-3")
    train.add_argument("--out", help="a folder or URI for checkpoints and metrics")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    train.add_argument("--checkpoint-every", type=count, metavar="STEPS", help="default: 10240")
    train.set_defaults(run=commands.run_train)

    evaluate = subcommands.add_parser("eval", help="score a run's newest checkpoint")
    evaluate.add_argument("folder", help="a run's folder, or one checkpoint in it")
    evaluate.set_defaults(run=commands.run_eval)

    study = subcommands.add_parser("study", help="run or resume a study file on Ray Tune")
    study.add_argument("file", help="a YAML study file, such as tuning/quick.yaml")
    study.add_argument("--out", required=True, help="a folder or URI for the results")
    study.add_argument("--parallel", type=count, help="trials at once (default: one per CPU)")
    study.set_defaults(run=commands.run_study_file)

    report = subcommands.add_parser("report", help="turn a study's results into a page")
    report.add_argument("folder", help="the study's --out folder")
    report.set_defaults(run=commands.run_report)

    for command in (train, evaluate):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in (train, study):
        command.add_argument("--address", help="a Ray cluster's HOST:PORT (default: RAY_ADDRESS)")
    args = parser.parse_args(argv)
    return run_command("delac", lambda: args.run(args), (TrainingError,))


def count(text: str) -> int:
    """A whole number, also written as 50_000 or 5e4."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))
