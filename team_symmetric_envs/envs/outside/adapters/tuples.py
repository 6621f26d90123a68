"""Gymnasium envs with Tuple spaces, such as level-based foraging and RWARE."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.adapters.base import (
    Adapter,
    Outcome,
    as_gymnasium,
    checked_reset,
    checked_step,
)
from team_symmetric_envs.envs.outside.observations import MASK

# These suites report their time limit as a termination. The attribute holds that limit.
_TIME_LIMITS = {"lbforaging": "_max_episode_steps", "rware": "max_steps"}


class FromTuples(Adapter):
    """Agent k is `agent_k`. One that ends before the others repeats its last action."""

    def __init__(self, env: Any) -> None:
        super().__init__(env, (f"agent_{k}" for k in range(len(env.action_space))))
        self.observation_spaces = self._named(map(as_gymnasium, env.observation_space))
        self.action_spaces = self._named(map(as_gymnasium, env.action_space))
        suite = type(self.unwrapped).__module__.partition(".")[0]
        self._limit = getattr(self.unwrapped, _TIME_LIMITS.get(suite, ""), None)
        self._actions: dict[str, Any] = {}

    @classmethod
    def accepts(cls, env: Any) -> bool:
        both = [getattr(env, name, None) for name in ("observation_space", "action_space")]
        tuples = all(type(space).__name__ == "Tuple" for space in both)
        return tuples and len(env.observation_space) == len(env.action_space)

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        more = {"options": options} if options else {}
        observations, info = checked_reset(self.env, seed, **more)
        self.agents, self._time = list(self.possible_agents), 0
        return self._named(observations), self._infos(info)

    def step(self, actions: Mapping) -> Outcome:
        # On its first step, gymnasium.make's checker warns that there are several rewards.
        with nullcontext() if self._actions else warnings.catch_warnings():
            if not self._actions:
                warnings.filterwarnings("ignore", ".*The reward returned by `step")
            self._actions |= actions
            outcome = self.env.step(tuple(self._actions[a] for a in self.possible_agents))
        observations, rewards, terminated, truncated, info = checked_step(outcome)
        self._time += 1
        if self._time == self._limit:
            terminated, truncated = False, True
        ends = [self._flags(flags) for flags in (terminated, truncated)]
        shared = np.size(rewards) == 1 < len(self.possible_agents)
        paid = np.asarray(rewards).item() if shared else self._live(np.ravel(rewards).tolist())
        seen, infos = self._live(observations), self._infos(info)
        self.agents = [agent for agent in self.agents if not (ends[0][agent] or ends[1][agent])]
        return seen, paid, ends[0], ends[1], infos

    def _named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def _live(self, values: Any) -> dict[str, Any]:
        named = self._named(values)
        return {agent: named[agent] for agent in self.agents}

    def _flags(self, flags: Any) -> dict[str, bool]:
        if isinstance(flags, bool | np.bool_):
            return dict.fromkeys(self.agents, bool(flags))
        return self._live(np.broadcast_to(flags, len(self.possible_agents)).astype(bool).tolist())

    def _infos(self, info: Mapping) -> dict[str, dict]:
        masks = self._named(info[MASK]) if MASK in info else {}
        return {a: {**info, MASK: masks[a]} if masks else dict(info) for a in self.agents}
