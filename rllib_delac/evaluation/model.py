"""An env's exact game, with what each team sees in each of its states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.sampling.env_info import EnvInfo
from team_symmetric_envs import Scenario, TeamGame
from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.games.counts import Strategies
from team_symmetric_envs.games.rules import Rules
from team_symmetric_envs.games.tables import Game, state_axis
from team_symmetric_envs.policies.networks import Network


@dataclass(frozen=True)
class Model:
    """With no `game`, `observations` holds each team's agents' first observations instead."""

    game: Game | None
    observations: list[np.ndarray]  # (S, d_i) per team.
    state_labels: list[str] | None = None

    def strategies(self, networks: Sequence[Network]) -> Strategies:
        played = [network.strategies(seen) for network, seen in zip(networks, self.observations)]
        by_state = self.game is not None and state_axis(self.game)
        return tuple(x if by_state else x.mean(axis=0) for x in played)


def first_observations(info: EnvInfo) -> list[np.ndarray]:
    return [o[p] if p.any() else o for o, p in zip(info.start.observations, info.start.present)]


def find_model(info: EnvInfo) -> Model:
    env = info.make_env()
    try:
        game, observations = getattr(env, "game", None), first_observations(info)
        if game is None:
            return Model(None, observations)
        if not isinstance(game, Game) or (game.team_sizes, game.num_actions) != info.shape:
            raise SetupError(
                f"The env's .game, {game!r}, does not match its teams: sizes {info.shape[0]} with "
                f"{info.shape[1]} actions. Correct it, or set it to None."
            )
        if isinstance(game, TeamGame):
            return Model(game, [team[:1] if info.shared_sight else team for team in observations])
        seen = _state_observations(env, info, game.num_states)
        if seen is None:
            return Model(None, observations)
        labels = env.dynamics.state_labels() if info.batched else None
        return Model(game, seen, labels)
    finally:
        env.close()


def find_rules(info: EnvInfo) -> tuple[Rules, list[np.ndarray]] | None:
    """A scenario too large for a table, with what each team sees in each of its states."""
    env = info.make_env()
    try:
        scenario = getattr(env, "scenario", None)
        if not isinstance(scenario, Scenario) or scenario.tabulated:
            return None
        rules = scenario._rules
        same_teams = (rules.roster.team_sizes, rules.roster.num_actions) == info.shape
        seen = _state_observations(env, info, rules.num_states)
        return (rules, seen) if same_teams and seen is not None else None
    finally:
        env.close()


def _state_observations(env: Any, info: EnvInfo, states: int) -> list[np.ndarray] | None:
    """The env's own list, or else one-hot states if that is what its observations look like."""
    seen, widths = getattr(env, "state_observations", None), list(map(width_of, info.recipes))
    start = [team[0, :width] for team, width in zip(info.start.observations, widths)]
    if seen is None and all((row != 0).sum() == row.sum() == 1 for row in start):
        seen = np.eye(states)
    if seen is None or any(
        np.shape(seen) not in {(states, a), (states, b)} for a, b in zip(widths, info.widths)
    ):
        return None
    seen = np.asarray(seen, dtype=np.float32)
    # Masks that the list leaves out allow everything.
    return [np.pad(seen, [(0, 0), (0, w - seen.shape[1])], constant_values=1) for w in info.widths]
