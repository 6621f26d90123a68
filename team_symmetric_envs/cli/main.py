"""team-games: list, solve and convert team-symmetric games."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from team_symmetric_envs.cli.anarchy import anarchy_of
from team_symmetric_envs.cli.arguments import add_pairs, parse_pairs, run_command
from team_symmetric_envs.cli.tables import console, per_team, profile_table
from team_symmetric_envs.envs.dynamics import Dynamics, TableDynamics
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.registry import MAKERS, is_game_file, parallel_env
from team_symmetric_envs.envs.scenario import Scenario
from team_symmetric_envs.equilibria.engine import Equilibrium
from team_symmetric_envs.equilibria.enumeration.supports import Equilibria, solve_all
from team_symmetric_envs.equilibria.regret import joint_regret
from team_symmetric_envs.equilibria.solver import solve
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.files import load_game, save_game
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import Game, TeamGame


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="team-games", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the built-in games").set_defaults(run=_list)
    solving = commands.add_parser("solve", help="find equilibria, each with its regret")
    converting = commands.add_parser("convert", help="write a game as .json, .csv or .nfg")
    for command, run in ((solving, _solve), (converting, _convert)):
        command.add_argument("source", help="a built-in name, or a .json, .csv or .nfg file")
        add_pairs(command, "--param", "a built-in game's parameter, such as team_sizes=3,3")
        command.add_argument("--encoding", help="the file's code page, if not Windows-1252")
        command.add_argument(
            "--roles", action="store_true", help="group a .nfg's symmetric players"
        )
        command.set_defaults(run=run)
    solving.add_argument("--all", action="store_true", help="all equilibria of a one-shot game")
    solving.add_argument("--seed", type=int, default=0, help="for a scenario with no table")
    solving.add_argument("--json", action="store_true", help="print one JSON object")
    solving.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("game.png"),
        metavar="FILE",
        help="draw a two-team game's payoffs and equilibria (default: game.png)",
    )
    converting.add_argument("out", help="the file to write")
    converting.add_argument("--outcomes", action="store_true", help="use .nfg's outcome form")
    converting.add_argument("--egta", action="store_true", help="write EGTA's JSON")
    args = parser.parse_args(argv)
    return run_command("team-games", lambda: args.run(args))


def _list(args: argparse.Namespace) -> None:
    table = Table("name", "teams", "actions", "states", "about", box=box.SIMPLE_HEAD)
    table.columns[0].no_wrap = True
    for name, maker in MAKERS.items():
        env = parallel_env(name)
        dynamics = env.scenario or env.dynamics
        own = isinstance(dynamics, OwnStateScenario)
        table.add_row(
            name,
            "v".join(map(str, dynamics.roster.team_sizes)),
            ",".join(map(str, dynamics.roster.num_actions)),
            f"{max(dynamics.num_states)} each" if own else str(len(dynamics.initial)),
            maker.__doc__,
        )
    console().print(table)


def _load(args: argparse.Namespace) -> Dynamics | OwnStateScenario:
    source, params = args.source, parse_pairs(args.param)
    if is_game_file(source):
        source = load_game(source, args.encoding, roles=args.roles)
    elif args.roles:
        raise GameError(f"--roles is for .nfg files, and {source} names its own teams.")
    if isinstance(source, Game) and not params:
        return TableDynamics(source)
    env = parallel_env(source, **params)
    return env.scenario if isinstance(env.scenario, OwnStateScenario) else env.dynamics


def _table(args: argparse.Namespace, dynamics: Dynamics | OwnStateScenario) -> Game:
    if isinstance(dynamics, OwnStateScenario):
        raise GameError(
            f"The agents of {args.source} have their own states, so it has no table. "
            "`team-games solve` takes it, without --all and --plot."
        )
    if (game := dynamics.exact_game()) is None:
        raise GameError(
            f"{args.source} is too large to tabulate at this size. Use smaller team_sizes."
        )
    return game


def _convert(args: argparse.Namespace) -> None:
    save_game(_table(args, _load(args)), args.out, args.outcomes, egta=args.egta)


def _solve(args: argparse.Namespace) -> None:
    dynamics = _load(args)
    game: Any = dynamics
    if args.all or args.plot or not isinstance(dynamics, Scenario | OwnStateScenario):
        game = _table(args, dynamics)
    if args.plot:
        from team_symmetric_envs.cli import plot

        game = plot.check_plottable(game, args.plot)
    equilibria: list[Equilibrium] = solve_all(game) if args.all else [solve(game, seed=args.seed)]
    if args.plot and isinstance(game, TeamGame):
        plot.plot_game(game, equilibria, args.plot)
    anarchy = anarchy_of(game, dynamics, equilibria, args.seed) if dynamics._own_payoffs else None
    if args.json:
        fields = _as_json(dynamics.roster, equilibria) | (anarchy.as_json() if anarchy else {})
        print(json.dumps(fields, default=lambda array: array.tolist()))
    else:
        _show(game, dynamics, equilibria)
        if anarchy:
            anarchy.show(dynamics)


def _as_json(roster: Roster, equilibria: list[Equilibrium]) -> dict[str, Any]:
    teams = zip(roster.team_names, roster.action_names, roster.players)
    result: dict[str, Any] = {
        "teams": [{"name": n, "actions": a, "players": p} for n, a, p in teams],
        "equilibria": [vars(equilibrium) for equilibrium in equilibria],
    }
    return result | (vars(equilibria) if isinstance(equilibria, Equilibria) else {})


def _show(
    game: object, dynamics: Dynamics | OwnStateScenario, equilibria: list[Equilibrium]
) -> None:
    out, roster = console(), dynamics.roster
    for number, found in enumerate(equilibria, 1):
        out.print(f"Equilibrium {number}, by {found.method}", style="bold")
        out.print(profile_table(dynamics, found.strategies))
        if isinstance(game, TeamGame):
            together = per_team(game, joint_regret(game, found.strategies), ".3g")
            out.print("values:", per_team(game, found.values))
            out.print("gain if a whole team deviates together:", together)
        else:
            start = (
                dynamics.initial @ found.values if isinstance(dynamics, Dynamics) else found.values
            )
            out.print("values from the start:", per_team(roster, start))
        error = f" ± {found.regret_error:.2g} (sampled, 95% interval)" if found.regret_error else ""
        out.print(f"regret: {found.regret:.3g}{error}\n")
    if isinstance(equilibria, Equilibria):
        if equilibria.continuum:
            out.print("The game has a continuum of equilibria. These are representatives.")
        elif equilibria.exhaustive:
            out.print("The list is exhaustive: there is no other team-symmetric equilibrium.")
        else:
            out.print("The list comes from a search, so there may be others.")
