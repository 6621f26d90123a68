"""The exact regret of a policy from any library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from team_symmetric_envs.equilibria.regret import regret
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.tables import state_axis

_DETERMINISM_CALLS = 8


def policy_regret(env: Any, policy: Callable[[Any, str], Any]) -> Floats:
    """Each team's exact regret, shape (m,), when agents follow `policy(observation, agent)`.

    `env` comes from `parallel_env`. The policy returns action probabilities or, if it is
    deterministic, an action. Teammates must act alike.
    """
    game = getattr(env, "game", None)
    if game is None or not hasattr(env, "state_observations"):
        raise GameError(
            "Exact regret needs an env with .game and .state_observations. "
            "Make it with parallel_env, at a size small enough to tabulate."
        )
    strategies = []
    for team, actions in zip(env.teams.values(), game.num_actions):
        played = np.array(
            [[_ask(policy, seen, a, actions) for seen in env.state_observations] for a in team]
        )
        if np.abs(played - played[0]).max() > 1e-5:
            raise GameError(
                f"The teammates of {team[0]} play different strategies. Regret is defined for one "
                "strategy per team, so share the policy's parameters within each team."
            )
        strategies.append(played[0].reshape(*state_axis(game), actions))
    return regret(game, strategies)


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
