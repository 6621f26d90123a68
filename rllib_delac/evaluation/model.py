"""An env's exact game, with what each team sees in each of its states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs import Scenario, TeamGame
from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.envs.outside.teams import own_game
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
    start = info.spec.start
    return [obs[here] if here.any() else obs for obs, here in zip(start.obs, start.agents)]


def find_model(info: EnvInfo) -> Model:
    env = info.make_env()
    try:
        game, observations = own_game(env), first_observations(info)
        if game is None:
            return Model(None, observations)
        if (game.team_sizes, game.num_actions) != info.spec.shape:
            sizes, actions = info.spec.shape
            raise SetupError(
                f"The env's .game, {game!r}, does not match its teams: sizes {sizes} with "
                f"{actions} actions. Correct it, or set it to None."
            )
        if isinstance(game, TeamGame):
            return Model(
                game,
                [
                    team[:1] if info.spec.traits.shared_observations else team
                    for team in observations
                ],
            )
        seen = _state_observations(env, info, game.num_states)
        if seen is None:
            return Model(None, observations)
        labels = env.dynamics.state_labels() if info.spec.one_row else None
        return Model(game, seen, labels)
    finally:
        _close(env)


def find_rules(info: EnvInfo) -> tuple[Rules, list[np.ndarray]] | None:
    """A scenario too large for a table, with what each team sees in each of its states."""
    env = info.make_env()
    try:
        scenario = getattr(env, "scenario", None)
        if not isinstance(scenario, Scenario) or scenario.tabulated:
            return None
        rules = scenario._rules
        same_teams = (rules.roster.team_sizes, rules.roster.num_actions) == info.spec.shape
        seen = _state_observations(env, info, rules.num_states)
        return (rules, seen) if same_teams and seen is not None else None
    finally:
        _close(env)


def _close(env: Any) -> None:
    if hasattr(env, "close"):  # An adapter's env may be any object.
        env.close()


def _state_observations(env: Any, info: EnvInfo, states: int) -> list[np.ndarray] | None:
    """The env's own list, or else one-hot states if that is what its observations look like."""
    seen = getattr(env, "state_observations", None)
    widths = [width_of(t.observation) for t in info.spec.teams]
    start = [team[0, :width] for team, width in zip(info.spec.start.obs, widths)]
    masked_widths = [team.width for team in info.spec.teams]
    if seen is None and all((row != 0).sum() == row.sum() == 1 for row in start):
        seen = np.eye(states)
    if seen is None or any(
        np.shape(seen) not in {(states, a), (states, b)} for a, b in zip(widths, masked_widths)
    ):
        return None
    seen = np.asarray(seen, dtype=np.float32)
    # Masks that the list leaves out allow everything.
    return [
        np.pad(seen, [(0, 0), (0, w - seen.shape[1])], constant_values=1) for w in masked_widths
    ]
