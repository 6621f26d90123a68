"""Scoring any policy on a scenario with own states."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.equilibria.own_states.measures import regret_of_play
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Play

Answers = Callable[[np.ndarray], Floats]  # One team's strategies (N, A) on seeing (N, d).


def own_state_regret(
    scenario: OwnStateScenario, answers: Sequence[Answers], seed: int, effort: float = 1.0
) -> tuple[Floats, Floats]:
    """Each team's regret and half its 95% interval: exact where that is affordable."""
    return regret_of_play(scenario, as_play(scenario, answers), seed, effort)


def as_play(scenario: OwnStateScenario, answers: Sequence[Answers]) -> Play:
    def play(time: int, states: Sequence[Ints], asked: Sequence[np.ndarray]) -> list[Floats]:
        common, strategies = scenario._global_state(np.full(len(states[0]), time), states), []
        for team, (where, actions) in enumerate(zip(asked, scenario.roster.num_actions)):
            game, own = np.nonzero(where)
            strategies.append(np.full((*where.shape, actions), 1 / actions))
            strategies[-1][where] = answers[team](scenario.observations(team, own, common[game]))
        return strategies

    return play
