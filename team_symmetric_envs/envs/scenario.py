"""The base class for scenarios: write the rules once, and get the env, sampler and exact model."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from team_symmetric_envs.envs.answers import Question
from team_symmetric_envs.envs.dynamics import Dynamics, draw
from team_symmetric_envs.envs.pooling import Poolable
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints, cell_counts
from team_symmetric_envs.games.payoffs import is_shared
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.rules import Outcomes, RuledGame, Rules
from team_symmetric_envs.games.tables import StochasticTeamGame, check_discount

MAX_STATES = 10_000
MAX_TABULATED = 20_000_000
_PROBES = 512

State = Mapping[str, Ints]
Counts = Sequence[Ints]
Outcome = tuple[Sequence[Any], Mapping[str, Any]]


def parameter(default: float, low: float, high: float, meaning: str) -> Any:
    """A scenario's numeric field, checked against [low, high] when the scenario is made."""
    return field(default=default, metadata={"range": (low, high), "meaning": meaning})


def checked_roster(scenario: Any) -> Roster:
    """The teams of a scenario of either kind, once its parameters are known to be in range."""
    for spec in fields(scenario):
        if "range" in spec.metadata:
            checks.number(spec.name, getattr(scenario, spec.name), *spec.metadata["range"])
        if type(spec.default) is int:
            setattr(scenario, spec.name, checks.as_whole(getattr(scenario, spec.name)))
    sizes, teams = scenario.team_sizes, scenario.teams
    if len(teams) == 1 and isinstance(sizes, Real):  # As in `--param team_sizes=1000`.
        sizes = (sizes,)
    if not hasattr(sizes, "__len__") or len(sizes) != len(teams):
        raise GameError(f"team_sizes needs one size for each of {', '.join(teams)}, not {sizes!r}.")
    scenario.team_sizes = (
        type(sizes)(map(checks.as_whole, sizes)) if isinstance(sizes, list | tuple) else sizes
    )
    return Roster(sizes, list(map(len, teams.values())), list(teams), list(teams.values()))


def level_features(sizes: Sequence[int], most: float = math.inf) -> list[np.ndarray]:
    """In each state, all levels scaled to [0, 1], then each variable of up to `most` one-hot."""
    levels = np.indices(sizes).reshape(len(sizes), -1)
    one_hot = [level[:, None] == np.arange(n) for level, n in zip(levels, sizes) if n <= most]
    return [levels.T / np.maximum(np.array(sizes) - 1, 1), *one_hot]


@dataclass(kw_only=True)
class Scenario(Poolable, Dynamics, RuledGame):
    """A stochastic team game whose state is a few integer variables.

    A subclass is a dataclass. It sets `teams` (each team's action names), `levels` (how many
    levels each state variable has) and `team_sizes`, and writes `play`. Episodes start in a
    uniformly drawn state, and never terminate.
    """

    teams: ClassVar[Mapping[str, Sequence[str]]]
    levels: ClassVar[Mapping[str, int]]
    team_sizes: Sequence[int]
    discount: float = 0.9

    @abstractmethod
    def play(self, state: State, counts: Counts) -> Outcome:
        """One step of B games: each team's (B,) reward, and each variable's next level.

        `state` maps each variable to its (B,) levels, and `counts` has one (B, A_i) array per team.
        A next level is a (B,) array, or a list of `(probability, level)` pairs. It is clipped to
        the variable's range, and a fraction rounds at random: 2.3 is 3 three times in ten, else 2.
        Given state and counts, the variables move independently. Draw no random numbers here.

        With own payoffs, a team's reward is an array (B, A_i): what one agent earns from each
        action. Entries for actions that nobody plays are not read.
        """

    def shares(self, counts: Counts) -> list[Floats]:
        """Per team, the fraction that plays each action. Shape (A_i, B), ready to unpack."""
        return [team.T / size for team, size in zip(counts, self.roster.team_sizes)]

    def __post_init__(self) -> None:
        self.roster, self.discount = checked_roster(self), check_discount(self.discount)
        self._shape = [checks.whole_number(f"levels[{k!r}]", n, 1) for k, n in self.levels.items()]
        states = math.prod(self._shape)
        if not self._shape or states > MAX_STATES:
            raise GameError(
                f"levels needs at least one variable, and at most {MAX_STATES:,} states."
            )
        self.initial = np.full(states, 1 / states)

    @cached_property
    def _own_payoffs(self) -> bool:  # type: ignore[override]
        states, counts = self._probes()
        return self._outcomes(states, counts).own is not None

    @cached_property
    def tabulated(self) -> bool:  # type: ignore[override]
        entries = partial(self.roster.table_entries, len(self.initial))
        return entries() <= MAX_TABULATED and entries(self._own_payoffs) <= MAX_TABULATED

    @cached_property
    def observations(self) -> NDArray[np.float32]:  # type: ignore[override]
        """Each variable's level scaled to [0, 1], then each variable's level one-hot."""
        return np.hstack(level_features(self._shape), dtype=np.float32)

    def gauges(self, state: int) -> dict[str, tuple[int, int]]:
        levels = np.unravel_index(state, self._shape)
        return {name: (int(at), n - 1) for (name, n), at in zip(self.levels.items(), levels)}

    def step(
        self, states: Ints, counts: Counts, rng: np.random.Generator
    ) -> tuple[Floats, Ints, NDArray[np.bool_]]:
        outcomes = self._outcomes(states, counts)
        levels = [draw(move, rng) for move in outcomes.by_variable(self._shape)]
        following = np.ravel_multi_index(levels, self._shape)
        return (
            self._paid(outcomes).swapaxes(0, 1).copy(),
            np.asarray(following),
            np.zeros(len(states), dtype=bool),
        )

    def exact_game(self) -> StochasticTeamGame | None:
        roster, states = self.roster, len(self.initial)
        if not self.tabulated:
            return None
        counts = cell_counts(np.arange(roster.num_cells), roster.team_sizes, roster.num_actions)
        own = (max(roster.num_actions),) * self._own_payoffs
        rewards = np.empty((states, roster.num_teams, roster.num_cells, *own))
        transitions = np.empty((states, roster.num_cells, states))
        for state in range(states):
            outcomes = self._outcomes(np.full(roster.num_cells, state), counts)
            joint = np.ones((roster.num_cells, 1))
            for move in outcomes.by_variable(self._shape):
                joint = (joint[:, :, None] * move[:, None, :]).reshape(roster.num_cells, -1)
            rewards[state], transitions[state] = self._paid(outcomes), joint
        return StochasticTeamGame(
            roster.team_sizes,
            roster.num_actions,
            rewards.reshape(states, roster.num_teams, *roster.table_shape, *own),
            transitions.reshape(states, *roster.table_shape, states),
            self.discount,
            roster.team_names,
            roster.action_names,
            self.initial,
        )

    @property
    def _rules(self) -> Rules:
        return Rules(self.roster, self.discount, tuple(self._shape), self._outcomes)

    @property
    def _table(self) -> StochasticTeamGame | None:
        return self.exact_game()

    def _outcomes(self, states: Ints, counts: Counts) -> Outcomes:
        if not vars(self).get("_repeats"):
            self._check_repeats()
        outcomes = self._ask(states, counts)[1]
        return outcomes.pooled(self.roster.team_sizes, self._pooling) if self._pooling else outcomes

    def _paid(self, outcomes: Outcomes) -> Floats:
        """Shape (m, B), or (m, B, A) with own payoffs."""
        if not self._own_payoffs:
            if outcomes.own is not None and not is_shared(outcomes.own):
                raise GameError(
                    f"{type(self).__name__}.play gave own rewards for some counts and shared ones "
                    "for others. Always give a team's reward in the same shape."
                )
            return outcomes.rewards
        if outcomes.own is None:
            return outcomes.rewards[..., None].repeat(max(self.roster.num_actions), axis=2)
        return outcomes.own

    def _ask(self, states: Ints, counts: Counts) -> tuple[Question, Outcomes]:
        state = dict(zip(self.levels, np.unravel_index(states, self._shape)))
        question = Question(type(self).__name__, self.roster.team_names, self.levels, state, counts)
        return question, question.read(self.play(state, counts))

    def _probes(self) -> tuple[Ints, list[Ints]]:
        rng, roster = np.random.default_rng(0), self.roster
        states = np.arange(max(len(self.initial), _PROBES)) % len(self.initial)
        counts = [
            rng.multinomial(size, rng.dirichlet(np.full(actions, 0.5), len(states)))
            for size, actions in zip(roster.team_sizes, roster.num_actions)
        ]
        return states, counts

    def _check_repeats(self) -> None:
        """Ask twice about every state, since exact and sampled figures both need one answer."""
        states, counts = self._probes()
        question, first = self._ask(states, [team.copy() for team in counts])
        question.compare(first, self._ask(states, counts)[1])
        self._repeats = True
