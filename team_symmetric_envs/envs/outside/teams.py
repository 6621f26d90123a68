"""Team metadata for any ParallelEnv."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.games.tables import Game

POOLINGS = ("mean", "sum")


class _WithTeams(BaseParallelWrapper):
    def __init__(self, env: ParallelEnv, teams: dict[str, list[Any]], game: Game | None) -> None:
        super().__init__(env)
        self.teams, self.game = teams, game

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks attributes up before `env` is set.
        if name == "env" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.env, name)


class _PooledRewards(_WithTeams):
    def __init__(
        self, env: ParallelEnv, teams: dict[str, list[Any]], game: Game | None, pooling: str
    ) -> None:
        super().__init__(env, teams, game)
        self._pooling = pooling

    def step(self, actions: dict) -> tuple[dict, dict, dict, dict, dict]:
        observations, own, terminations, truncations, infos = self.env.step(actions)
        rewards = dict(own)
        for team in self.teams.values():
            total = sum(float(own.get(agent, 0)) for agent in team)
            pooled = total / len(team) if self._pooling == "mean" else total
            rewards |= {agent: pooled for agent in team if agent in own or agent in terminations}
        return observations, rewards, terminations, truncations, infos


def with_teams(
    env: ParallelEnv,
    teams: Mapping[str, Sequence[Any]] | None = None,
    game: Game | None = None,
    rewards: str | None = None,
) -> ParallelEnv:
    """Wrap `env` as a ParallelEnv that has `.teams` and `.game`.

    `teams` maps each team's name to its agents. By default, agents named `<team>_<index>` are
    grouped by that prefix. `game` is an exact model, used only to score policies. With `rewards`,
    teammates are all paid the "sum" of their own rewards, or the "mean", which divides by the
    team's full size however many are present.
    """
    if rewards is not None and rewards not in POOLINGS:
        raise GameError(unknown_name("rewards value", rewards, POOLINGS))
    env = as_parallel(env)
    if teams is None:
        grouped: dict[str, list[Any]] = {}
        for agent in env.possible_agents:
            grouped.setdefault(str(agent).rpartition("_")[0] or str(agent), []).append(agent)
        teams = grouped
    checked = check_teams(teams, env.possible_agents)
    if rewards is None:
        return _WithTeams(env, checked, game)
    return _PooledRewards(env, checked, game, rewards)


def check_teams(teams: Any, agents: Sequence[Any]) -> dict[str, list[Any]]:
    """`teams` as plain lists, once it is known to put every agent in exactly one team."""
    if not isinstance(teams, Mapping) or not all(
        isinstance(team, Sequence) and not isinstance(team, str) for team in teams.values()
    ):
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
