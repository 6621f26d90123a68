"""The two kinds of game."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.games.payoffs import payoff_table, pooled_table
from team_symmetric_envs.games.roster import Roster


class _Game(Roster):
    """Value semantics: games compare by content, and stay read-only through pickling."""

    def _content(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b
            for a, b in zip(self._content(), other._content())
        )

    def __hash__(self) -> int:
        return hash((self.team_sizes, self.num_actions, self.team_names))

    def __repr__(self) -> str:
        sizes = f"team_sizes={self.team_sizes}, num_actions={self.num_actions}"
        return f"{type(self).__name__}({sizes})"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Games are immutable. Make a new one to change {name}.")

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self._set(**state)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class TeamGame(_Game):
    """A one-shot game. `payoffs[i, c_1, ..., c_m]` is what each player of team `i` gets.

    With own payoffs, a team's table has one more axis: `payoffs[i][c_1, ..., c_m, a]` is what those
    who play `a` get. Entries for actions that nobody plays are not read.

    `players` lists each team's zero-based player numbers. They run in team order unless the game
    came from a file that numbers its players otherwise.
    """

    payoffs: Floats
    _players: tuple[tuple[int, ...], ...] | None

    def __init__(
        self,
        team_sizes: Sequence[int],
        num_actions: Sequence[int],
        payoffs: ArrayLike,
        team_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        players: Sequence[Sequence[int]] | None = None,
    ) -> None:
        Roster.__init__(self, team_sizes, num_actions, team_names, action_names)
        self.check_size()
        self._set(_players=None if players is None else self._check_players(players))
        self._set(payoffs=payoff_table("payoffs", payoffs, self))

    @property
    def own_payoffs(self) -> bool:
        """Whether teammates are ever paid differently. Only then has `payoffs` the last axis."""
        return self.payoffs.ndim > self.num_teams + 1

    @property
    def players(self) -> tuple[tuple[int, ...], ...]:
        return self._players or super().players

    def _check_players(self, players: Any) -> tuple[tuple[int, ...], ...] | None:
        try:
            numbers = tuple(tuple(map(operator.index, team)) for team in players)
        except TypeError:
            numbers = ()
        flat = sorted(p for team in numbers for p in team)
        if tuple(map(len, numbers)) != self.team_sizes or flat != list(range(len(flat))):
            raise GameError(
                f"players must share the numbers 0..{sum(self.team_sizes) - 1} among teams of "
                f"sizes {self.team_sizes}, using each once."
            )
        return None if numbers == super().players else numbers

    @property
    def spread(self) -> Floats:
        """Each team's largest payoff minus its smallest. Shape (m,)."""
        return np.ptp(self.payoffs.reshape(self.num_teams, -1), axis=1)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class StochasticTeamGame(_Game):
    """A discounted game over `S` states.

    `rewards` has shape (S, m, C_1, ..., C_m) and `transitions` (S, C_1, ..., C_m, S). Own
    payoffs add a last axis to `rewards`, as in `TeamGame`. Play ends in a *terminal* state: one
    that is absorbing and pays nothing. `initial`, of shape (S,), is the probability of starting in
    each state. By default it is uniform over the states that are not terminal.
    """

    rewards: Floats
    transitions: Floats
    discount: float
    initial: Floats

    def __init__(
        self,
        team_sizes: Sequence[int],
        num_actions: Sequence[int],
        rewards: ArrayLike,
        transitions: ArrayLike,
        discount: float,
        team_names: Sequence[str] | None = None,
        action_names: Sequence[Sequence[str]] | None = None,
        initial: ArrayLike | None = None,
    ) -> None:
        Roster.__init__(self, team_sizes, num_actions, team_names, action_names)
        try:
            states = len(rewards)  # type: ignore[arg-type]
        except TypeError:
            states = 0
        if states == 0:
            raise GameError("rewards must hold one table per state, for at least one state.")
        self.check_size(states)
        cells, axes = self.table_shape, "each team's count vectors"
        self._set(
            discount=check_discount(discount),
            rewards=payoff_table("rewards", rewards, self, states),
            transitions=checks.distributions(
                "transitions", transitions, (states, *cells, states), f"states, {axes}, next states"
            ),
        )
        if initial is None:
            initial = uniform_start(self.terminal)
        self._set(initial=checks.distributions("initial", initial, (states,), "states"))

    @property
    def num_states(self) -> int:
        return len(self.rewards)

    @property
    def own_payoffs(self) -> bool:
        return self.rewards.ndim > self.num_teams + 2

    @property
    def terminal(self) -> NDArray[np.bool_]:
        """Which states end the game. Shape (S,)."""
        states = np.arange(self.num_states)
        stays = self.transitions.reshape(len(states), -1, len(states))[states, :, states]
        return (stays == 1).all(axis=1) & ~self.rewards.reshape(len(states), -1).any(axis=1)

    @property
    def spread(self) -> Floats:
        """Each team's largest reward minus its smallest, over 1 - discount. Shape (m,)."""
        rewards = self.rewards.reshape(self.num_states, self.num_teams, -1)
        return np.ptp(rewards, axis=(0, 2)) / (1 - self.discount)


Game = TeamGame | StochasticTeamGame


def pooled(game: Game, how: str = "mean") -> Game:
    """With own payoffs, the game in which teammates all get their mean or their sum."""
    if not game.own_payoffs:
        return game
    shape, names = (game.team_sizes, game.num_actions), (game.team_names, game.action_names)
    if isinstance(game, TeamGame):
        return TeamGame(*shape, pooled_table(game.payoffs, game, how), *names, game.players)
    rewards = pooled_table(game.rewards, game, how)
    return StochasticTeamGame(
        *shape, rewards, game.transitions, game.discount, *names, game.initial
    )


def check_discount(discount: Any) -> float:
    value = checks.number("discount", discount, 0, 1)
    if value == 1:
        raise GameError("discount must be below 1, or values can be infinite. Try 0.99.")
    return value


def uniform_start(terminal: NDArray[np.bool_]) -> Floats:
    """Equal probabilities for the states in which play can go on."""
    live = terminal if terminal.all() else ~terminal
    return live / live.sum()


def state_axis(game: Game) -> tuple[int, ...]:
    """The leading shape of this game's strategies: (S,) or ()."""
    return (game.num_states,) if isinstance(game, StochasticTeamGame) else ()


def uniform_profile(game: Game) -> tuple[Floats, ...]:
    return tuple(np.full((*state_axis(game), a), 1 / a) for a in game.num_actions)


def check_game(game: object, caller: str, one_shot: bool = False) -> None:
    if not isinstance(game, TeamGame if one_shot else Game):
        wanted = "a one-shot TeamGame" if one_shot else "a TeamGame or a StochasticTeamGame"
        raise GameError(f"{caller} takes {wanted}, not a {type(game).__name__}.")
