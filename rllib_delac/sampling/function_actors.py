"""Actors that ask a user's function."""

from __future__ import annotations

from typing import Any

import numpy as np

from rllib_delac.data.keys import observation_keys
from rllib_delac.errors import SetupError
from rllib_delac.sampling.actors import ContinuousActor, PolicyFunction, digest
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import Memory
from rllib_delac.sampling.source import ship_with_pickles
from team_symmetric_envs.envs.actions import WAITING
from team_symmetric_envs.envs.outside.frames import is_shrunk
from team_symmetric_envs.envs.outside.observations import MASK, unflatten, width_of
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network
from team_symmetric_envs.policies.trained import ask, started, within_mask

MAX_ANSWERS = 2_000_000  # For a team whose agents each have their own.
# Teammates are compared on this many answers, or on this many agents if that is more.
_ANSWERS_COMPARED, _AGENTS_COMPARED = 20_000, 16
_ANSWERS_KEPT, _REPEATS = 200_000, 8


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
            self.identity = "policy " + digest([self.by_agent(states).round(6)])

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
        return np.array([self._answers[key] for key in keys.tolist()]).take(where, axis=0)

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
