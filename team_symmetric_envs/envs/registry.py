"""Making envs from names, games, files and scenarios."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pettingzoo
from pettingzoo import AECEnv

from team_symmetric_envs.envs.dynamics import Dynamics, TableDynamics
from team_symmetric_envs.envs.own_states.env import OwnStateEnv
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.parallel import TeamAECEnv, TeamEnv
from team_symmetric_envs.envs.scenarios.battlefield import Battlefield
from team_symmetric_envs.envs.scenarios.botnet_defense import BotnetDefense
from team_symmetric_envs.envs.scenarios.commute import Commute
from team_symmetric_envs.envs.scenarios.constrained_rps import ConstrainedRPS
from team_symmetric_envs.envs.scenarios.crowd_modelling import CrowdModelling
from team_symmetric_envs.envs.scenarios.delivery_fleets import DeliveryFleets
from team_symmetric_envs.envs.scenarios.network_slicing import NetworkSlicing
from team_symmetric_envs.envs.scenarios.prefill_decode import PrefillDecode
from team_symmetric_envs.envs.scenarios.smart_grid import SmartGrid
from team_symmetric_envs.envs.scenarios.swarm_logistics import SwarmLogistics
from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.formats.files import SUFFIXES, load_game
from team_symmetric_envs.games import catalog
from team_symmetric_envs.games.tables import Game

NAMESPACE = "team_symmetric"
ENV_OPTIONS = ("max_cycles", "reward_noise", "render_mode")
Maker = Callable[..., Game | Dynamics | OwnStateScenario]
MAKERS: dict[str, Maker] = {
    "gmp": catalog.gmp,
    "random_zero_sum": catalog.random_zero_sum,
    "random_general_sum": catalog.random_general_sum,
    "random_stochastic": catalog.random_stochastic,
    "swarm_logistics": SwarmLogistics,
    "network_slicing": NetworkSlicing,
    "smart_grid": SmartGrid,
    "botnet_defense": BotnetDefense,
    "prefill_decode": PrefillDecode,
    "constrained_rps": ConstrainedRPS,
    "battlefield": Battlefield,
    "delivery_fleets": DeliveryFleets,
    "commute": Commute,
    "crowd_modelling": CrowdModelling,
}


def list_envs() -> list[str]:
    """The short names of the built-in envs."""
    return list(MAKERS)


def full_id(name: str) -> str:
    return f"{NAMESPACE}/{name}-v0"


def short_name(source: object) -> str | None:
    """The built-in env that `source` names, if any."""
    if not isinstance(source, str):
        return None
    name = source.removeprefix(f"{NAMESPACE}/").removesuffix("-v0")
    return name if name in MAKERS else None


def is_game_file(source: object) -> bool:
    if isinstance(source, str):
        return Path(source).suffix.lower() in SUFFIXES or os.path.isfile(source)
    return isinstance(source, os.PathLike)


def is_scenario_class(source: object) -> bool:
    return isinstance(source, type) and issubclass(source, Dynamics | OwnStateScenario)


def parallel_env(source: Any, **params: Any) -> Any:
    """A PettingZoo ParallelEnv with `.teams` and `.game`.

    `source` is a built-in name, a game, a game file's path, or a scenario or its class. All take
    `max_cycles`, `reward_noise` and `render_mode`. Other `params` go to the game or scenario.
    """
    name, maker = _maker(source)
    valid = [*inspect.signature(maker).parameters, *ENV_OPTIONS]
    for key in params:
        if key not in valid:
            raise GameError(unknown_name(f"{name} parameter", key, valid))
    made = maker(**{key: value for key, value in params.items() if key not in ENV_OPTIONS})
    options = {key: value for key, value in params.items() if key in ENV_OPTIONS}
    if isinstance(made, OwnStateScenario):
        return OwnStateEnv(made, name, **options)
    return TeamEnv(made if isinstance(made, Dynamics) else TableDynamics(made), name, **options)


def env(source: Any, **params: Any) -> AECEnv:
    """`parallel_env` in PettingZoo's turn-by-turn (AEC) form."""
    return TeamAECEnv(parallel_env(source, **params))


def _maker(source: Any) -> tuple[str, Maker]:
    if name := short_name(source):
        return name, MAKERS[name]
    if isinstance(source, Game):
        return "team_game", lambda: source
    if isinstance(source, Dynamics | OwnStateScenario):
        return type(source).__name__, lambda: source
    if is_scenario_class(source):
        return source.__name__, source
    if is_game_file(source):
        return Path(source).stem, lambda: load_game(source)
    files = f" A game file ({', '.join(SUFFIXES)}) works too."
    raise GameError(unknown_name("env", source, MAKERS) + files)


def register_with_pettingzoo() -> None:
    for name in MAKERS if hasattr(pettingzoo, "register") else ():  # Older ones have no registry.
        if full_id(name) not in pettingzoo.parallel_registry:
            pettingzoo.register("parallel", full_id(name), partial(parallel_env, name))
            pettingzoo.register("aec", full_id(name), partial(env, name))
