"""The regret of a policy from any library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from team_symmetric_envs.equilibria.regret import regret
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.tables import state_axis

_DETERMINISM_CALLS, _AGENTS_ASKED = 8, 16


def policy_regret(env: Any, policy: Callable[[Any, str], Any], seed: int = 0) -> Floats:
    """Each team's regret, shape (m,), when agents follow `policy(observation, agent)`.

    `env` comes from `parallel_env`. The policy returns action probabilities or, if it is
    deterministic, an action. Teammates must act alike. A scenario with no table is sampled with
    this `seed`, and 16 agents spread over each of its teams are asked.
    """
    game = getattr(env, "game", None)
    source = getattr(env, "scenario", None) if game is None else game
    if source is None or not hasattr(env, "state_observations"):
        raise GameError(
            "Regret needs an env with .state_observations, and .game or .scenario. "
            "Make it with parallel_env."
        )
    if game is None:
        source._rules.check_size()
    strategies, observations = [], env.state_observations
    for team, actions in zip(env.teams.values(), (game or source.roster).num_actions):
        if game is None and len(team) > _AGENTS_ASKED:
            team = [team[k] for k in np.linspace(0, len(team) - 1, _AGENTS_ASKED, dtype=int)]
        played = np.array([[_ask(policy, seen, a, actions) for seen in observations] for a in team])
        if np.abs(played - played[0]).max() > 1e-5:
            raise GameError(
                f"The teammates of {team[0]} play different strategies. Regret is defined for one "
                "strategy per team, so share the policy's parameters within each team."
            )
        strategies.append(played[0].reshape(*state_axis(game), actions) if game else played[0])
    return regret(source, strategies, seed)


def _ask(policy: Callable[[Any, str], Any], observation: Any, agent: str, actions: int) -> Floats:
    answer = np.asarray(policy(observation.copy(), agent))
    if answer.ndim > 0:
        return checks.distributions(
            f"The policy's answer for {agent}", answer, (actions,), "actions"
        )
    action = checks.whole_number(f"The action of {agent}", answer.item(), 0, actions - 1)
    if any(policy(observation.copy(), agent) != action for _ in range(_DETERMINISM_CALLS)):
        raise GameError("The policy samples its actions. Return their probabilities instead.")
    return np.eye(actions)[action]
