"""The arena for each kind of env."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rllib_delac.play.arena import MAX_SEATS, Arena, Moment
from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.outside_steps import by_team
from rllib_delac.sampling.players import Player
from rllib_delac.sampling.rollouts import MAX_OUTSIDE_ENVS, episode_seed
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.games.counts import Floats, Ints

_ARRAY_GAMES, _ARRAY_BYTES = 4096, 2**26


class EnvArena(Arena):
    def __init__(self, info: EnvInfo, longest: int) -> None:
        super().__init__(info, longest)
        self._views = [info.make_view()]
        self.games, self.rows = MAX_OUTSIDE_ENVS, list(info.roster.team_sizes)
        env = self._views[0].env
        rules = getattr(env, "scenario", None) or getattr(env, "game", None)
        self.discount = getattr(rules, "discount", 1.0)

    def _reset(self, games: int, rng: np.random.Generator) -> Moment:
        self._views += [self.info.make_view() for _ in range(games - len(self._views))]
        return _moment([view.reset(episode_seed(rng)) for view in self._views[:games]])

    def _step(
        self, live: Ints, counts: Sequence[np.ndarray]
    ) -> tuple[Floats, np.ndarray, Moment | None]:
        actions = zip(*(team.argmax(axis=2) for team in counts))
        steps = [self._views[game].step(own) for game, own in zip(live, actions)]
        going = np.array([not (step.terminated or step.truncated) for step in steps])
        sights = [step.sight for step, goes in zip(steps, going) if goes]
        rewards = np.array([step.team_rewards for step in steps])
        return rewards, going, _moment(sights) if sights else None

    def close(self) -> None:
        for view in self._views:
            view.env.close()


class _BatchedArena(Arena):
    """One env of ours, whose rules step many games at once."""

    def __init__(self, info: EnvInfo, longest: int) -> None:
        super().__init__(info, longest)
        self._env = info.make_env()
        self.games = max(1, min(_ARRAY_GAMES, _ARRAY_BYTES // (MAX_SEATS * info.step_bytes)))

    def close(self) -> None:
        self._env.close()


class ArrayArena(_BatchedArena):
    """Our own envs, at a cost that does not grow with the teams."""

    def __init__(self, info: EnvInfo, longest: int) -> None:
        super().__init__(info, longest)
        self.discount = self._env.dynamics.discount
        self.rows = [size if size <= MAX_SEATS else 2 for size in info.roster.team_sizes]
        self._crowds = [
            np.append(np.ones(rows - 1, dtype=np.int64), size - rows + 1)
            for rows, size in zip(self.rows, info.roster.team_sizes)
        ]

    def serves(self, players: Sequence[Player]) -> bool:
        """Whether the agents who share a row also share a strategy."""
        seen, sizes = self._env.dynamics.observations, self.info.roster.team_sizes
        return all(n <= MAX_SEATS or p.by_agent(seen).shape[1] == 1 for n, p in zip(sizes, players))

    def _reset(self, games: int, rng: np.random.Generator) -> Moment:
        self._rng, self._cycle = rng, 0
        self._states = self._env.dynamics.reset(games, rng)
        self._counts = [np.zeros((games, a), np.int64) for a in self.info.roster.num_actions]
        return self._moment(self._states)

    def _step(
        self, live: Ints, counts: Sequence[np.ndarray]
    ) -> tuple[Floats, np.ndarray, Moment | None]:
        # Finished games are stepped too, so that the others' luck stays the same.
        for everywhere, team in zip(self._counts, counts):
            everywhere[live] = team.sum(axis=1)
        rewards, self._states, ended = self._env.step_batch(self._states, self._counts, self._rng)
        self._cycle += 1
        going = ~ended[live] & (self._cycle < self._env.max_cycles)
        return (
            rewards[live],
            going,
            self._moment(self._states[live[going]]) if going.any() else None,
        )

    def _moment(self, states: Ints) -> Moment:
        seen = self._env.dynamics.observations[states][:, None]
        crowds = [np.tile(crowd, (len(states), 1)) for crowd in self._crowds]
        return Moment(seen[:, 0, :0], [seen.repeat(rows, axis=1) for rows in self.rows], crowds)


class OwnStateArena(_BatchedArena):
    """Our envs with own states, many games at once. Each agent is a row."""

    def __init__(self, info: EnvInfo, longest: int) -> None:
        super().__init__(info, longest)
        self._rules, self.rows = self._env.scenario, list(info.roster.team_sizes)
        self.discount, self.sees_shares = self._rules.discount, self._rules.sees_teams

    def _reset(self, games: int, rng: np.random.Generator) -> Moment:
        self._rng, self._cycle = rng, 0
        teams = zip(self.rows, self._rules.initial)
        self._own = [rng.choice(len(x), (games, size), p=x) for size, x in teams]
        return self._moment()

    def _step(
        self, live: Ints, counts: Sequence[np.ndarray]
    ) -> tuple[Floats, np.ndarray, Moment | None]:
        rules, games = self._rules, np.arange(len(live))[:, None]
        shapes = list(zip(rules.num_states, rules.roster.num_actions))
        cells = [x * c.shape[2] + c.argmax(axis=2) for x, c in zip(self._own, counts)]
        totals = [_tally(c, x * a).reshape(-1, x, a) for c, (x, a) in zip(cells, shapes)]
        time = np.full(len(live), self._cycle if rules.horizon else 0)
        rewards, moves = rules.outcomes(time, totals)
        self._own = [
            move.targets[games, team, draw(move.chances[games, team], self._rng)]
            for move, team in zip(moves, cells)
        ]
        self._cycle += 1
        going = self._cycle != rules.horizon and self._cycle < self._env.max_cycles
        paid = self._env._noisy(rewards, self._rng)
        return paid, np.full(len(live), going), self._moment() if going else None

    def _moment(self) -> Moment:
        rules, obs = self._rules, []
        spreads = list(map(_tally, self._own, rules.num_states))
        common = rules.common_sight(np.full(len(spreads[0]), self._cycle), spreads)
        for team, own in enumerate(self._own):
            seen = rules.observations(team, own.ravel(), common.repeat(own.shape[1], axis=0))
            obs.append(seen.reshape(*own.shape, -1))
        return Moment(common, obs, [np.ones(own.shape, np.int8) for own in self._own])


def _tally(values: Ints, kinds: int) -> Ints:
    """How many of each row's `values` (B, n) are of each kind. Shape (B, kinds)."""
    slots = values + kinds * np.arange(len(values))[:, None]
    return np.bincount(slots.ravel(), minlength=kinds * len(values)).reshape(-1, kinds)


def make_arena(info: EnvInfo, longest: int, *line_ups: Sequence[Player]) -> Arena:
    if info.batched:
        if all(map((arena := ArrayArena(info, longest)).serves, line_ups)):
            return arena
        arena.close()
    return (OwnStateArena if info.own_states else EnvArena)(info, longest)


def _moment(sights: Sequence) -> Moment:
    crowds = [team.astype(np.int8) for team in by_team(sight.present for sight in sights)]
    obs = by_team(sight.observations for sight in sights)
    return Moment(np.array([sight.state for sight in sights]), obs, crowds)
