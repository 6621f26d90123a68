"""Any ParallelEnv with teams, seen as one array per team."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.envs.outside.observations import find_mask, flatten, recipe_for, with_mask
from team_symmetric_envs.envs.outside.teams import check_teams
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints

Features = NDArray[np.float32]


@dataclass(frozen=True)
class Sight:
    """What can be seen at one moment."""

    observations: list[Features]  # (n_i, d_i) per team.
    state: Features  # The env's own state, or empty.

    def shared(self) -> bool:
        """Whether teammates all see the same thing."""
        return all((team == team[0]).all() for team in self.observations)

    def flat(self) -> Features:
        return np.concatenate([self.state, *(team.ravel() for team in self.observations)])


@dataclass(frozen=True)
class Step:
    sight: Sight
    rewards: list[Floats]  # (n_i,) per team.
    terminated: bool
    truncated: bool


class TeamView:
    """Checks an env's teams and spaces, and steps it with arrays of actions counted from 0.

    An agent that leaves before the episode ends is shown zeros and paid nothing from then on.
    """

    def __init__(self, env: Any) -> None:
        if getattr(env, "teams", None) is None:
            raise GameError(
                f"{type(env).__name__} has no .teams. Wrap a PettingZoo ParallelEnv with "
                "team_symmetric_envs.with_teams(env, {team name: its agents})."
            )
        self.env = env
        self.teams = check_teams(env.teams, env.possible_agents)
        action_spaces = [self._team_space(name, "action") for name in self.teams]
        for name, space in zip(self.teams, action_spaces):
            if not isinstance(space, spaces.Discrete):
                kind = "continuous actions" if isinstance(space, spaces.Box) else "actions"
                raise GameError(
                    f"Team {name!r} has {kind} from {space}. Counting who plays what needs a "
                    "Discrete action space, so discretise the actions."
                )
        self.num_actions = [int(space.n) for space in action_spaces]
        self.first_actions = [int(space.start) for space in action_spaces]
        self.recipes = [recipe_for(self._team_space(name, "observation")) for name in self.teams]
        observations, infos = env.reset(seed=0)
        first = [team[0] for team in self.teams.values()]
        for agent in env.possible_agents:
            if agent not in observations:
                raise GameError(f"Agent {agent!r} is absent after reset(). All must start at once.")
        self.masked = [find_mask(observations[a], infos.get(a)) is not None for a in first]
        self.widths = [len(self._features(i, a, observations, infos)) for i, a in enumerate(first)]
        self._state = np.zeros(0, dtype=np.float32)
        self._state = self._read_state(probing=True)

    def reset(self, seed: int | None = None) -> Sight:
        return self._sight(*self.env.reset(seed=seed))

    def step(self, actions: Sequence[Ints]) -> Step:
        live = set(self.env.agents)
        joint = {
            agent: action + first
            for team, chosen, first in zip(self.teams.values(), actions, self.first_actions)
            for agent, action in zip(team, chosen.tolist())
            if agent in live
        }
        observations, rewards, terminations, truncations, infos = self.env.step(joint)
        over = all(terminations.get(agent) or truncations.get(agent) for agent in live)
        terminated = all(terminations.get(agent) for agent in live)
        paid = [np.array([rewards.get(a, 0) for a in team], float) for team in self.teams.values()]
        return Step(self._sight(observations, infos), paid, terminated, over and not terminated)

    def masks(self, sight: Sight) -> list[Features]:
        """Each agent's allowed actions. Shape (n_i, A_i) per team."""
        return [
            seen[:, -actions:] if masked else np.ones((len(seen), actions), dtype=np.float32)
            for seen, actions, masked in zip(sight.observations, self.num_actions, self.masked)
        ]

    def _team_space(self, name: str, kind: str) -> Any:
        space_of, (first, *others) = getattr(self.env, f"{kind}_space"), self.teams[name]
        for agent in others:
            if space_of(agent) is not space_of(first) and space_of(agent) != space_of(first):
                raise GameError(
                    f"Teammates {first!r} and {agent!r} have different {kind} spaces: "
                    f"{space_of(first)} and {space_of(agent)}. Put them in separate teams."
                )
        return space_of(first)

    def _features(self, team: int, agent: Any, observations: Mapping, infos: Mapping) -> Features:
        if agent not in observations:
            blank = np.zeros(self.widths[team], dtype=np.float32)
            blank[-self.num_actions[team] :] = self.masked[team]
            return blank
        features = flatten(self.recipes[team], observations[agent])
        if not self.masked[team]:
            return features
        mask = find_mask(observations[agent], infos.get(agent))
        return with_mask(features, mask, self.num_actions[team])

    def _sight(self, observations: Mapping, infos: Mapping) -> Sight:
        if self._state.size:
            self._state = self._read_state(probing=False)
        teams = [
            np.array([self._features(i, agent, observations, infos) for agent in team])
            for i, team in enumerate(self.teams.values())
        ]
        return Sight(teams, self._state)

    def _read_state(self, probing: bool) -> Features:
        try:
            state, space = self.env.state(), getattr(self.env, "state_space", None)
            if state is None:
                raise NotImplementedError("state() returned None")
            if space is None:
                return np.array(state, dtype=np.float32).ravel()
            return flatten(recipe_for(space), state).copy()
        except Exception:
            # Envs without a state fail in many ways, and some have none once the episode is over.
            if probing or not self.env.agents:
                return self._state
            raise
