"""A trained policy for all teams, and how it acts."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from team_symmetric_envs.envs.actions import Axes
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.adapters.base import is_active
from team_symmetric_envs.envs.outside.observations import (
    MASK,
    allowed_by,
    as_arrays,
    find_mask,
    flatten,
)
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.archive import read_teams, renamed, write_teams
from team_symmetric_envs.policies.networks import Network

NEEDS_START = (
    "This policy is recurrent, so each episode needs its own memory. Call `playing = "
    "policy.start()` after each reset, and use `playing` in the policy's place."
)


@dataclass(frozen=True)
class TeamPolicy:
    name: str
    agents: list[Any]
    num_actions: int
    first_action: int
    observation: dict[str, Any]  # The observation spec, which files call `recipe`.
    network: Network
    # No file holds code, such as a fixed opponent's function or some custom modules. Unless a table
    # covers all that it can see, such a team is `partial`, and only the function can act for it.
    partial: bool = False
    function: Callable[[Any, Any], Any] | None = None
    axes: Axes | None = None  # Unless its actions are Discrete.
    places: Sequence[int] = ()  # Its agents' places, where the env lists all of them in one order.
    batched: bool = False  # Whether the env shows many games at once.
    come_and_go: bool = False  # Whether agents leave and join while an episode lasts.

    def rows(self, observations: Any, mask: Any) -> np.ndarray:
        """The network's inputs for N observations. Shape (N * K, d)."""
        features = flatten(self.observation, observations)
        if self.network.masked:
            allowed = np.tile(allowed_by(mask, self.num_actions), (len(features), 1))
            features = np.hstack([features, allowed])
        return self.axes.rows(features).reshape(-1, features.shape[1]) if self.axes else features

    def sample(
        self, rows: np.ndarray, held: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Actions in the env's own space. Shape (N, *shape)."""
        if not self.axes:
            return draw(self.network.strategies(rows, held), rng) + self.first_action
        if self.network.head == "gaussian":
            means, deviations = self.network.gaussians(rows, held)
            centred = rng.normal(means[:: self.axes.count], deviations[:: self.axes.count])
            return self.axes.values(self.axes.from_centred(centred))
        indices = draw(self.network.strategies(rows, held), rng)
        return self.axes.values(indices.reshape(-1, self.axes.count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, "recipe", "observation"))


class Policy:
    """Acts for every agent of its env, at any team size. It needs only NumPy and SciPy.

    A new agent joins the team whose agents have the same name, but for a number at the end.
    """

    reads_infos = True
    _held: dict[str, np.ndarray] | None = None  # After `start`, each agent's memory.
    _functions: dict[str, Any]  # And its own player of a recurrent function.

    def __init__(self, teams: Sequence[TeamPolicy]) -> None:
        self._teams = list(teams)
        self._team_of = {str(agent): team for team in teams for agent in team.agents}
        self._rng = np.random.default_rng()

    @property
    def networks(self) -> list[Network]:
        return [team.network for team in self._teams]

    @property
    def recurrent(self) -> bool:
        """Whether some agents remember, so that it acts only through `start`."""
        return any(team.network.memory or remembers(team.function) for team in self._teams)

    def start(self) -> Policy:
        """A player for one episode. An agent remembers each observation that it is asked about."""
        player = copy.copy(self)
        player._held, player._functions = {}, {}
        return player

    def __call__(self, observation: Any, agent: Any, info: Any = None) -> Any:
        """The agent's action probabilities. `info` matters only if it holds the action mask.

        An action with axes gets probabilities for each. On a Box they are those of its bins.
        """
        if (team := self._team(agent)).partial:
            return _ask(team, self._function(team, agent), observation, agent, info)
        rows = team.rows([observation], find_mask(observation, info))
        probs = team.network.strategies(rows, self._remember(team, agent, rows))
        return team.axes.by_axis(probs) if team.axes else probs[0]

    def act(
        self,
        observations: Any,
        infos: Any = None,
        rng: np.random.Generator | None = None,
        *,
        terminations: Mapping[Any, Any] | None = None,
    ) -> Any:
        """A sampled action for each agent that is to move, ready for `env.step`.

        It passes over an agent whose observation is None, that `terminations` marks, or that the
        infos of an env from `with_teams` show to wait or to have terminated. Observations in a
        tuple or list, as Gymnasium and VMAS give them, get their actions in one.
        """
        rng, ended = rng or self._rng, terminations or {}
        if not isinstance(observations, Mapping):
            return self._act_in_order(observations, infos, rng)
        infos = infos if isinstance(infos, Mapping) else {}
        actions = {
            agent: self._action(seen, agent, infos.get(agent), rng)
            for agent, seen in observations.items()
            if seen is not None and is_active(agent, infos.get(agent)) and not ended.get(agent)
        }
        if self._held is not None:
            self._forget(actions, ended)
        return actions

    def _remember(self, team: TeamPolicy, agent: Any, rows: np.ndarray) -> np.ndarray | None:
        if (memory := team.network.memory) is None:
            return None
        if self._held is None:
            raise GameError(NEEDS_START)
        self._held[str(agent)] = held = memory.remember(rows, self._held.get(str(agent)))
        return held

    def _function(self, team: TeamPolicy, agent: Any) -> Any:
        if not remembers(team.function):
            return team.function
        if self._held is None:
            raise GameError(NEEDS_START)
        if str(agent) not in self._functions:
            self._functions[str(agent)] = started(team.function)
        return self._functions[str(agent)]

    def _forget(self, acted: Mapping[Any, Any], ended: Mapping[Any, Any]) -> None:
        """An agent that has left starts afresh if it joins again."""
        here, gone = set(map(str, acted)), {str(agent) for agent in ended if ended[agent]}
        for kept in (self._held or {}, self._functions):
            for agent in kept.keys() - here:
                if agent in gone or self._team(agent).come_and_go:
                    del kept[agent]

    def _act_in_order(self, observations: Any, info: Any, rng: np.random.Generator) -> Any:
        agents = {place: a for team in self._teams for place, a in zip(team.places, team.agents)}
        if len(self._teams) == 1 and agents:  # All are teammates, however many they are.
            agents = {k: agents.get(k, f"{agents[0]}{k:07}") for k in range(len(observations))}
        if len(observations) != len(agents):
            raise GameError(
                f"act takes observations by agent, or a list with one for each of the policy's "
                f"{len(self._team_of)} agents, not a {type(observations).__name__} of "
                f"{len(observations)}."
            )
        masks = find_mask(None, info)
        actions = [
            self._action(seen, agents[k], None if masks is None else {MASK: masks[k]}, rng)
            for k, seen in enumerate(observations)
        ]
        return tuple(actions) if isinstance(observations, tuple) else actions

    def _action(self, observation: Any, agent: Any, info: Any, rng: np.random.Generator) -> Any:
        team = self._team(agent)
        if team.partial:
            if isinstance(function := self._function(team, agent), Policy):
                return function._action(observation, agent, info, rng)
            answer = _ask(team, function, observation, agent, info)
            if not team.axes:
                return int(draw(answer, rng)) + team.first_action
            if team.axes.is_action(answer):
                return answer
            return team.axes.values(
                draw(team.axes.probs_of(answer, f"The answer for {agent}"), rng)
            )
        if team.batched and _is_batch(observation):
            rows = team.rows(as_arrays(observation), None)
            return team.sample(rows, self._remember(team, agent, rows), rng)
        rows = team.rows([observation], find_mask(observation, info))
        (action,) = team.sample(rows, self._remember(team, agent, rows), rng)
        return action if team.axes else int(action)

    def _team(self, agent: Any) -> TeamPolicy:
        if team := self._team_of.get(str(agent)):
            return team
        stem = _stem(agent)
        if len(teams := self._teams_by_stem.get(stem, [])) == 1:
            return teams[0]
        several = " and ".join(repr(team.name) for team in teams)
        why = (
            f"teams {several} all have such names"
            if teams
            else f"its own agents' names begin with {', '.join(map(repr, self._teams_by_stem))}"
        )
        raise GameError(f"The policy cannot tell the team of agent {agent!r}: {why}.")

    @cached_property
    def _teams_by_stem(self) -> dict[str, list[TeamPolicy]]:
        found: dict[str, list[TeamPolicy]] = {}
        for team in self._teams:
            for stem in dict.fromkeys(map(_stem, team.agents)):
                found.setdefault(stem, []).append(team)
        return found

    def _for_team(self, name: str, agents: Sequence[Any]) -> TeamPolicy:
        """The part that plays an env's team, with that team's agents."""
        known, first = set(map(str, agents)), self._team_of.get(str(agents[0]))
        if first and set(map(str, first.agents)) == known:
            return first
        named = [team for team in self._teams if team.name == name]
        parts = named or list({id(team): team for team in map(self._team, agents)}.values())
        if len(parts) > 1:
            raise GameError(
                f"The policy cannot tell which of its teams plays {name!r}, whose agents were in "
                f"{' and '.join(repr(team.name) for team in parts)}. Give it one of those names."
            )
        return replace(parts[0], agents=list(agents))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_teams(path, list(map(vars, self._teams)))


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a policy file, or the one in a run or checkpoint folder. It never runs code."""
    return Policy(read_teams(path, TeamPolicy))


def remembers(policy: Any) -> bool:
    """Whether it must be started for each episode. Any policy may say so, by `recurrent`."""
    return getattr(policy, "recurrent", False) is True and hasattr(policy, "start")


def started(policy: Any) -> Any:
    """The policy at the start of an episode."""
    return policy.start() if remembers(policy) else policy


def _stem(agent: Any) -> str:
    return re.sub(r"\d+$", "", str(agent))


def _is_batch(observation: Any) -> bool:
    if isinstance(observation, Mapping):
        return all(map(_is_batch, observation.values()))
    return np.ndim(observation) > 1


def _ask(team: TeamPolicy, function: Any, observation: Any, agent: Any, info: Any) -> Any:
    if function is None:
        raise GameError(
            f"Team {team.name!r} played a function or a custom module that a policy file cannot "
            "hold. Use that function for its agents, or Algorithm.from_checkpoint."
        )
    return (ask if team.axes else masked_answer)(function, observation, agent, info)


def ask(policy: Callable[..., Any], observation: Any, agent: Any, info: Any) -> Any:
    """A policy's answer. Ours are also given `info`, which may hold the mask."""
    if getattr(policy, "reads_infos", False):
        return policy(observation, agent, info)
    return policy(observation, agent)


def masked_answer(policy: Callable[..., Any], observation: Any, agent: Any, info: Any) -> Floats:
    """`ask`, with no probability left on the actions that the mask forbids."""
    probs = np.asarray(ask(policy, observation, agent, info), dtype=float)
    if (mask := find_mask(observation, info)) is None:
        return probs
    return within_mask(probs, allowed_by(mask, len(probs)), agent)


def within_mask(probs: Floats, mask: np.ndarray, agent: Any) -> Floats:
    probs = probs * mask
    if not probs.any():
        raise GameError(
            f"The policy gives {agent} no probability to any action that the env's action mask "
            "allows. Let it read the mask, or give every action some probability."
        )
    return probs / probs.sum()
