"""Actors: how a team acts, whether by a network, a table or a user's function."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from rllib_delac.data.keys import observation_keys
from rllib_delac.errors import SetupError
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import LSTMMemory, Memory
from rllib_delac.sampling.source import ship_with_pickles
from team_symmetric_envs.envs.actions import DEFAULT_BINS, WAITING
from team_symmetric_envs.envs.outside.frames import is_shrunk, shrunk
from team_symmetric_envs.envs.outside.observations import MASK, unflatten, width_of
from team_symmetric_envs.envs.spec import EnvSpec, Resolution, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import (
    Policy,
    TeamPolicy,
    ask,
    remembers,
    started,
    within_mask,
)

PolicyFunction = Callable[[Any, Any], Any]

MAX_ANSWERS = 2_000_000  # For a team whose agents each have their own.
# Teammates are compared on this many answers, or on this many agents if that is more.
_ANSWERS_COMPARED, _AGENTS_COMPARED = 20_000, 16
_ANSWERS_KEPT, _REPEATS = 200_000, 8


class Actor(Protocol):
    """One team's play. Training, scoring, `exploit` and `cross_play` all ask it the same way.

    One that remembers has a `Memory` as its `memory`, and finds its states in `step.memories`.
    """

    def probs(self, step: TimeStep, team: int) -> Floats:
        """The action probabilities (B, R, A) of the team's rows. Masked actions get none."""

    def by_agent(self, obs: np.ndarray) -> Floats:
        """What each teammate plays on seeing `obs` (S, d). Shape (S, 1, A) if all play alike."""


class ContinuousActor(ABC):
    """An Actor whose actions in a Box need not lie on its bins. `probs` is the nearest to them."""

    @abstractmethod
    def counts(self, step: TimeStep, team: int, uniforms: Floats) -> Floats:
        """What each row plays (B, R, A), given a number (B, R) that is uniform from 0 to 1."""


class TableActor:
    """Another actor's answers in each of an env's few states, worked out once."""

    def __init__(self, actor: Actor, observation_table: np.ndarray) -> None:
        self.by_agent, self._table = actor.by_agent, actor.by_agent(observation_table)

    def probs(self, step: TimeStep, team: int) -> Floats:
        """A team whose agents differ gets a row for each."""
        assert step.state_ids is not None
        return self._table.take(step.state_ids, axis=0)


class NetworkActor:
    def __init__(self, network: Network) -> None:
        self._network = network

    @property
    def memory(self) -> Memory | None:
        return LSTMMemory(self._network.memory) if self._network.memory else None

    def probs(self, step: TimeStep, team: int) -> Floats:
        return self._network.strategies(*self._rows(step, team)).reshape(
            *step.obs[team].shape[:2], -1
        )

    def _rows(self, step: TimeStep, team: int, every: int = 1) -> list[np.ndarray]:
        """The observations (N, d) of every so many rows, and their states if it has a memory."""
        columns = [step.obs[team], *([step.memories[team]] if self._network.memory else [])]
        return [own[:, ::every].reshape(-1, own.shape[2]) for own in columns]

    def by_agent(self, obs: np.ndarray) -> Floats:
        return self._network.strategies(obs)[:, None]

    def network(self, obs: np.ndarray) -> Network:
        """A network that plays the team's mean strategy, at least on seeing `obs` (S, d)."""
        return self._network

    @property
    def identity(self) -> str:
        """What a resumed run knows it by."""
        return "policy " + _digest([x for _, x in sorted(self._network.arrays.items())])


class GaussianActor(NetworkActor, ContinuousActor):
    def __init__(self, network: Network, team: TeamSpec) -> None:
        super().__init__(network)
        self._team = team

    def counts(self, step: TimeStep, team: int, uniforms: Floats) -> Floats:
        obs, axes = step.obs[team], self._team.axes
        assert axes
        means, deviations = self._network.gaussians(*self._rows(step, team, axes.count))
        normals = ndtri(uniforms.clip(1e-12, 1 - 1e-12)).reshape(means.shape)
        return axes.counts(axes.from_centred(means + deviations * normals)).reshape(
            *obs.shape[:2], -1
        )


class FunctionActor:
    """Asks `function(observation, agent)`, and remembers each answer."""

    gives_actions = False  # Whether its answers are points in a Box, and not probabilities.

    def __init__(self, function: PolicyFunction, info: EnvInfo, team: int) -> None:
        spec, own = info.spec, info.spec.teams[team]
        self.function, self._team, self._agents = function, own, own.agents
        self._actions, self._width = own.num_actions, width_of(own.observation)
        self._answers: dict[int, Floats] = {}
        self._table: tuple[np.ndarray, Floats] | None = None
        ship_with_pickles(getattr(function, "func", function))
        self._check_start(spec.start.obs[team], spec.start.agents[team])
        self.identity = f"function {getattr(function, '__name__', type(function).__name__)}"
        if spec.one_row:
            states = info.make_env().dynamics.observations
            self.identity = "policy " + _digest([self.by_agent(states).round(6)])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_answers": {}}

    def probs(self, step: TimeStep, team: int) -> Floats:
        obs, present = step.obs[team], step.agents[team] > 0
        probs = np.full((*present.shape, self._actions), 1 / self._actions)
        if step.originals and is_shrunk(self._team.observation):
            for game, row in np.argwhere(present):
                probs[game, row] = self._answer(
                    obs[game, row], row, self._original(step, game, row)
                )
        elif present.any():
            probs[present] = self._ask(obs[present], np.nonzero(present)[1])
        return probs

    def by_agent(self, obs: np.ndarray) -> Floats:
        if self._table is None or not np.array_equal(self._table[0], obs):
            self._table = obs, self._tabulate(obs)
        return self._table[1]

    def network(self, obs: np.ndarray) -> Network:
        table = {"keys": obs, "strategies": self.by_agent(obs).mean(axis=1)}
        return Network("lookup", [], table, self._team.masked)

    def _original(self, step: TimeStep, game: int, row: int) -> Any:
        """What the env showed, where the row's frames are shrunk."""
        if step.originals and is_shrunk(self._team.observation):
            return step.originals[game].get(self._agents[row // self._team.rows_each])
        return None

    def _check_start(self, obs: np.ndarray, present: np.ndarray) -> None:
        for index in np.flatnonzero(present)[:_AGENTS_COMPARED]:
            answers = [self._answer(obs[index], index) for _ in range(_REPEATS)]
            if np.ptp(answers, axis=0).max() > 1e-5:
                raise SetupError(
                    f"The policy gave {self._team.row_names[index]} different answers for one "
                    "observation. Return the actions' probabilities, not a draw from them."
                )

    def _tabulate(self, obs: np.ndarray) -> Floats:
        def answers(indices: np.ndarray) -> Floats:
            probs = self._ask(obs.repeat(len(indices), axis=0), np.tile(indices, len(obs)))
            return probs.reshape(len(obs), len(indices), -1)

        size, compared = self._team.rows, max(_AGENTS_COMPARED, _ANSWERS_COMPARED // len(obs))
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

    def _ask(self, obs: np.ndarray, indices: np.ndarray) -> Floats:
        keys = observation_keys(np.column_stack([obs, indices]))
        keys, first, where = np.unique(keys, return_index=True, return_inverse=True)
        if len(self._answers) > _ANSWERS_KEPT:
            self._answers.clear()
        for key, row in zip(keys.tolist(), first):
            if key not in self._answers:
                self._answers[key] = self._answer(obs[row], indices[row])
        return np.array([self._answers[key] for key in keys.tolist()])[where]

    def _answer(self, row: np.ndarray, index: int, seen: Any = None, player: Any = None) -> Floats:
        """For the row with this index. One that waits is not asked."""
        team, agent = self._team, self._agents[index // self._team.rows_each]
        mask = row[self._width :] if team.masked else np.ones(self._actions)
        if mask.max() == WAITING:
            return mask / WAITING
        # A row's mask is that of its own axis, and says nothing of the others.
        axis = int(team.axes.masks[:, mask.argmax()].argmax()) if team.axes else 0
        whole = mask + ~team.axes.masks[axis] if team.axes else mask
        if seen is None:
            seen = unflatten(team.observation_space, team.observation, row[: self._width], whole)
        answer = ask(
            player or started(self.function), seen, agent, {MASK: whole} if team.masked else None
        )
        name = f"The policy's answer for {agent}"
        try:
            if team.axes:
                self.gives_actions = team.axes.is_action(answer)
                return within_mask(team.axes.probs_of(answer, name)[axis], mask, agent)
            probs = checks.distributions(name, answer, (self._actions,), "actions")
            return within_mask(probs, mask, agent)
        except GameError as error:
            raise SetupError(f"{error} A policy returns a distribution over actions.") from None


class PointActor(FunctionActor, ContinuousActor):
    """A function that answers with a point in a Box, which its `probs` hold exactly."""

    def counts(self, step: TimeStep, team: int, uniforms: Floats) -> Floats:
        return self.probs(step, team)


class PlayerActor(FunctionActor):
    """A recurrent function. It is its own `Memory`: a row holds its player and last answer."""

    blank = np.zeros(2, object)

    @property
    def memory(self) -> Memory:
        return self

    def remember(
        self, step: TimeStep, team: int, rows: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        for (game, row), own in zip(np.argwhere(rows), before):
            own[0], seen = own[0] or started(self.function), self._original(step, game, row)
            own[1] = self._answer(step.obs[team][game, row], row, seen, own[0])
        return before

    def probs(self, step: TimeStep, team: int) -> Floats:
        allowed = self._team.allowed(step.obs[team])
        probs = allowed / allowed.sum(axis=2, keepdims=True)
        for at in map(tuple, np.argwhere(self._team.reading(step.obs[team], step.agents[team]))):
            probs[at] = step.memories[team][at][1]
        return probs


class PointPlayerActor(PlayerActor, PointActor):
    """One that answers with a point in a Box."""


def network_actor(network: Network, team: TeamSpec) -> NetworkActor:
    return GaussianActor(network, team) if network.head == "gaussian" else NetworkActor(network)


def actor_for(policy: Any, info: EnvInfo, team: int) -> NetworkActor | FunctionActor:
    """A user's policy for one team, checked against the env."""
    if not callable(policy):
        raise SetupError(
            "A policy is a trained one, or a function (observation, agent) -> probabilities, not "
            f"{type(policy).__name__}. load_policy(DIR) reads a run's."
        )
    own = info.spec.teams[team]
    part = _fitting_part(policy, own) if isinstance(policy, Policy) else None
    if part is None or part.partial or not _reads_rows(part, own):
        policy = Policy([part]) if part else policy
        kinds = (
            (PlayerActor, PointPlayerActor) if remembers(policy) else (FunctionActor, PointActor)
        )
        actor = kinds[0](policy, info, team)
        return kinds[1](policy, info, team) if actor.gives_actions else actor
    # Its run may have had masks where this env has none, or the reverse.
    width = width_of(part.observation) + part.network.masked * part.num_actions
    network = replace(part.network, masked=own.masked, reads=part.network.reads or width)
    return network_actor(network, own)


def network_of(policy: Policy, team: TeamSpec) -> Network:
    """The network with which a trained policy plays this team."""
    return _fitting_part(policy, team).network


def with_agents_of(policy: Any, spec: EnvSpec) -> Any:
    """A trained policy that knows the env's own agents. A function stays as it is."""
    if not isinstance(policy, Policy):
        return policy
    return Policy([_fitting_part(policy, team) for team in spec.teams])


def resolution_for(policies: Sequence[Any]) -> Resolution:
    """The fewest bins that include those of every trained policy."""
    teams = [team for policy in policies if isinstance(policy, Policy) for team in policy._teams]
    gaps = [team.axes.sizes[0] - 1 for team in teams if team.axes and team.axes.continuous]
    if not all(isinstance(policy, Policy) for policy in policies):
        gaps.append(DEFAULT_BINS - 1)
    return Resolution(math.lcm(*gaps) + 1) if gaps else Resolution()


def actors_for(policy: Any, info: EnvInfo) -> list[Actor]:
    return [actor_for(policy, info, team) for team in range(info.roster.num_teams)]


def policy_profile(info: EnvInfo, networks: Sequence[Network]) -> list[Actor]:
    """Each team's network or, where the run has one, its fixed opponent."""
    opponents = info.opponents or {}
    own = map(network_actor, networks, info.spec.teams)
    return [opponents.get(team, actor) for team, actor in enumerate(own)]


def faces_function(info: EnvInfo) -> bool:
    """Whether some fixed opponent is a function, whose teammates may play differently."""
    return any(isinstance(actor, FunctionActor) for actor in (info.opponents or {}).values())


def _fitting_part(policy: Policy, team: TeamSpec) -> TeamPolicy:
    try:
        part = policy._for_team(team.name, team.agents)
    except GameError as error:
        raise SetupError(str(error)) from None
    actions = team.num_actions, team.first_action
    if (part.axes and part.axes.with_bins(2)) != (team.axes and team.axes.with_bins(2)):
        fault = "it acts in another action space than the env's"
    elif not team.axes and (part.num_actions, part.first_action) != actions:
        fault = (
            f"it has {part.num_actions} actions from {part.first_action}, and the env's action "
            f"space has {actions[0]} from {actions[1]}"
        )
    elif _layout(part.observation) != _layout(team.observation):
        fault = (
            f"it was trained on another observation space, of flat shape "
            f"({width_of(part.observation)},), and the env's is ({width_of(team.observation)},)"
        )
    else:
        return part
    raise SetupError(
        f"The policy does not fit team {team.name!r}: {fault}. Teams may change in size only "
        "where their spaces stay the same."
    )


def _reads_rows(part: TeamPolicy, team: TeamSpec) -> bool:
    """Whether the policy has the frames' size and the bins that the env is read with here."""
    bins = part.axes == team.axes or part.network.head == "gaussian"
    return bins and width_of(part.observation) == width_of(team.observation)


def _layout(spec: dict[str, Any]) -> Any:
    """An observation spec at full size. It has no image shapes, which version 1 policies lack."""
    if "parts" in spec:
        return [(key, _layout(part)) for key, part in spec["parts"]]
    return {key: value for key, value in shrunk(spec, None).items() if key != "image"}


def _digest(arrays: Sequence[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
