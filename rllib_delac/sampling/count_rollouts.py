"""Stepping scenarios with own states by counts, so that no work is done per agent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rllib_delac.sampling.env_info import EnvInfo
from rllib_delac.sampling.exploration import Exploration
from rllib_delac.sampling.players import line_up
from rllib_delac.sampling.rollouts import Rollouts
from rllib_delac.sampling.transitions import Transitions
from team_symmetric_envs.policies.networks import Network

_STATE = ("spreads", "cycles", "cuts", "returns", "ages")


class CountRollouts(Rollouts):
    """A team has a row for each own state, and `flows` says where each row's agents went."""

    def __init__(self, info: EnvInfo, games: int) -> None:
        super().__init__(info, games)
        self._env = info.make_env()
        self._rules, self._edges = self._env.scenario, np.cumsum(info.own_states)[:-1]
        self.spreads = np.zeros((0, 0), dtype=np.int64)  # The agents in each state, of all teams.
        self.cycles = np.zeros(games, dtype=np.int64)
        # First episodes are cut at different times, so that every batch has some of each time.
        self.cuts = np.arange(games) % min(self._env.max_cycles, self._rules.horizon or games)

    def _finish_all_episodes(self) -> None:
        self.cuts[:] = 0

    def _prepare(self, networks: Sequence[Network], rng: np.random.Generator) -> None:
        self._players = line_up(self.info, networks)
        if len(self.spreads) == 0:
            self.spreads = np.hstack(self._rules.reset(self.games, rng))

    def _step(
        self, games: np.ndarray, exploration: Exploration, rng: np.random.Generator
    ) -> Transitions:
        rules, cycles = self._rules, self.cycles[games]
        spreads = np.split(self.spreads[games], self._edges, axis=1)
        (state, obs), counts = self._sight(cycles, spreads), []
        for team, (player, seen, crowd) in enumerate(zip(self._players, obs, spreads)):
            own, policy = exploration.of_team(team in self.info.frozen), player(seen, crowd > 0)
            chances = own.behaviour(policy, None, rng, seen)
            if own.by_team:  # Strays add up over an episode, so some games must stray little.
                depth = ((games[:, None, None] + 1) / self.games) ** 2
                chances = policy + depth * (chances - policy)
            counts.append(rng.multinomial(crowd, chances))
        rewards, moves = rules.outcomes(cycles * bool(rules.horizon), counts)
        rewards = self._env._noisy(rewards, rng)
        flows = [move.flows(played, rng) for move, played in zip(moves, counts)]
        spreads, cycles = [team.sum(axis=(1, 2)) for team in flows], cycles + 1
        new_state, new_obs = self._sight(cycles, spreads)
        terminated = cycles == (rules.horizon or 0)
        done = terminated | (cycles >= self._env.max_cycles)
        last = done | (cycles == self.cuts[games])
        self.spreads[games], self.cycles[games] = np.hstack(spreads), cycles * ~last
        self.spreads[games[last]] = np.hstack(rules.reset(int(last.sum()), rng))
        self.cuts[games[last]] = 0
        return Transitions(
            state=state,
            new_state=new_state,
            terminated=terminated,
            done=done,
            last=last,
            team_rewards=rewards,
            returns=rewards,
            obs=obs,
            new_obs=new_obs,
            counts=counts,
            new_crowd=[crowd * ~terminated[:, None] for crowd in spreads],
            ended=[terminated[:, None].repeat(x, axis=1) for x in rules.num_states],
            rewards=[rewards[:, [team] * x] for team, x in enumerate(rules.num_states)],
            flows=flows,
        )

    def _sight(
        self, cycles: np.ndarray, spreads: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The env's state (B, d), and what an agent in each own state sees (B, X_i, d_i)."""
        common, obs = self._rules.common_sight(cycles, spreads), []
        for team, states in enumerate(self._rules.num_states):
            own = np.tile(np.arange(states), len(common))
            seen = self._rules.observations(team, own, common.repeat(states, axis=0))
            obs.append(seen.reshape(len(common), states, -1))
        return common, obs

    def get_state(self) -> dict[str, Any]:
        return {name: getattr(self, name).copy() for name in _STATE}

    def close(self) -> None:
        self._env.close()
