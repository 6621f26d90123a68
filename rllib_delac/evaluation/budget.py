"""How often a scenario is scored, and on how many draws, so that scoring stays cheap.

Work is counted and not timed, so that a seed fixes every figure. Its unit is one game of `play`.
"""

from __future__ import annotations

from team_symmetric_envs import StochasticTeamGame
from team_symmetric_envs.equilibria.sampled.estimates import DRAWS, REPLICATES, affordable_draws
from team_symmetric_envs.games.rules import Rules

# What each step of training pays for: toward the learning curve, and toward the final score.
CURVE_WORK, FINAL_WORK = 5, 8
CURVE_DRAWS = 32
_WORK_A_SCORE, _WORK_A_STATE = 100_000, 3_000  # The best responses to the draws.
_TABLE_ENTRIES, _SOLVER_STEPS = 100, 500  # What takes as long as one game.


def steps_between_scores(game: Rules | StochasticTeamGame) -> int:
    states = game.num_states
    if isinstance(game, Rules):
        games = REPLICATES * affordable_draws(game, CURVE_DRAWS) * _deviations(game)
        work = games + _WORK_A_SCORE + _WORK_A_STATE * states
    else:
        work = game.num_teams * (
            game.transitions.size // _TABLE_ENTRIES + states**3 // _SOLVER_STEPS
        )
    return max(work // CURVE_WORK, 1)


def final_draws(rules: Rules, steps: int) -> int:
    return max(affordable_draws(rules, DRAWS, FINAL_WORK * steps // REPLICATES), CURVE_DRAWS)


def _deviations(rules: Rules) -> int:
    return rules.num_states * sum(rules.roster.num_actions)
