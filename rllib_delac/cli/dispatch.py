"""Running a parsed `delac` command. RLlib loads only once its arguments are known to be sound."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from pkgutil import resolve_name

import rllib_delac
from rllib_delac.errors import SetupError, TrainingError
from rllib_delac.names import CONFIGS, IMPORT_PATH, PRESETS
from team_symmetric_envs.cli.arguments import parse_pairs, run_command
from team_symmetric_envs.cli.tables import console
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.games import checks

_COMMANDS = {
    "train": "commands:run_train",
    "eval": "commands:run_eval",
    "study": "commands:run_study_file",
    "exploit": "playing:run_exploit",
    "play": "playing:run_play",
}
_LEAST = {"steps": 1, "seed": 0, "checkpoint_every": 1, "episodes": 2, "parallel": 1}


def run(args: Namespace) -> int:
    if os.getcwd() not in sys.path:  # So that module:function finds a file in this folder.
        sys.path.append(os.getcwd())
    return run_command("delac", lambda: _dispatch(args), (TrainingError,))


def _dispatch(args: Namespace) -> int | None:
    if not rllib_delac._HAS_EXTRA:
        raise SetupError(rllib_delac._MISSING_EXTRA)
    if args.command == "report":
        for line in resolve_name("rllib_delac.study.report:write_report")(args.folder):
            console().print(line, soft_wrap=True)
        return None
    _check({name: value for name, value in vars(args).items() if value is not None})
    rllib_delac._load()
    return resolve_name(f"{__package__}.{_COMMANDS[args.command]}")(args)


def _check(given: dict) -> None:
    algo = given.get("algo", "delac")
    if algo.lower() not in CONFIGS and not IMPORT_PATH.fullmatch(algo):
        raise SetupError(unknown_name("algorithm", given["algo"], CONFIGS))
    if given.get("preset", "default") not in PRESETS:
        raise SetupError(unknown_name("preset", given["preset"], PRESETS))
    if given.get("resume") and "out" not in given:
        raise SetupError("--resume needs --out, the folder of the run to continue.")
    for name in _LEAST.keys() & given.keys():
        checks.whole_number("--" + name.replace("_", "-"), given[name], _LEAST[name])
    parse_pairs(given.get("param", []) + given.get("set", []))
