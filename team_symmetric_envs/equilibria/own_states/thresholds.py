"""Methods for own states where rewards jump. A profile is (T, N): all teams' cells in a row.

A pivotal agent's gain is orders of magnitude above a usual one. A step that never grows again
cannot serve both, so these are the methods of scenarios with no table, whose steps adapt both ways.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from team_symmetric_envs.equilibria.engine import split
from team_symmetric_envs.equilibria.own_states.budgets import usual_episodes
from team_symmetric_envs.equilibria.own_states.marginal import mean_advantages
from team_symmetric_envs.equilibria.own_states.measures import following
from team_symmetric_envs.equilibria.sampled.extragradient import (
    AVERAGED,
    FIRST_STEP,
    StepControl,
    extragradient_step,
    step_aside,
)
from team_symmetric_envs.equilibria.sampled.field import BaseField, GainsAt
from team_symmetric_envs.equilibria.sampled.line_search import line_search
from team_symmetric_envs.equilibria.sampled.newton import newton
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.own_states import OwnStateRules
from team_symmetric_envs.games.pivots import Cells, of_states

ITERATIONS, FEWEST_EPISODES = 160, 2


class OwnStateField(BaseField):
    """Each own state counts as a team, and a draw is an episode. `units` has each team's gain."""

    def __init__(
        self, rules: OwnStateRules, units: Sequence[float], rng: np.random.Generator
    ) -> None:
        roster, states = rules.roster, rules.num_states
        actions, sizes = np.repeat([roster.num_actions, roster.team_sizes], states, 1).tolist()
        counted = [
            np.flatnonzero(x).tolist() for own in rules._thresholds.sets for x in _counted(own)
        ]
        super().__init__(actions, sizes, counted, rng)
        self._rules, self._units = rules, units

    def around(self, profile: Floats, draws: int, seed: int) -> tuple[Floats, GainsAt]:
        return self.gains(profile, draws, seed), self.gains

    def gains(self, profile: Floats, draws: int, seed: int) -> Floats:
        play, rng = following(self.by_team(profile)), np.random.default_rng(seed)
        found = mean_advantages(self._rules, play, rng, draws)
        return _in_a_row([team / unit for team, unit in zip(found, self._units)])

    def by_team(self, profile: Floats) -> Strategies:
        states = self._rules.num_states
        teams = split(profile, np.multiply(states, self._rules.roster.num_actions).tolist())
        return tuple(team.reshape(len(profile), x, -1) for team, x in zip(teams, states))


def threshold_methods(
    rules: OwnStateRules, units: Sequence[float], rng: np.random.Generator
) -> Iterator[tuple[str, Callable[[Strategies], Strategies]]]:
    """Each is given the best profile so far."""
    field, draws = OwnStateField(rules, units, rng), usual_episodes(rules) // 4

    def run(method: Callable[..., Floats], start: Strategies, **options: int) -> Strategies:
        return field.by_team(method(field, _in_a_row(start), **options))

    episodes = max(draws // 8, FEWEST_EPISODES)
    for apart, iterations in ((False, 12), (True, 30), (True, 30)):
        yield "extragradient", partial(run, _descend, episodes=episodes, apart=apart)
        yield "Newton on fixed draws", partial(run, newton, iterations=iterations, draws=draws)
        yield "line search", partial(run, line_search, draws=draws)


def _descend(field: OwnStateField, profile: Floats, episodes: int, apart: bool) -> Floats:
    """The mean of the last iterates. If `apart`, each own state has its own step."""
    steps = steps_aside = np.full((len(profile), 1), FIRST_STEP)
    control, late = StepControl(same_team=field.same_team if apart else None), list[Floats]()
    for progress in np.arange(ITERATIONS) / ITERATIONS:
        gains_at = partial(field.gains, draws=episodes, seed=field.seed())
        gains = gains_at(profile)
        profile, steps = extragradient_step(field.project, profile, steps, gains, gains_at, control)
        profile, steps_aside = step_aside(field, profile, steps_aside, gains_at, control)
        late += [profile] * int(progress >= AVERAGED)
    return np.mean(late, axis=0)


def _counted(sets: Cells) -> Cells:
    """The cells (X, A) that lead into a set. Any action may, if the set is of whole states."""
    return np.logical_or(sets.any(axis=0), of_states(sets).any())


def _in_a_row(teams: Sequence[Floats]) -> Floats:
    return np.hstack([team.reshape(len(team), -1) for team in teams])
