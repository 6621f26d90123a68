"""PettingZoo AEC envs whose agents take turns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from team_symmetric_envs.envs.outside.adapters.base import Adapter, Outcome, is_from, with_turns


class FromTurns(Adapter):
    """A step is one move. Every agent is paid what that move earned it."""

    takes_turns = True

    def __init__(self, env: Any) -> None:
        super().__init__(env, env.possible_agents)

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return hasattr(env, "agent_iter")

    def observation_space(self, agent: Any) -> Any:
        return self.env.observation_space(agent)

    def action_space(self, agent: Any) -> Any:
        return self.env.action_space(agent)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        self.env.reset(seed=seed, options=options)
        if is_from(self.unwrapped, "shimmy.openspiel_compatibility", "OpenSpielCompatibilityV0"):
            # Shimmy counts deals against the limit on moves, which ends Kuhn poker after one move.
            self.unwrapped.game_length = -(2**31)
        self.agents = list(self.env.agents)
        observations = {agent: self.env.observe(agent) for agent in self.agents}
        return observations, with_turns(self.env.infos, self.agents, [self.env.agent_selection])

    def step(self, actions: Mapping) -> Outcome:
        env, mover = self.env, self.env.agent_selection
        env.step(actions[mover])
        agents = list(env.agents)
        observations, infos = {agent: env.observe(agent) for agent in agents}, dict(env.infos)
        rewards, terminations, truncations = (
            {agent: own[agent] for agent in agents}
            for own in (env.rewards, env.terminations, env.truncations)
        )
        while env.agents and any(env.last(observe=False)[2:4]):
            env.step(None)
        self.agents = [a for a in env.agents if not (terminations[a] or truncations[a])]
        movers = [env.agent_selection] if self.agents else []
        return observations, rewards, terminations, truncations, with_turns(infos, agents, movers)
