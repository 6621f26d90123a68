"""One env at several team sizes at once, so that one policy learns from them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.envs.vector.base import TeamVectorEnv
from team_symmetric_envs.games.counts import Ints


class MixedSizes:
    """It steps as a TeamVectorEnv does. Game g is played by part g % K.

    Where each agent is a row, a smaller team's last rows hold agents who are absent.
    """

    def __init__(self, parts: Sequence[TeamVectorEnv], spec: EnvSpec) -> None:
        self._parts, self._spec = parts, spec
        self.observation_table = parts[0].observation_table
        self.staggered_over = parts[0].staggered_over

    def reset(self, games: Ints, rng: np.random.Generator) -> TimeStep:
        return self._joined(games, lambda part, own, _: part.reset(own, rng))

    def observe(self, games: Ints) -> TimeStep:
        return self._joined(games, lambda part, own, _: part.observe(own))

    def step(self, games: Ints, counts: Sequence[np.ndarray], rng: np.random.Generator) -> TimeStep:
        def step(part: TeamVectorEnv, own: Ints, at: Ints) -> TimeStep:
            rows = [None if self._spec.by_counts else team.rows for team in part.spec.teams]
            return part.step(own, [team[at, :count] for team, count in zip(counts, rows)], rng)

        return self._joined(games, step)

    def get_state(self) -> dict[str, np.ndarray]:
        parts = enumerate(part.get_state() for part in self._parts)
        return {f"{name}/{k}": x for k, state in parts for name, x in state.items()}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        for k, part in enumerate(self._parts):
            part.set_state({name: state[f"{name}/{k}"] for name in part.get_state()})

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _shares(self, games: Ints) -> Iterator[tuple[TeamVectorEnv, Ints, Ints]]:
        """Each part that has some of these games, its own numbers for them, and their places."""
        own, whose = np.divmod(games, len(self._parts))
        for k, part in enumerate(self._parts):
            if len(at := np.flatnonzero(whose == k)):
                yield part, own[at], at

    def _joined(self, games: Ints, call: Callable[..., TimeStep]) -> TimeStep:
        shares = list(self._shares(games))
        steps = [self._padded(call(*share)) for share in shares]
        order = np.argsort(np.concatenate([at for *_, at in shares]))
        columns = ([getattr(step, own.name) for step in steps] for own in fields(TimeStep))
        return TimeStep(*(_in_order(column, order) for column in columns))

    def _padded(self, step: TimeStep) -> TimeStep:
        if self._spec.by_counts:
            return step
        state = step.state[:, : (width := len(self._spec.start.state))]
        step.state = np.pad(state, [(0, 0), (0, width - state.shape[1])])
        for index, team in enumerate(self._spec.teams):
            games, rows, _ = (obs := step.obs[index]).shape
            blank = np.zeros((games, team.size - rows // team.rows_each, team.width), obs.dtype)
            blank[..., team.width - team.masked * team.num_actions :] = 1
            if blank.size:
                step.obs[index] = np.hstack([obs, team.as_rows(blank)])
            for column in filter(None, (step.agents, step.rewards, step.ended)):
                column[index] = np.pad(column[index], [(0, 0), (0, team.rows - rows)])
        return step


def _in_order(parts: Sequence[Any], order: Ints) -> Any:
    """One field of the parts' TimeSteps: arrays, lists of them by team, or frames by game."""
    if isinstance(first := parts[0], np.ndarray):
        return np.concatenate(parts)[order]
    if first and isinstance(first[0], Mapping):
        games = [game for part in parts for game in part]
        return [games[k] for k in order]
    return first and [_in_order(team, order) for team in zip(*parts)]
