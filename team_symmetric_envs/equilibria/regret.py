"""How far a profile is from equilibrium, and what it pays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from team_symmetric_envs.equilibria.lone_player import LonePlayer
from team_symmetric_envs.equilibria.own_states.measures import (
    checked_profile,
    following,
    mean_returns,
    regret_of_play,
)
from team_symmetric_envs.equilibria.payoffs import deviation_means, lone_payoffs, own_count_means
from team_symmetric_envs.equilibria.sampled.estimates import estimate
from team_symmetric_envs.equilibria.sampled.together import joint_gains
from team_symmetric_envs.equilibria.stage_game import table_regret
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Strategies, count_probabilities
from team_symmetric_envs.games.own_states import OwnStateRules
from team_symmetric_envs.games.rules import RuledGame, Rules, table_or_rules
from team_symmetric_envs.games.tables import (
    Game,
    StochasticTeamGame,
    TeamGame,
    check_game,
    pooled,
    state_axis,
)

AnyGame = Game | RuledGame | OwnStateRules


def deviation_payoffs(game: TeamGame, strategies: Sequence[ArrayLike]) -> Strategies:
    """What one player gets from each action while all others follow. One (A_i,) array per team."""
    check_game(game, "deviation_payoffs", one_shot=True)
    return _deviation_payoffs(game, _batched(game, strategies))


def _deviation_payoffs(game: TeamGame, profile: Strategies) -> Strategies:
    return tuple(
        lone_payoffs(game.payoffs[None, team], game.team_sizes, profile, team)[0]
        for team in range(game.num_teams)
    )


def values(game: AnyGame, strategies: Sequence[ArrayLike], seed: int = 0) -> Floats:
    """Each team's expected payoff, shape (m,), or discounted return from each state, (S, m).

    Here and below, a Scenario that is too large for a table is sampled, with this `seed`. So is an
    OwnStateScenario, whose returns are from the start, (m,).
    """
    if isinstance(game, OwnStateRules):
        return mean_returns(game, checked_profile(game, strategies), seeded(seed))
    form, rng = table_or_rules(game, "values"), seeded(seed)
    profile = _batched(form, strategies)
    if isinstance(form, Rules):
        return estimate(form, profile, rng).values
    if isinstance(form, TeamGame):
        return np.array([x[0] @ u for x, u in zip(profile, _deviation_payoffs(form, profile))])
    players = _lone_players(form, profile, np.zeros(form.num_teams))
    return np.stack([player.values for player in players], axis=1)


def regret(game: AnyGame, strategies: Sequence[ArrayLike], seed: int = 0) -> Floats:
    """The most that one player of each team gains by deviating alone. Shape (m,), payoff units.

    In a stochastic game the player may change its whole policy, and the worst state counts.
    """
    return _regret(game, strategies, seed, "regret")[0]


def regret_with_error(
    game: AnyGame, strategies: Sequence[ArrayLike], seed: int = 0
) -> tuple[Floats, Floats]:
    """`regret`, and half of each team's 95% interval, which is 0 where the figure is exact."""
    return _regret(game, strategies, seed, "regret_with_error")


def joint_regret(game: Game | RuledGame, strategies: Sequence[ArrayLike], seed: int = 0) -> Floats:
    """The most that each whole team gains by deviating together. Shape (m,), payoff units.

    It is at least `regret`, and an equilibrium need not bring it to zero. With no table it comes
    from a search over the team's count vectors, which can miss the best. With own payoffs it is
    the gain in the team's mean, which may be below `regret`.
    """
    form, rng = table_or_rules(game, "joint_regret"), seeded(seed)
    profile, gains = _batched(form, strategies), []
    if isinstance(form, Rules):
        return joint_gains(form, profile, rng)
    form = pooled(form)
    for team, players in enumerate(form.team_sizes):
        paid = form.payoffs[None, team] if isinstance(form, TeamGame) else form.rewards[:, team]
        by_count = own_count_means(paid - paid.min(), form.team_sizes, profile, team)[..., 0]
        lottery = count_probabilities(players, profile[team])
        if isinstance(form, TeamGame):
            gains.append(lottery[0] @ (by_count.max() - by_count[0]))
        else:  # The team is one player, whose actions are its count vectors.
            moves = own_count_means(form.transitions, form.team_sizes, profile, team)
            gains.append(
                LonePlayer(
                    lottery, by_count, moves.reshape(lottery.size, -1), form.discount
                ).regret()
            )
    return np.array(gains)


def seeded(seed: int) -> np.random.Generator:
    return np.random.default_rng(checks.whole_number("seed", seed))


def _regret(
    game: AnyGame, strategies: Sequence[ArrayLike], seed: int, caller: str
) -> tuple[Floats, Floats]:
    seed = checks.whole_number("seed", seed)
    if isinstance(game, OwnStateRules):
        return regret_of_play(game, following(checked_profile(game, strategies)), seed)
    profile = _batched(form := table_or_rules(game, caller), strategies)
    if isinstance(form, Rules):
        return estimate(form, profile, seeded(seed))[:2]
    exact = np.zeros(form.num_teams)
    if isinstance(form, TeamGame):
        return table_regret(form.payoffs[None], form.team_sizes, profile)[0], exact
    offsets = form.rewards.reshape(form.num_states, form.num_teams, -1).min(axis=(0, 2))
    return np.array([player.regret() for player in _lone_players(form, profile, offsets)]), exact


def _batched(form: Game | Rules, strategies: Sequence[ArrayLike]) -> Strategies:
    if isinstance(form, Rules):
        return checks.profile(strategies, form.roster.num_actions, (form.num_states,))
    profile = checks.profile(strategies, form.num_actions, state_axis(form))
    return tuple(np.atleast_2d(strategy) for strategy in profile)


def _lone_players(
    game: StochasticTeamGame, profile: Strategies, offsets: Floats
) -> Iterator[LonePlayer]:
    for team, policy in enumerate(profile):
        own = game.rewards[:, team] - offsets[team]
        rewards = lone_payoffs(own, game.team_sizes, profile, team)
        moves = deviation_means(game.transitions, game.team_sizes, profile, team)
        yield LonePlayer(policy, rewards, moves.reshape(policy.size, -1), game.discount)
