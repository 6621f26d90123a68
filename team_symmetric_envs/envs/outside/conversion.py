"""Taking an env in either of PettingZoo's two forms."""

from __future__ import annotations

from typing import Any

from pettingzoo.utils.conversions import aec_to_parallel, parallel_to_aec_wrapper

from team_symmetric_envs.envs.dynamics import Dynamics
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.errors import GameError

_CARRIED = ("teams", "game", "state_observations")


def as_parallel(env: Any) -> Any:
    """`env` as a ParallelEnv. An AEC env is converted where PettingZoo can convert it."""
    name = type(getattr(env, "unwrapped", env)).__name__
    if isinstance(env, Dynamics | OwnStateScenario):
        raise GameError(
            f"{name} is a scenario, not an env. Pass the scenario itself as the source, or make "
            "its env with team_symmetric_envs.parallel_env."
        )
    if not (hasattr(env, "step") and hasattr(env, "reset")):
        raise GameError(f"Expected a PettingZoo env, not {name}.")
    if not hasattr(env, "possible_agents"):
        raise GameError(
            f"{name} has no possible_agents. Teams need a PettingZoo env that lists every agent "
            "that can ever appear."
        )
    if not hasattr(env, "agent_iter"):
        return env
    if isinstance(env, parallel_to_aec_wrapper):
        parallel = env.env
    elif getattr(env, "metadata", {}).get("is_parallelizable"):
        parallel = aec_to_parallel(env)
    else:
        raise GameError(
            f"{name} is an AEC env whose agents take turns, so PettingZoo cannot convert it to a "
            "ParallelEnv. If its state changes only once every agent has acted, set "
            "metadata['is_parallelizable'] = True."
        )
    for carried in _CARRIED:
        if not hasattr(parallel, carried) and hasattr(env, carried):
            setattr(parallel, carried, getattr(env, carried))
    return parallel
