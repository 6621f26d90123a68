"""RLlib's MultiAgentEnv, in which those who are given an observation act next."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from team_symmetric_envs.envs.outside.adapters.base import (
    Adapter,
    Outcome,
    checked_reset,
    checked_step,
    is_from,
    with_turns,
)

_ALL = "__all__"


class FromRLlib(Adapter):
    """An agent is live from its first observation until it ends, and waits while it gets none."""

    def __init__(self, env: Any) -> None:
        observations, _ = checked_reset(env, 0)
        listed = env.possible_agents or env.agents or env.observation_spaces or observations
        from_a_set = set(listed) == getattr(env, "_agent_ids", None)
        super().__init__(env, sorted(listed, key=_natural) if from_a_set else listed)
        self.takes_turns = len(observations) < len(env.agents or listed)

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return is_from(env, "ray.rllib.env.multi_agent_env", "MultiAgentEnv")

    def observation_space(self, agent: Any) -> Any:
        return self.env.get_observation_space(agent)

    def action_space(self, agent: Any) -> Any:
        return self.env.get_action_space(agent)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        observations, infos = checked_reset(self.env, seed, options=options)
        self._seen, self._movers = dict(observations), list(observations)
        self.agents = list(observations)
        return dict(observations), with_turns(infos, self.agents, self._movers)

    def step(self, actions: Mapping) -> Outcome:
        outcome = checked_step(self.env.step({agent: actions[agent] for agent in self._movers}))
        observations, rewards, terminations, truncations, infos = outcome
        self._seen |= observations
        agents = list(dict.fromkeys([*self.agents, *observations]))
        cut = {a: bool(truncations.get(a) or truncations.get(_ALL)) for a in agents}
        # RLlib's own wrappers, and many envs, set both flags for all at a time limit.
        over = terminations.get(_ALL) and not truncations.get(_ALL)
        ended = {a: bool(terminations.get(a) or (over and not cut[a])) for a in agents}
        self.agents = [agent for agent in agents if not (ended[agent] or cut[agent])]
        self._movers = [agent for agent in self.agents if agent in observations]
        if isinstance(rewards, Mapping):
            rewards = dict.fromkeys(agents, 0.0) | dict(rewards)
        seen = {agent: self._seen[agent] for agent in agents}
        turns = with_turns(infos, agents, self._movers)
        return seen, rewards, ended, cut, turns


def inner_pettingzoo_env(env: Any) -> Any:
    """The env in one of RLlib's PettingZoo wrappers, which lose its order and state. Else `env`."""
    methods = (getattr(type(env), name, None) for name in ("reset", "step"))
    if all(
        getattr(m, "__module__", "") == "ray.rllib.env.wrappers.pettingzoo_env" for m in methods
    ):
        return env.par_env if hasattr(env, "par_env") else env.env
    return env


def _natural(agent: Any) -> tuple[int, str]:
    return len(str(agent)), str(agent)
