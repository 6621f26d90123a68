"""delac: train on team-symmetric games, measure the result, and run whole studies."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence

from rllib_delac import _HAS_EXTRA, _MISSING_EXTRA
from rllib_delac.errors import TrainingError
from team_symmetric_envs.cli.arguments import BAD_INPUT, add_pairs, run_command

_SOURCE = "a built-in env's name, a .json, .csv or .nfg file, or module:function"
_POLICY = "a run's folder, a checkpoint or a policy file. The env's parameters default to the run's"


def main(argv: Sequence[str] | None = None) -> int:
    if not _HAS_EXTRA:
        print(f"delac: {_MISSING_EXTRA}", file=sys.stderr)
        return BAD_INPUT
    from rllib_delac import ALGORITHMS
    from rllib_delac.cli import commands, playing

    parser = argparse.ArgumentParser(prog="delac", description=__doc__)
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")

    train = subcommands.add_parser("train", help="train one algorithm on one game")
    train.add_argument("source", help=_SOURCE)
    train.add_argument("--algo", help=f"one of {', '.join(ALGORITHMS)} (default: delac)")
    train.add_argument("--steps", type=count, help="joint actions to sample (default: 50000)")
    train.add_argument("--seed", type=int, help="the training seed (default: 0)")
    train.add_argument("--preset", help="'paper' for the published algorithm and settings")
    train.add_argument(
        "--opponent",
        action="append",
        default=[],
        metavar="TEAM=DIR",
        help="fix a team to a run's policy",
    )
    add_pairs(train, "--set", "an algorithm's setting, such as lr=1e-3")
    train.add_argument("--out", help="a folder or URI for checkpoints and metrics")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    train.add_argument("--checkpoint-every", type=count, metavar="STEPS", help="default: 10240")
    train.set_defaults(run=commands.run_train)

    evaluate = subcommands.add_parser("eval", help="score a run's newest checkpoint")
    evaluate.add_argument("folder", help="a run's folder, or one checkpoint in it")
    evaluate.set_defaults(run=commands.run_eval)

    exploit = subcommands.add_parser("exploit", help="measure a policy's regret from play alone")
    exploit.add_argument("source", help=_SOURCE)
    exploit.add_argument("folder", help=_POLICY)
    exploit.add_argument("--steps", type=count, default=100_000, help="in all (default: 100000)")
    exploit.set_defaults(run=playing.run_exploit)

    play = subcommands.add_parser("play", help="play policies against each other, in each seat")
    play.add_argument("source", help=_SOURCE)
    play.add_argument("folders", nargs="+", metavar="folder", help=_POLICY)
    play.add_argument("--episodes", type=count, default=200, help="a line-up (default: 200)")
    play.add_argument("--gif", metavar="FILE", help="also film a few episodes")
    play.set_defaults(run=playing.run_play)

    study = subcommands.add_parser("study", help="run or resume a study file on Ray Tune")
    study.add_argument("file", help="a YAML study file, such as tuning/quick.yaml")
    study.add_argument("--out", required=True, help="a folder or URI for the results")
    study.add_argument("--parallel", type=count, help="trials at once (default: one per CPU)")
    study.set_defaults(run=commands.run_study_file)

    report = subcommands.add_parser("report", help="turn a study's results into a page")
    report.add_argument("folder", help="the study's --out folder")
    report.set_defaults(run=commands.run_report)

    for command in (exploit, play):
        command.add_argument("--seed", type=int, default=0, help="default: 0")
    for command in (train, exploit, play):
        command.add_argument("--rewards", help="'mean' or 'sum': pool teammates' own rewards")
        add_pairs(command, "--param", "an env's parameter, such as team_sizes=3,3")
    for command in (train, evaluate, exploit, play):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in (train, study):
        command.add_argument("--address", help="a Ray cluster's HOST:PORT (default: RAY_ADDRESS)")
    args = parser.parse_args(argv)
    if os.getcwd() not in sys.path:  # So that module:function finds a file in this folder.
        sys.path.append(os.getcwd())
    return run_command("delac", lambda: args.run(args), (TrainingError,))


def count(text: str) -> int:
    """A whole number, also written as 50_000 or 5e4."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))
