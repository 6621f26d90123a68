"""How far a profile is from equilibrium, and what it pays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from team_symmetric_envs.equilibria.payoffs import deviation_means, own_count_means
from team_symmetric_envs.equilibria.stage_game import table_regret
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Strategies, count_probabilities
from team_symmetric_envs.games.tables import (
    Game,
    StochasticTeamGame,
    TeamGame,
    check_game,
    state_axis,
)


def deviation_payoffs(game: TeamGame, strategies: Sequence[ArrayLike]) -> Strategies:
    """What one player gets from each action while all others follow. One (A_i,) array per team."""
    check_game(game, "deviation_payoffs", one_shot=True)
    profile = _batched(game, strategies)
    return tuple(
        deviation_means(game.payoffs[None, team], game.team_sizes, profile, team)[0, :, 0]
        for team in range(game.num_teams)
    )


def values(game: Game, strategies: Sequence[ArrayLike]) -> Floats:
    """Each team's expected payoff, shape (m,), or discounted return from each state, (S, m)."""
    check_game(game, "values")
    profile = _batched(game, strategies)
    if isinstance(game, TeamGame):
        payoffs = deviation_payoffs(game, strategies)
        return np.array([x[0] @ u for x, u in zip(profile, payoffs)])
    problems = _lone_player_problems(game, profile, np.zeros(game.num_teams))
    return np.stack([_evaluate(*problem, game.discount) for problem in problems], axis=1)


def regret(game: Game, strategies: Sequence[ArrayLike]) -> Floats:
    """The most that one player of each team gains by deviating alone. Shape (m,), payoff units.

    In a stochastic game the player may change its whole policy, and the worst state counts.
    """
    check_game(game, "regret")
    profile = _batched(game, strategies)
    if isinstance(game, TeamGame):
        return table_regret(game.payoffs[None], game.team_sizes, profile)[0]
    offsets = game.rewards.reshape(game.num_states, game.num_teams, -1).min(axis=(0, 2))
    problems = _lone_player_problems(game, profile, offsets)
    return np.array([_best_response_gain(*problem, game.discount) for problem in problems])


def joint_regret(game: TeamGame, strategies: Sequence[ArrayLike]) -> Floats:
    """The most that each whole team gains by deviating together. Shape (m,), payoff units.

    It is at least `regret`, and an equilibrium need not bring it to zero.
    """
    check_game(game, "joint_regret", one_shot=True)
    profile, gains = _batched(game, strategies), []
    for team, players in enumerate(game.team_sizes):
        own = game.payoffs[None, team] - game.payoffs[team].min()
        by_count = own_count_means(own, game.team_sizes, profile, team)[0, :, 0]
        gains.append(count_probabilities(players, profile[team][0]) @ (by_count.max() - by_count))
    return np.array(gains)


def _batched(game: Game, strategies: Sequence[ArrayLike]) -> Strategies:
    profile = checks.profile(strategies, game.num_actions, state_axis(game))
    return tuple(np.atleast_2d(strategy) for strategy in profile)


def _lone_player_problems(
    game: StochasticTeamGame, profile: Strategies, offsets: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Per team, the MDP that one player faces: its policy, rewards (S, A) and moves (S, A, S)."""
    for team, policy in enumerate(profile):
        own = game.rewards[:, team] - offsets[team]
        rewards = deviation_means(own, game.team_sizes, profile, team)[..., 0]
        yield policy, rewards, deviation_means(game.transitions, game.team_sizes, profile, team)


def _evaluate(policy: Floats, rewards: Floats, moves: Floats, discount: float) -> Floats:
    system = np.eye(len(policy)) - discount * np.einsum("sa,sat->st", policy, moves)
    return np.linalg.solve(system, (policy * rewards).sum(axis=1))


def _best_response_gain(policy: Floats, rewards: Floats, moves: Floats, discount: float) -> float:
    """Policy iteration on the advantages, whose optimal value is the gain itself."""
    value = _evaluate(policy, rewards, moves, discount)
    payoffs = rewards + discount * moves @ (value - value.mean())
    advantages = payoffs - (policy * payoffs).sum(axis=1, keepdims=True)
    gain = np.zeros(len(policy))
    while True:
        greedy = np.eye(policy.shape[1])[(advantages + discount * moves @ gain).argmax(axis=1)]
        improved = _evaluate(greedy, advantages, moves, discount)
        if not improved.sum() > gain.sum():
            return float(max(gain.max(), 0))
        gain = improved
