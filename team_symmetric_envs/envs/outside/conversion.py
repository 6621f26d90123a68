"""Taking any suite's env as a ParallelEnv."""

from __future__ import annotations

from typing import Any

from pettingzoo.utils.conversions import (
    aec_to_parallel,
    parallel_to_aec_wrapper,
    turn_based_aec_to_parallel_wrapper,
)

from team_symmetric_envs.envs.dynamics import Dynamics
from team_symmetric_envs.envs.outside.adapters.base import Adapter
from team_symmetric_envs.envs.outside.adapters.open_spiel import FromOpenSpiel
from team_symmetric_envs.envs.outside.adapters.rllib import FromRLlib, inner_pettingzoo_env
from team_symmetric_envs.envs.outside.adapters.tuples import FromTuples
from team_symmetric_envs.envs.outside.adapters.turns import FromTurns
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.errors import GameError

ADAPTERS: tuple[type[Adapter], ...] = (FromOpenSpiel, FromRLlib, FromTurns, FromTuples)
KINDS_OF_ENV = (
    "a PettingZoo env, a Gymnasium env with Tuple spaces, an RLlib MultiAgentEnv, a VMAS env or "
    "a pyspiel.Game"
)
_CARRIED = ("teams", "game", "state_observations")


def is_env(env: Any) -> bool:
    return (hasattr(env, "step") and hasattr(env, "reset")) or FromOpenSpiel.accepts(env)


def as_parallel(env: Any) -> Any:
    env = inner_pettingzoo_env(env)
    name = type(getattr(env, "unwrapped", env)).__name__
    if isinstance(env, Dynamics | OwnStateScenario):
        raise GameError(
            f"{name} is a scenario, not an env. Pass the scenario itself as the source, or make "
            "its env with team_symmetric_envs.parallel_env."
        )
    if not is_env(env):
        raise GameError(f"Expected {KINDS_OF_ENV}, not {name}.")
    adapter = next((adapter for adapter in ADAPTERS if adapter.accepts(env)), None)
    if adapter in (None, FromTurns) and not hasattr(env, "possible_agents"):
        raise GameError(
            f"{name} has no possible_agents. A PettingZoo env must list every agent that can ever "
            "appear, and a Gymnasium env needs Tuple spaces with an entry for each agent."
        )
    if type(env) is turn_based_aec_to_parallel_wrapper:  # Its reset does not say who is to move.
        parallel = FromTurns(env.aec_env)
    elif adapter is None:
        return env
    elif isinstance(env, parallel_to_aec_wrapper):
        parallel = env.env
    elif adapter is FromTurns and getattr(env, "metadata", {}).get("is_parallelizable"):
        parallel = aec_to_parallel(env)
    else:
        parallel = adapter(env)  # type: ignore[call-arg]
    for carried in _CARRIED:
        if not hasattr(parallel, carried) and hasattr(env, carried):
            setattr(parallel, carried, getattr(env, carried))
    return parallel
