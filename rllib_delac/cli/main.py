"""delac: train on team-symmetric games, measure the result, and run whole studies."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from rllib_delac.names import CONFIGS

_SOURCE = "a built-in env's name, a .json, .csv or .nfg file, or module:function"
_POLICY = "a run's folder, a checkpoint or a policy file. The env's parameters default to the run's"


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    from rllib_delac.cli.dispatch import run  # Only now, so that help waits for no import.

    return run(args)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="delac", description=__doc__)
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    train = subcommands.add_parser("train", help="train one algorithm on one game")
    train.add_argument("source", help=_SOURCE)
    train.add_argument("--algo", help=f"{', '.join(CONFIGS)} or module:Class (default: delac)")
    train.add_argument("--steps", type=count, help="joint actions to sample (default: 50000)")
    train.add_argument("--seed", type=count, help="the training seed (default: 0)")
    train.add_argument("--preset", help="'paper' for the published algorithm and settings")
    train.add_argument(
        "--opponent",
        action="append",
        default=[],
        metavar="TEAM=DIR",
        help="fix a team to a run's policy",
    )
    train.add_argument("--initial-policy", metavar="DIR", help="start from a run's policy")
    add_pairs(train, "--set", "an algorithm's setting, such as lr=1e-3")
    train.add_argument("--out", help="a folder or URI for checkpoints and metrics")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    train.add_argument("--checkpoint-every", type=count, metavar="STEPS", help="default: 10240")

    evaluate = subcommands.add_parser("eval", help="score a run's newest checkpoint")
    evaluate.add_argument("folder", help="a run's folder, or one checkpoint in it")

    exploit = subcommands.add_parser("exploit", help="measure a policy's regret from play alone")
    exploit.add_argument("source", help=_SOURCE)
    exploit.add_argument("folder", help=_POLICY)
    exploit.add_argument("--steps", type=count, default=100_000, help="in all (default: 100000)")

    play = subcommands.add_parser("play", help="play policies against each other, as each team")
    play.add_argument("source", help=_SOURCE)
    play.add_argument("folders", nargs="+", metavar="folder", help=_POLICY)
    play.add_argument("--episodes", type=count, default=200, help="for each profile (default: 200)")
    play.add_argument("--gif", metavar="FILE", help="also film a few episodes")

    study = subcommands.add_parser("study", help="run or resume a study file on Ray Tune")
    study.add_argument("file", help="a YAML study file, such as tuning/quick.yaml")
    study.add_argument("--out", required=True, help="a folder or URI for the results")
    study.add_argument("--parallel", type=count, help="trials at once (default: one per CPU)")

    report = subcommands.add_parser("report", help="turn a study's results into a page")
    report.add_argument("folder", help="the study's --out folder")

    for command in (exploit, play):
        command.add_argument("--seed", type=count, default=0, help="default: 0")
    for command in (train, exploit, play):
        command.add_argument("--rewards", help="pool teammates' by 'mean' or 'sum', or seek 'own'")
    for command in (train, evaluate, exploit, play):
        add_pairs(command, "--param", "an env's parameter, such as team_sizes=3,3")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in (train, study):
        command.add_argument("--address", help="a Ray cluster's HOST:PORT (default: RAY_ADDRESS)")
    return parser


def add_pairs(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=meaning)


def count(text: str) -> int:
    """A whole number, also written as 50_000 or 5e4."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))
