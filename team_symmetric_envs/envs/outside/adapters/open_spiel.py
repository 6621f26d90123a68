"""OpenSpiel's own games."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.adapters.base import Adapter, Outcome, is_from, with_turns
from team_symmetric_envs.envs.outside.observations import MASK
from team_symmetric_envs.errors import GameError


def tensor_name(game: Any) -> str:
    recalls = game.get_type().provides_information_state_tensor
    return "information_state_tensor" if recalls else "observation_tensor"


class FromOpenSpiel(Adapter):
    """Players see their information state tensor, or else their observation tensor."""

    takes_turns = True

    def __init__(self, game: Any) -> None:
        super().__init__(game, (f"player_{k}" for k in range(game.num_players())))
        kind = game.get_type()
        recalls = kind.provides_information_state_tensor
        if kind.dynamics.name == "MEAN_FIELD" or not (recalls or kind.provides_observation_tensor):
            raise GameError(
                f"OpenSpiel's {kind.short_name} is a mean-field game, or gives its players no "
                "tensor to observe. Choose a game with finitely many players that gives one."
            )
        self._tensor = tensor_name(game)
        width = getattr(game, f"{self._tensor}_size")()
        self._sees = spaces.Box(-np.inf, np.inf, (width,), np.float32)
        self._does: Any = spaces.Discrete(game.num_distinct_actions())
        self._rng, self.metadata = np.random.default_rng(), {"name": kind.short_name}

    @classmethod
    def accepts(cls, env: Any) -> bool:
        return is_from(env, "pyspiel", "Game")

    @property
    def unwrapped(self) -> Any:
        return self  # A game holds no state, so copies may share one.

    def observation_space(self, agent: str) -> spaces.Space:
        return self._sees

    def action_space(self, agent: str) -> spaces.Space:
        return self._does

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        self._state, self._paid = self.env.new_initial_state(), np.zeros(self.max_num_agents)
        self.agents = list(self.possible_agents)
        self._deal()
        return self._shown()

    def step(self, actions: Mapping) -> Outcome:
        state, agents = self._state, self.possible_agents
        if state.is_simultaneous_node():
            state.apply_actions([int(actions.get(agent, -1)) for agent in agents])
        else:
            state.apply_action(int(actions[agents[state.current_player()]]))
        self._deal()
        before, self._paid, over = self._paid, np.array(state.returns()), state.is_terminal()
        self.agents = [] if over else list(agents)
        observations, infos = self._shown()
        rewards = dict(zip(agents, (self._paid - before).tolist()))
        return (
            observations,
            rewards,
            dict.fromkeys(agents, over),
            dict.fromkeys(agents, False),
            infos,
        )

    def render(self) -> str:
        return str(self._state)

    def close(self) -> None:
        """A game holds nothing to let go of."""

    def _deal(self) -> None:
        while self._state.is_chance_node():
            outcomes, probs = zip(*self._state.chance_outcomes())
            self._state.apply_action(outcomes[draw(np.array(probs), self._rng)])

    def _shown(self) -> tuple[dict, dict]:
        observations, infos, tensor = {}, {}, getattr(self._state, self._tensor)
        for player, agent in enumerate(self.possible_agents):
            observations[agent] = np.array(tensor(player), np.float32)
            infos[agent] = {MASK: np.zeros(self._does.n, np.int8)}
            infos[agent][MASK][self._state.legal_actions(player)] = 1
        movers = [agent for agent in self.agents if infos[agent][MASK].any()]
        return observations, with_turns(infos, infos, movers)
