"""How a team acts, whether it follows a network or a user's function."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.keys import observation_keys
from rllib_delac.sampling.source import ship_with_pickles
from team_symmetric_envs.envs.outside.observations import unflatten, width_of
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import Policy, TeamPolicy

PolicyFunction = Callable[[Any, Any], Any]

MAX_ANSWERS = 2_000_000  # For a team whose agents each have their own.
# Teammates are compared on this many answers, or on this many agents if that is more.
_ANSWERS_COMPARED, _AGENTS_COMPARED = 20_000, 16
_ANSWERS_KEPT, _REPEATS = 200_000, 8


class NetworkPlayer:
    def __init__(self, network: Network) -> None:
        self._network = network

    def __call__(self, obs: np.ndarray, present: np.ndarray) -> Floats:
        """The chances (B, R, A) of a team's first R agents, who see `obs` (B, R, d)."""
        return self._network.strategies(obs.reshape(-1, obs.shape[-1])).reshape(*obs.shape[:2], -1)

    def by_agent(self, obs: np.ndarray) -> Floats:
        """What each teammate plays on seeing `obs` (S, d). Shape (S, 1, A) if all play alike."""
        return self._network.strategies(obs)[:, None]

    def network(self, obs: np.ndarray) -> Network:
        """A network that plays the team's mean strategy, at least on seeing `obs` (S, d)."""
        return self._network

    @property
    def identity(self) -> str:
        """What a resumed run knows it by."""
        return "policy " + _digest([x for _, x in sorted(self._network.arrays.items())])


class FunctionPlayer:
    """Asks `function(observation, agent)`, and remembers each answer."""

    def __init__(self, function: PolicyFunction, info: EnvInfo, team: int) -> None:
        self.function, self._agents = function, info.agents[team]
        self._actions, self._masked = info.roster.num_actions[team], info.masked[team]
        self._width = width_of(info.recipes[team])
        self._answers: dict[int, Floats] = {}
        self._table: tuple[np.ndarray, Floats] | None = None
        ship_with_pickles(getattr(function, "func", function))
        env = info.make_env()
        self._space = env.observation_space(self._agents[0])
        states = env.dynamics.observations if info.batched else None
        env.close()
        self._check_start(info.start.observations[team], info.start.present[team])
        self.identity = f"function {getattr(function, '__name__', type(function).__name__)}"
        if states is not None:
            self.identity = "policy " + _digest([self.by_agent(states).round(6)])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answers": {}}

    def __call__(self, obs: np.ndarray, present: np.ndarray) -> Floats:
        chances = np.full((*present.shape, self._actions), 1 / self._actions)
        if present.any():
            chances[present] = self._ask(obs[present], np.nonzero(present)[1])
        return chances

    def by_agent(self, obs: np.ndarray) -> Floats:
        if self._table is None or not np.array_equal(self._table[0], obs):
            self._table = obs, self._tabulate(obs)
        return self._table[1]

    def network(self, obs: np.ndarray) -> Network:
        table = {"keys": obs, "strategies": self.by_agent(obs).mean(axis=1)}
        return Network("lookup", [], table, self._masked)

    def _check_start(self, obs: np.ndarray, present: np.ndarray) -> None:
        for seat in np.flatnonzero(present)[:_AGENTS_COMPARED]:
            answers = [self._answer(obs[seat], self._agents[seat]) for _ in range(_REPEATS)]
            if np.ptp(answers, axis=0).max() > 1e-5:
                raise SetupError(
                    f"The policy gave {self._agents[seat]} different answers for one observation. "
                    "Return the actions' probabilities, not a draw from them."
                )

    def _tabulate(self, obs: np.ndarray) -> Floats:
        def answers(seats: np.ndarray) -> Floats:
            chances = self._ask(obs.repeat(len(seats), axis=0), np.tile(seats, len(obs)))
            return chances.reshape(len(obs), len(seats), -1)

        size, compared = len(self._agents), max(_AGENTS_COMPARED, _ANSWERS_COMPARED // len(obs))
        some = answers(np.linspace(0, size - 1, min(size, compared), dtype=int))
        if np.ptp(some, axis=1).max() <= 1e-5:
            return some[:, :1]
        if size * len(obs) > MAX_ANSWERS:
            raise SetupError(
                f"The teammates of {self._agents[0]} play different strategies, and "
                f"{size * len(obs):,} of those are past the size limit of {MAX_ANSWERS:,}. "
                "Give teammates the same answers."
            )
        return answers(np.arange(size))

    def _ask(self, obs: np.ndarray, seats: np.ndarray) -> Floats:
        keys = observation_keys(np.column_stack([obs, seats]))
        keys, first, where = np.unique(keys, return_index=True, return_inverse=True)
        if len(self._answers) > _ANSWERS_KEPT:
            self._answers.clear()
        for key, row in zip(keys.tolist(), first):
            if key not in self._answers:
                self._answers[key] = self._answer(obs[row], self._agents[seats[row]])
        return np.array([self._answers[key] for key in keys.tolist()])[where]

    def _answer(self, row: np.ndarray, agent: Any) -> Floats:
        mask = row[self._width :] if self._masked else np.ones(self._actions)
        answer = self.function(unflatten(self._space, row[: self._width], mask), agent)
        name = f"The policy's answer for {agent}"
        try:
            allowed = mask * checks.distributions(name, answer, (self._actions,), "actions")
        except GameError as error:
            raise SetupError(f"{error} A policy returns a distribution over actions.") from None
        if not allowed.any():
            raise SetupError(
                f"{name} gives no chance to any action that the env's action mask allows. "
                "Let it read the mask, or give every action some chance."
            )
        return allowed / allowed.sum()


Player = NetworkPlayer | FunctionPlayer


def player_for(policy: Any, info: EnvInfo, team: int) -> Player:
    """A user's policy for one team, checked against the env."""
    if not callable(policy):
        raise SetupError(
            "A policy is a trained one, or a function (observation, agent) -> probabilities, not "
            f"{type(policy).__name__}. load_policy(DIR) reads a run's."
        )
    if not isinstance(policy, Policy) or (part := _fitting_part(policy, info, team)).partial:
        return FunctionPlayer(policy, info, team)
    # Its run may have had masks where this env has none, or the reverse.
    reads = part.network.reads or width_of(part.recipe) + part.network.masked * part.num_actions
    return NetworkPlayer(replace(part.network, masked=info.masked[team], reads=reads))


def players_for(policy: Any, info: EnvInfo) -> list[Player]:
    return [player_for(policy, info, team) for team in range(info.roster.num_teams)]


def line_up(info: EnvInfo, networks: Sequence[Network]) -> list[Player]:
    """Each team's network or, where the run has one, its fixed opponent."""
    opponents = info.opponents or {}
    return [opponents.get(team) or NetworkPlayer(net) for team, net in enumerate(networks)]


def faces_function(info: EnvInfo) -> bool:
    """Whether some fixed opponent is a function, whose teammates may play differently."""
    return any(isinstance(player, FunctionPlayer) for player in (info.opponents or {}).values())


def _fitting_part(policy: Policy, info: EnvInfo, team: int) -> TeamPolicy:
    name, agents = info.roster.team_names[team], list(map(str, info.agents[team]))
    part = policy._team_of.get(agents[0])
    actions = info.roster.num_actions[team], info.first_actions[team]
    listed = ", ".join(f"{own.name!r} of {len(own.agents)}" for own in policy._teams)
    if part is None:
        fault = f"it has no agent {agents[0]!r}, and its teams are {listed}"
    elif sorted(map(str, part.agents)) != sorted(agents):
        fault = f"its teams are {listed}, but the env's has {len(agents)} agents"
    elif (part.num_actions, part.first_action) != actions:
        fault = (
            f"it has {part.num_actions} actions from {part.first_action}, and the env's action "
            f"space has {actions[0]} from {actions[1]}"
        )
    elif _layout(part.recipe) != _layout(info.recipes[team]):
        fault = (
            f"it reads {width_of(part.recipe)} numbers from another observation space than the "
            f"env's, which has {width_of(info.recipes[team])}"
        )
    else:
        return part
    raise SetupError(
        f"The policy does not fit team {name!r}: {fault}. Use the env and parameters that it was "
        "trained with."
    )


def _layout(recipe: dict[str, Any]) -> Any:
    """A recipe without its image shapes, which version 1 policies lack."""
    if "parts" in recipe:
        return [(key, _layout(part)) for key, part in recipe["parts"]]
    return {key: value for key, value in recipe.items() if key != "image"}


def _digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
