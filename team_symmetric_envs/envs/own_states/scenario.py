"""The base class for scenarios with own states: write the rules once, over counts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from team_symmetric_envs.envs.own_states.answers import read_answer
from team_symmetric_envs.envs.pooling import Poolable
from team_symmetric_envs.envs.scenario import checked_roster
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.own_states import Moves, OwnStateRules
from team_symmetric_envs.games.tables import check_discount

MAX_CELLS, MAX_HORIZON, MAX_PLAYERS = 1000, 200, 100_000
_PROBES = 16  # Games at each time.


@dataclass(kw_only=True)
class OwnStateScenario(Poolable, OwnStateRules):
    """A team game in which each agent has a small discrete state of its own.

    A subclass is a dataclass. It sets `teams` (each team's action names) and `team_sizes`, and
    writes `states`, `start` and `play`. With no `horizon` the game is endless, and needs a
    `discount` below 1. With `sees_teams`, agents also observe how every team is spread.
    """

    teams: ClassVar[Mapping[str, Sequence[str]]]
    columns: ClassVar[int] = 4  # Of the picture, which has a tile for each state.
    team_sizes: Sequence[int]
    horizon: int | None = 10
    discount: float = 1.0
    sees_teams: bool = True

    @abstractmethod
    def start(self) -> Sequence[ArrayLike]:
        """For each team, an agent's probability of starting in each state."""

    @abstractmethod
    def play(self, time: Ints, counts: Sequence[Ints]) -> tuple[Sequence[Any], Sequence[Any]]:
        """One step of B games: each team's (B,) reward, and where its agents go.

        `time` (B,) counts from 0, and `counts` has one array (B, X_i, A_i) per team: the agents in
        each state who play each action. Where they go is an array of states that broadcasts to that
        shape, or a list of `(probability, states)` pairs that do. Each agent moves by itself. Draw
        no random numbers here.

        With own payoffs, a team's reward is an array (B, X_i, A_i): what one agent earns from each
        state and action. Entries that nobody plays are not read.
        """

    def shares(self, counts: Sequence[Ints]) -> list[Floats]:
        """The counts, as fractions of each team."""
        return [team / size for team, size in zip(counts, self.roster.team_sizes)]

    def __post_init__(self) -> None:
        self.roster = roster = checked_roster(self)
        checks.whole_number("team_sizes", max(roster.team_sizes), 1, MAX_PLAYERS)
        if self.horizon is None:
            self.discount = check_discount(self.discount)
        else:
            self.horizon = checks.whole_number("horizon", self.horizon, 1, MAX_HORIZON)
            self.discount = checks.number("discount", self.discount, 0, 1)
        if not isinstance(self.sees_teams, bool):
            raise GameError(f"sees_teams must be true or false, not {self.sees_teams!r}.")
        self.num_states = tuple(map(len, self._each_team("states", self.states())))
        for team, states, actions in zip(self.teams, self.num_states, roster.num_actions):
            if not 0 < states * actions <= MAX_CELLS:
                raise GameError(
                    f"Team {team!r} has {states:,} states and {actions:,} actions. It needs a "
                    f"state, and the size limit is {MAX_CELLS:,} states times actions."
                )
        self.initial = [
            checks.distributions(f"The start of team {team!r}", probs, (states,), "states")
            for team, probs, states in zip(
                self.teams, self._each_team("start", self.start()), self.num_states
            )
        ]
        self._check_rules()

    def outcomes(self, time: Ints, counts: Sequence[Ints]) -> tuple[Floats, list[Moves]]:
        answer = self.play(time.copy(), [c.copy() for c in counts])
        rewards, moves = read_answer(self, time, counts, answer)
        if self._pooling == "sum":
            rewards = rewards * self.roster.team_sizes
        return rewards, [team._replace(paid=None) for team in moves] if self._pooling else moves

    def _global_state(self, time: Ints, states: Sequence[Ints]) -> NDArray[np.float32]:
        """The time as a one-hot, then the share of each team in each state. Shape (B, d)."""
        clock = time[:, None] == np.arange(self.horizon or 0)
        return np.hstack([clock, *self.shares(states)], dtype=np.float32)

    def observations(self, team: int, own: Ints, common: np.ndarray) -> NDArray[np.float32]:
        """What agents in the states `own` (N,) see, given their games' global state (N, d)."""
        shown = common if self.sees_teams else common[:, : self.horizon or 0]
        return np.hstack(
            [own[:, None] == np.arange(self.num_states[team]), shown], dtype=np.float32
        )

    def read(self, observation: ArrayLike, agent: str) -> tuple[int, int, list[Floats] | None]:
        """An agent's own state, the time and, with `sees_teams`, each team's shares by state."""
        team = self.roster.team_names.index(agent.rpartition("_")[0])
        edges = np.cumsum([self.num_states[team], self.horizon or 0, *self.num_states])[:-1]
        own, clock, *shares = np.split(np.asarray(observation, dtype=float), edges)
        time = int(clock.argmax()) if self.horizon else 0
        return int(own.argmax()), time, shares if self.sees_teams else None

    def _each_team(self, method: str, answer: Sequence[Any]) -> Sequence[Any]:
        if not hasattr(answer, "__len__") or len(answer) != len(self.teams):
            raise GameError(f"{method}() must give one list for each of {', '.join(self.teams)}.")
        return answer

    def _check_rules(self) -> None:
        """Ask twice about every time, so that a fault shows before any training."""
        rng, time = np.random.default_rng(0), np.arange(self.horizon or 1).repeat(_PROBES)
        counts = [
            rng.multinomial(n, rng.dirichlet(np.full(x * a, 0.3), len(time))).reshape(-1, x, a)
            for n, x, a in zip(self.roster.team_sizes, self.num_states, self.roster.num_actions)
        ]
        answers = [self.outcomes(time, counts) for _ in range(2)]
        self._own_payoffs = any(team.paid is not None for team in answers[0][1])
        first, second = (list[Any](chain([rewards], *moves)) for rewards, moves in answers)
        if not all(map(np.array_equal, first, second)):
            raise GameError(
                f"{type(self).__name__}.play gave two answers for the same time and counts. "
                "Return probabilities, and draw no random numbers."
            )
