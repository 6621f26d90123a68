"""Team metadata for any ParallelEnv."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.tables import Game


class _WithTeams(BaseParallelWrapper):
    def __init__(self, env: ParallelEnv, teams: dict[str, list[Any]], game: Game | None) -> None:
        super().__init__(env)
        self.teams, self.game = teams, game

    def __getattr__(self, name: str) -> Any:
        # Unpickling looks attributes up before `env` is set.
        if name == "env" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.env, name)


def with_teams(
    env: ParallelEnv, teams: Mapping[str, Sequence[Any]] | None = None, game: Game | None = None
) -> ParallelEnv:
    """Wrap `env` so that it has `.teams` and `.game`.

    `teams` maps each team's name to its agents. By default, agents named `<team>_<index>` are
    grouped by that prefix. `game` is an exact model, used only to score policies.
    """
    if not hasattr(env, "possible_agents") or hasattr(env, "agent_iter"):
        raise GameError(f"with_teams takes a PettingZoo ParallelEnv, not {type(env).__name__}.")
    if teams is None:
        grouped: dict[str, list[Any]] = {}
        for agent in env.possible_agents:
            grouped.setdefault(str(agent).rpartition("_")[0] or str(agent), []).append(agent)
        teams = grouped
    return _WithTeams(env, check_teams(teams, env.possible_agents), game)


def check_teams(teams: Any, agents: Sequence[Any]) -> dict[str, list[Any]]:
    """`teams` as plain lists, once it is known to put every agent in exactly one team."""
    if not isinstance(teams, Mapping) or not all(
        isinstance(team, Sequence) and not isinstance(team, str) for team in teams.values()
    ):
        raise GameError(f"teams must map each team's name to a list of agents, not {teams!r}.")
    seats, known = Counter(agent for team in teams.values() for agent in team), set(agents)
    for name, team in teams.items():
        if not team:
            raise GameError(f"Team {name!r} is empty. Give it an agent, or remove it.")
        for agent in team:
            if agent not in known:
                raise GameError(f"Team {name!r} lists {agent!r}, which is not in possible_agents.")
            if seats[agent] > 1:
                homes = [other for other in teams if agent in teams[other]]
                raise GameError(f"Agent {agent!r} is in two teams or twice in one: {homes}.")
    for agent in agents:
        if agent not in seats:
            raise GameError(f"Agent {agent!r} is in no team. Add it to one, or give it its own.")
    return {str(name): list(team) for name, team in teams.items()}
