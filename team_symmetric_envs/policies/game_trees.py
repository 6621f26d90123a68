"""Exact regret in OpenSpiel's smaller games, from OpenSpiel's own best response."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from team_symmetric_envs.envs.outside.adapters.open_spiel import FromOpenSpiel, tensor_name
from team_symmetric_envs.envs.outside.teams import without_teams
from team_symmetric_envs.games.counts import Floats

MAX_HISTORIES = 100_000  # Leduc poker has 9,457, and tic-tac-toe 549,946.

# One player's strategies (N, A), from what it sees (N, d) and its legal actions (N, A).
Answers = Callable[[np.ndarray, np.ndarray], Floats]


class Decisions(NamedTuple):
    """One player's N information states."""

    names: list[str]
    seen: np.ndarray  # (N, d)
    legal: np.ndarray  # (N, A)


class GameTree(NamedTuple):
    game: Any
    decisions: list[Decisions]  # By player.
    histories: int

    def regret(self, answers: Sequence[Answers]) -> Floats:
        """What each player's best response gains. Their sum is OpenSpiel's NashConv."""
        import pyspiel

        table = {}
        for own, answer in zip(self.decisions, answers, strict=True):
            played = answer(own.seen, own.legal) if own.names else own.legal
            for name, probs, legal in zip(own.names, played, own.legal):
                actions = np.flatnonzero(legal)
                table[name] = list(zip(actions.tolist(), probs[actions] / probs[actions].sum()))
        root, players = self.game.new_initial_state(), range(len(answers))
        values = pyspiel.expected_returns(root, pyspiel.TabularPolicy(table), -1, True)
        best = [pyspiel.TabularBestResponse(self.game, k, table).value("") for k in players]
        return np.subtract(best, values).clip(min=0)


def game_tree(env: Any) -> GameTree | None:
    """For a `pyspiel.Game`, or the env that `with_teams` made of one, if its tree can be listed."""
    inner = without_teams(env)
    game = inner.env if isinstance(inner, FromOpenSpiel) else inner
    if not FromOpenSpiel.accepts(game):
        return None
    kind = game.get_type()
    listable = kind.dynamics.name == "SEQUENTIAL" and kind.chance_mode.name != "SAMPLED_STOCHASTIC"
    if not (listable and kind.provides_information_state_string):
        return None
    found: list[dict[str, Any]] = [{} for _ in range(game.num_players())]
    waiting, histories = [game.new_initial_state()], 1
    while waiting:
        if (state := waiting.pop()).is_terminal():
            continue
        actions = state.legal_actions()
        if (histories := histories + len(actions)) > MAX_HISTORIES:
            return None
        if not state.is_chance_node():
            found[state.current_player()].setdefault(state.information_state_string(), state)
        waiting += map(state.child, actions)
    if sum(map(len, found)) != len(set().union(*found)):  # OpenSpiel's tables go by name alone.
        return None
    return GameTree(game, [_decisions(own, tensor_name(game)) for own in found], histories)


def _decisions(states: dict[str, Any], tensor: str) -> Decisions:
    seen = np.array([getattr(state, tensor)() for state in states.values()], np.float32)
    legal = np.array([state.legal_actions_mask() for state in states.values()], np.int8)
    return Decisions(list(states), seen, legal)
