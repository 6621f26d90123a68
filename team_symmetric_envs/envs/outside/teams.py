"""Team metadata for any env."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from team_symmetric_envs.envs.outside.adapters.base import (
    ACTIVE,
    checked_reset,
    checked_step,
    is_from,
)
from team_symmetric_envs.envs.outside.adapters.tuples import FromTuples
from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.games.payoffs import POOLINGS
from team_symmetric_envs.games.tables import Game

OWN = "own"
Teams = dict[str, list[Any]]


class _WithTeams(BaseParallelWrapper):
    def __init__(self, env: ParallelEnv, teams: Teams, game: Game | None) -> None:
        super().__init__(env)
        self.teams, self.game = teams, game

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks attributes up before `env` is set.
        if name == "env" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.env, name)

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        return checked_reset(self.env, seed, options=options)

    def step(self, actions: dict) -> tuple[dict, dict, dict, dict, dict]:
        observations, rewards, terminations, cut, infos = checked_step(self.env.step(actions))
        if any(terminations.values()):  # So that `Policy.act` can pass over them.
            ended = (agent for agent in observations if terminations.get(agent))
            infos = {**infos, **{a: {**(infos.get(a) or {}), ACTIVE: None} for a in ended}}
        return observations, self._paid(rewards, terminations), terminations, cut, infos

    def _paid(self, rewards: Any, terminations: Mapping) -> dict:
        return checked_rewards(rewards, self.possible_agents)


class _OwnRewards(_WithTeams):
    """It only records the user's choice."""


class _PooledRewards(_WithTeams):
    def __init__(self, env: ParallelEnv, teams: Teams, game: Game | None, pooling: str) -> None:
        super().__init__(env, teams, game)
        self._pooling = pooling
        if getattr(scenario := getattr(env, "scenario", None), "_own_payoffs", False):
            self.scenario = scenario and scenario._pooled(pooling)

    def _paid(self, rewards: Any, terminations: Mapping) -> dict:
        if not isinstance(rewards, Mapping):
            return dict.fromkeys(terminations, one_number(rewards))
        paid = dict(rewards)
        for team in self.teams.values():
            total = sum(one_number(rewards.get(agent, 0)) for agent in team)
            pooled = total / len(team) if self._pooling == "mean" else total
            paid |= {agent: pooled for agent in team if agent in rewards or agent in terminations}
        return paid


@dataclass(frozen=True)
class VmasTeams:
    """A VMAS env is a batch of games, so it is stepped as one and never becomes a ParallelEnv."""

    env: Any
    teams: Teams
    pooling: str | None

    @property
    def unwrapped(self) -> Any:
        return self.env.scenario  # It holds the world.


def is_vmas(env: Any) -> bool:
    return is_from(env, "vmas.simulator.environment.environment", "Environment")


def with_teams(
    env: Any,
    teams: Mapping[str, Sequence[Any]] | None = None,
    game: Game | None = None,
    rewards: str | None = None,
) -> Any:
    """Wrap any suite's env as a ParallelEnv that has `.teams` and `.game`.

    `teams` maps each team's name to its agents. By default, agents named `<team>_<index>` are
    grouped by that prefix, and where agents take turns each is its own team. `game` is an exact
    model, used only to score policies. With `rewards`, teammates are all paid the "sum" of their
    own rewards, or the "mean", which divides by the team's full size however many are present.
    "own" changes no reward, and tells DelAC and NashQ that each agent seeks its own.

    A VMAS env stays a batch: what comes back serves only as a source's result.
    """
    check_rewards(rewards)
    if isinstance(env, VmasTeams):
        env, teams, rewards = env.env, teams or env.teams, rewards or env.pooling
    if is_vmas(env):
        if game is not None:
            raise GameError("A VMAS env has no exact model, so leave out `game`.")
        names = [agent.name for agent in env.agents]
        return VmasTeams(env, check_teams(teams or _vmas_teams(env, names), names), rewards)
    env = as_parallel(env)
    checked = check_teams(_usual_teams(env) if teams is None else teams, env.possible_agents)
    if rewards is None:
        return _WithTeams(env, checked, game)
    if rewards == OWN:
        return _OwnRewards(env, checked, game)
    return _PooledRewards(env, checked, game, rewards)


def check_rewards(rewards: str | None) -> None:
    if rewards is not None and rewards not in (choices := (*POOLINGS, OWN)):
        raise GameError(unknown_name("rewards value", rewards, choices))


def seeks_own_rewards(env: Any) -> bool:
    """Whether `with_teams` was last told rewards="own"."""
    while isinstance(env, _WithTeams) and not isinstance(env, _OwnRewards | _PooledRewards):
        env = env.env
    return isinstance(env, _OwnRewards) or (isinstance(env, VmasTeams) and env.pooling == OWN)


def without_teams(env: Any) -> Any:
    """The env that `with_teams` wrapped, unless that changed its rewards."""
    while isinstance(env, _WithTeams):
        if isinstance(env, _PooledRewards) and len(env.teams) < len(env.possible_agents):
            break
        env = env.env
    return env


def own_teams(env: Any) -> Any:
    """The env's `teams`, unless that is an attribute of its own which names none of its agents."""
    if not isinstance(teams := getattr(env, "teams", None), Mapping):
        return None
    known, listed = set(env.possible_agents), (t for t in teams.values() if _is_list(t))
    agents = (agent for team in listed for agent in team if isinstance(agent, Hashable))
    return teams if any(agent in known for agent in agents) else None


def own_game(env: Any) -> Game | None:
    """The env's `game`, if that is one of ours."""
    return game if isinstance(game := getattr(env, "game", None), Game) else None


def one_number(reward: Any) -> float:
    """A reward may be an array or a tensor that holds one number."""
    try:
        return float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        raise GameError(
            f"An agent's reward must be one number, not {reward!r}. Add up its parts in the env."
        ) from None


def checked_rewards(rewards: Any, agents: Sequence[Any]) -> Any:
    if isinstance(rewards, (dict, Mapping)):  # A union would be built again in every step.
        return rewards
    if len(agents) == 1:
        return {agents[0]: rewards}
    kind = "one scalar reward" if np.size(rewards) == 1 else "rewards that are no dictionary"
    raise GameError(
        f"The env gives {kind} for its {len(agents)} agents. If they all share one, say so with "
        'rewards="mean", or with --rewards mean. Otherwise return a reward for each agent.'
    )


def check_teams(teams: Any, agents: Sequence[Any]) -> Teams:
    """`teams` as plain lists, once it is known to put every agent in exactly one team."""
    if not isinstance(teams, Mapping) or not all(map(_is_list, teams.values())):
        raise GameError(f"teams must map each team's name to a list of agents, not {teams!r}.")
    listed, known = Counter(agent for team in teams.values() for agent in team), set(agents)
    for name, team in teams.items():
        if not team:
            raise GameError(f"Team {name!r} is empty. Give it an agent, or remove it.")
        for agent in team:
            if agent not in known:
                raise GameError(f"Team {name!r} lists {agent!r}, which is not in possible_agents.")
            if listed[agent] > 1:
                homes = [other for other in teams if agent in teams[other]]
                raise GameError(f"Agent {agent!r} is in two teams or twice in one: {homes}.")
    for agent in agents:
        if agent not in listed:
            raise GameError(f"Agent {agent!r} is in no team. Add it to one, or give it its own.")
    return {str(name): list(team) for name, team in teams.items()}


def _is_list(team: Any) -> bool:
    return isinstance(team, Sequence) and not isinstance(team, str)


def _usual_teams(env: Any) -> Teams:
    agents = env.possible_agents
    if getattr(env, "takes_turns", False) is True:
        return {str(agent): [agent] for agent in agents}
    if isinstance(env, FromTuples):
        return _split(agents, lambda a: (env.observation_space(a), env.action_space(a)))
    grouped: Teams = {}
    for agent in agents:
        grouped.setdefault(_prefix(agent), []).append(agent)
    return grouped


def _vmas_teams(env: Any, names: list[str]) -> Teams:
    both = (x.values() if env.dict_spaces else x for x in (env.observation_space, env.action_space))
    return _split(names, dict(zip(names, zip(*both))).__getitem__)


def _split(agents: Sequence[str], spaces_of: Callable[[str], Any]) -> Teams:
    """By prefix, for suites whose names say little. Agents with other spaces form another team."""
    teams: Teams = {}
    for agent in agents:
        name = re.sub(r"[ _-]*\d+$", "", agent) or agent
        alike = (
            key
            for key, (first, *_) in teams.items()
            if first.startswith(name)
            and key in (name, first)
            and spaces_of(first) == spaces_of(agent)
        )
        teams.setdefault(next(alike, agent if name in teams else name), []).append(agent)
    return teams


def _prefix(agent: Any) -> str:
    return str(agent).rpartition("_")[0] or str(agent)
