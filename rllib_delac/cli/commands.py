"""What each `delac` command does and prints."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

from rllib_delac.compat import version1
from rllib_delac.errors import SetupError
from rllib_delac.evaluation.metrics import NearestEquilibrium
from rllib_delac.names import IMPORT_PATH
from rllib_delac.records import plain
from rllib_delac.runs.folder import read_run, stored_policy
from rllib_delac.runs.result import Result, evaluate
from rllib_delac.runs.storage import open_storage
from rllib_delac.runs.training import train
from rllib_delac.study.runner import run_study
from team_symmetric_envs import TeamGame
from team_symmetric_envs.cli.arguments import FAILED, parse_pairs
from team_symmetric_envs.cli.tables import console, per_team, strategy_table

_ARGUMENTS = ("algo", "steps", "seed", "preset", "rewards")
_JSON_FIELDS = (
    "steps",
    "strategies",
    "values",
    "regret",
    "regret_estimate",
    "returns",
    "regret_error",
    "uniform_regret",
    "scored_at",
    "settings",
)


def run_train(args: Namespace) -> None:
    options: dict[str, Any] = {"env_config": {}, "settings": {}}
    if args.resume and args.out:  # Whatever is left out is taken from the stored run.
        with open_storage(args.out) as storage:
            if stored := read_run(storage.path):
                options = _without_imports({key: stored[key] for key in _ARGUMENTS})
                options["settings"] = _without_imports(stored["given_settings"])
                options["env_config"] = stored["params"]
    for key in (*_ARGUMENTS, "checkpoint_every", "out", "address"):
        if getattr(args, key) is not None:
            options[key] = getattr(args, key)
    options["env_config"] |= parse_pairs(args.param)
    options["settings"] |= parse_pairs(args.set)
    if args.opponent:
        options["opponents"] = dict(map(_opponent, args.opponent))
    if args.initial_policy:
        options["initial_policy"] = stored_policy(args.initial_policy)[0]
    with redirect_stdout(sys.stderr):
        result = train(args.source, resume=args.resume, progress=True, **options)
    _show(result, args.json)
    if args.out and not args.json:
        console().print(f"Checkpoints, metrics and the learning curve are in {args.out}")


def _without_imports(stored: dict[str, Any]) -> dict[str, Any]:
    """A run folder never causes an import, so a user's classes must be named again."""
    return {key: x for key, x in stored.items() if not IMPORT_PATH.fullmatch(str(x))}


def _opponent(pair: str) -> tuple[str, Any]:
    team, _, folder = pair.partition("=")
    if not folder:
        raise SetupError(f"--opponent {pair!r} is not of the form TEAM=DIR, such as blue=runs/old.")
    return team, stored_policy(folder)[0]


def run_eval(args: Namespace) -> None:
    _show(evaluate(args.folder, parse_pairs(args.param)), args.json)


def run_study_file(args: Namespace) -> int:
    outcome = run_study(args.file, args.out, args.address, args.parallel)
    out = console()
    out.print(f"{outcome.finished} trials finished, {outcome.ran} of them now. Results: {args.out}")
    if outcome.failed:
        out.print(f"{outcome.failed} trials failed: see results.csv. Run again to retry them.")
    if outcome.diverged:
        out.print(f"{outcome.diverged} of them diverged, and will again. Lower the learning rate.")
    return FAILED if outcome.failed else 0


def _show(result: Result, as_json: bool) -> None:
    if as_json:
        print(json.dumps(plain({name: getattr(result, name) for name in _JSON_FIELDS})))
        return
    out, game, roster = console(), result._model.game, result._roster
    columns = {"learned" if game else "learned, at the first observation": result.strategies}
    if game and not result._frozen and (nearest := NearestEquilibrium(game)(result.strategies)):
        columns["nearest equilibrium"] = nearest.strategies
    out.print(strategy_table(roster, columns, result._model.state_labels))
    if game is not None and result.values is not None:
        start = result.values if isinstance(game, TeamGame) else game.initial @ result.values
        out.print("values:", per_team(roster, start))
        first = result.history[0]  # A checkpoint from `Algorithm.save` has no history.
        untrained = f" (untrained: {first['regret']:.3g})" if len(result.history) > 1 else ""
        out.print(f"exact regret after {result.steps:,} steps: {result.regret:.3g}{untrained}")
    elif result.regret is not None:
        interval = f"{result.regret:.3g} ± {result.regret_error:.2g}"
        if result.regret_error:
            out.print(f"sampled regret after {result.scored_at:,} steps: {interval} (95% interval)")
        else:
            out.print(f"exact regret after {result.scored_at:,} steps: {result.regret:.3g}")
        if result.scored_at != result.steps:
            out.print(f"The policy has since trained on to {result.steps:,} steps, unscored.")
    else:
        out.print(f"After {result.steps:,} steps. The env has no exact model, so no exact regret.")
    if result.uniform_regret is not None:
        out.print(f"the uniform policy's regret: {result.uniform_regret:.3g}")
    if result.returns and None not in result.returns.values():
        out.print("mean returns:", per_team(roster, list(result.returns.values())))
    if result.regret_estimate is not None and result.regret is None:
        out.print(_estimate(result.history[-1]))
    if result._frozen:
        fixed = ", ".join(repr(roster.team_names[team]) for team in result._frozen)
        out.print(f"Regrets leave out the teams that did not learn: {fixed}.")


def _estimate(row: dict[str, float]) -> str:
    if version1.holds_opinion(row):
        return (
            f"the critic's own opinion of its regret: {row['regret_estimate']:.3g}. "
            "That is no measurement: `delac exploit` gives one."
        )
    gained = (
        f"a learned response gained {row['measured_regret']:.3g} "
        f"± {row['measured_regret_error']:.2g}"
    )
    if plain(row["regret_estimate"]) is None:
        return (
            f"No regret estimate: its budget cannot tell ({gained}, a lower bound). For a figure, "
            "train with --out DIR, and run `delac exploit SOURCE DIR`."
        )
    return (
        f"regret estimated from play at {row['estimated_at']:,} steps, erring high: "
        f"{row['regret_estimate']:.3g} ({gained}). `delac exploit` looks harder."
    )
