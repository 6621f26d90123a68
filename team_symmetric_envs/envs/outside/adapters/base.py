"""What the adapters share."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import ParallelEnv

from team_symmetric_envs.errors import GameError

# As in PettingZoo's own turn-based wrapper, an agent's info may name who is to move.
ACTIVE = "active_agent"
Outcome = tuple[dict, Any, dict, dict, dict]


class Adapter(ParallelEnv):
    """It lists every live agent in `agents`. Those who wait have another's name under ACTIVE."""

    takes_turns = False  # If so, each agent is its own team unless teams are given.

    def __init__(self, env: Any, possible_agents: Iterable[Any]) -> None:
        self.env, self.possible_agents, self.agents = env, list(possible_agents), list[Any]()
        self.metadata = dict(getattr(env, "metadata", None) or {})
        self.render_mode = getattr(env, "render_mode", None)

    @classmethod
    def accepts(cls, env: Any) -> bool:
        raise NotImplementedError

    @property
    def unwrapped(self) -> Any:
        return getattr(self.env, "unwrapped", self.env)

    @property
    def state_space(self) -> Any:
        return self.env.state_space

    def state(self) -> Any:
        return self.env.state()

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()


def with_turns(infos: Mapping, agents: Iterable[Any], movers: list[Any]) -> dict[Any, dict]:
    """Each of these agents' info, with who is to move."""
    first = movers[0] if movers else None
    return {a: {**(infos.get(a) or {}), ACTIVE: a if a in movers else first} for a in agents}


def is_active(agent: Any, info: Any) -> bool:
    return not isinstance(info, dict) or info.get(ACTIVE, agent) == agent


def is_from(value: Any, module: str, name: str) -> bool:
    """`isinstance`, for a class of a package that need not be installed."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def checked_reset(env: Any, seed: int | None, **options: Any) -> tuple[Any, Mapping]:
    fix = "Give it Gymnasium's reset(seed=None, options=None), which returns (observations, info)."
    try:
        answer = env.reset(seed=seed, **options)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error) or "reset" not in str(error):
            raise
        raise GameError(f"The env has an old-style reset: {error}. {fix}") from None
    except AssertionError as error:  # gymnasium.make's own check.
        if "env.reset()" not in str(error):
            raise
        raise GameError(f"The env has an old-style reset: {error}. {fix}") from None
    if not (isinstance(answer, tuple | list) and len(answer) == 2 and hasattr(answer[1], "keys")):
        raise GameError(f"The env has an old-style reset, which returns no info. {fix}")
    return answer[0], answer[1]


def checked_step(outcome: Any) -> Any:
    if len(outcome) != 5:
        raise GameError(
            f"The env has an old-style step, which returns {len(outcome)} values. It must return "
            "observations, rewards, terminations, truncations and infos."
        )
    return outcome


def as_gymnasium(space: Any) -> spaces.Space:
    """The same space, if it is one of the old `gym`'s."""
    match "" if isinstance(space, spaces.Space) else type(space).__name__:
        case "Box":
            return spaces.Box(space.low, space.high, space.shape, space.dtype.type)
        case "Discrete":
            return spaces.Discrete(space.n)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Dict":
            return spaces.Dict([(key, as_gymnasium(part)) for key, part in space.items()])
        case "Tuple":
            return spaces.Tuple(map(as_gymnasium, space))
    return space
