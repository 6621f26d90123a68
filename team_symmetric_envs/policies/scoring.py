"""The regret of a policy from any library."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.observations import MASK
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.equilibria.regret import regret_with_error
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.tables import state_axis
from team_symmetric_envs.policies.game_trees import MAX_HISTORIES, game_tree
from team_symmetric_envs.policies.own_states import own_state_regret
from team_symmetric_envs.policies.trained import Policy, ask, remembers, within_mask

_DETERMINISM_CALLS, _AGENTS_ASKED, _ANSWERS_KEPT = 8, 16, 100_000


def policy_regret(env: Any, policy: Callable[[Any, str], Any], seed: int = 0) -> Floats:
    """Each team's regret, shape (m,), when agents follow `policy(observation, agent)`.

    `env` comes from `parallel_env`. The policy returns action probabilities or, if it is
    deterministic, an action. Teammates must act alike. A scenario with no table is sampled with
    this `seed`, and 16 agents spread over each of its teams are asked. A small `pyspiel.Game` will
    do as `env` too, and gets each player's exact regret.
    """
    return policy_regret_with_error(env, policy, seed)[0]


def policy_regret_with_error(
    env: Any, policy: Callable[[Any, str], Any], seed: int = 0
) -> tuple[Floats, Floats]:
    """`policy_regret`, and half of each team's 95% interval, which is 0 where it is exact."""
    if remembers(policy):
        raise GameError(
            "This policy is recurrent, and regret against a model needs one strategy in each "
            "state. Measure it by play, with rllib_delac.exploit."
        )
    if tree := game_tree(env):
        players = range(len(tree.decisions))
        regret = tree.regret([partial(_ask_player, policy, f"player_{k}") for k in players])
        return regret, 0 * regret
    if isinstance(scenario := getattr(env, "scenario", None), OwnStateScenario):
        teams = zip(env.teams.values(), scenario.roster.num_actions)
        answers = [_Answers(policy, agents, actions) for agents, actions in teams]
        return own_state_regret(scenario, answers, checks.whole_number("seed", seed))
    game = getattr(env, "game", None)
    source = getattr(env, "scenario", None) if game is None else game
    if source is None or not hasattr(env, "state_observations"):
        raise GameError(
            "Regret needs an env with .state_observations, and .game or .scenario. "
            "Make it with parallel_env. An OpenSpiel game must be sequential, with at most "
            f"{MAX_HISTORIES:,} histories. For any other env, use rllib_delac.exploit."
        )
    if game is None:
        source._rules.check_size()
    strategies, observations = [], env.state_observations
    for team, actions in zip(env.teams.values(), (game or source.roster).num_actions):
        played = _ask_team(policy, observations, team if game else _some_of(team), actions)
        strategies.append(played.reshape(*state_axis(game), actions) if game else played)
    return regret_with_error(source, strategies, seed)


class _Answers:
    """One team's strategies (N, A) on seeing (N, d). A function is asked once about each."""

    def __init__(self, policy: Callable[[Any, str], Any], agents: list[str], actions: int) -> None:
        self._policy, self._agents, self._actions = policy, _some_of(agents), actions
        self._known: dict[bytes, Floats] = {}

    def __call__(self, observations: np.ndarray) -> Floats:
        policy, first = self._policy, self._agents[0]
        _ask_team(policy, observations[:1], self._agents, self._actions)
        if isinstance(policy, Policy) and not (team := policy._team(first)).partial:
            allowed = np.ones((len(observations), self._actions * team.network.masked), np.float32)
            return team.network.strategies(np.hstack([observations, allowed]))
        if len(self._known) > _ANSWERS_KEPT:
            self._known.clear()
        keys = [seen.tobytes() for seen in observations]
        for key, seen in zip(keys, observations):
            if key not in self._known:
                self._known[key] = _ask(policy, seen, first, self._actions)
        return np.array([self._known[key] for key in keys])


def _ask_player(
    policy: Callable[[Any, str], Any], agent: str, seen: np.ndarray, legal: np.ndarray
) -> Floats:
    def probs(observation: np.ndarray, mask: np.ndarray) -> Floats:
        asked = partial(ask, policy, info={MASK: mask})
        return within_mask(_ask(asked, observation, agent, len(mask)), mask, agent)

    return np.array(list(map(probs, seen, legal)))


def _some_of(team: list[str]) -> list[str]:
    return [
        team[k] for k in np.linspace(0, len(team) - 1, min(len(team), _AGENTS_ASKED), dtype=int)
    ]


def _ask_team(
    policy: Callable[[Any, str], Any], observations: np.ndarray, team: list[str], actions: int
) -> Floats:
    played = np.array([[_ask(policy, seen, a, actions) for seen in observations] for a in team])
    if np.abs(played - played[0]).max() > 1e-5:
        raise GameError(
            f"The teammates of {team[0]} play different strategies. Regret is defined for one "
            "strategy per team, so share the policy's parameters within each team."
        )
    return played[0]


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
