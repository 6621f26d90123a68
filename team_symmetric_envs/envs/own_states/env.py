"""The PettingZoo env of a scenario with own states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.own_states.scenario import OwnStateScenario
from team_symmetric_envs.envs.parallel import MAX_CYCLES, RosterEnv
from team_symmetric_envs.envs.rendering import Frame, as_tiles
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.roster import Roster


class OwnStateEnv(RosterEnv):
    """Each agent sees its own state first. `state()` has the time and every team's shares.

    An episode terminates at the horizon. `max_cycles` can truncate it sooner.
    """

    game = None
    _own: list[Ints]  # Each agent's state, by team.
    _paid: Floats

    def __init__(self, scenario: OwnStateScenario, name: str, **options: Any) -> None:
        options.setdefault("max_cycles", scenario.horizon or MAX_CYCLES)
        super().__init__(scenario.roster, name, **options)
        self.scenario = scenario
        self._begin()
        self.state_space = spaces.Box(0, 1, self.state().shape, np.float32)
        boxes = [spaces.Box(0, 1, seen.shape[1:], np.float32) for seen in self._observations(1)]
        self.observation_spaces = {
            agent: box for box, team in zip(boxes, self.teams.values()) for agent in team
        }

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._begin()
        self.agents = list(self.possible_agents)
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        rules, widths = self.scenario, self.scenario.roster.num_actions
        cells = [x * a + played for x, a, played in zip(self._own, widths, self._read(actions))]
        counts = [
            np.bincount(team, minlength=x * a).reshape(1, x, a)
            for team, x, a in zip(cells, rules.num_states, widths)
        ]
        rewards, moves = rules.outcomes(np.array([self._cycle if rules.horizon else 0]), counts)
        self._own = [
            move.targets[0, team, draw(move.probs[0, team], self._rng)]
            for move, team in zip(moves, cells)
        ]
        self._paid = self._noisy(rewards, self._rng)[0]
        paid = [
            mean if move.paid is None else move.paid[0, team] + (mean - exact)
            for move, team, mean, exact in zip(moves, cells, self._paid, rewards[0])
        ]
        return self._finish_step(paid, terminated=self._cycle + 1 == rules.horizon)

    def state(self) -> NDArray[np.float32]:
        spread = [team[None] for team in self._spread()]
        return self.scenario._global_state(np.array([self._cycle]), spread)[0]

    def _begin(self) -> None:
        rules, self._cycle = self.scenario, 0
        self._paid = np.zeros(rules.roster.num_teams)
        teams = zip(rules.roster.team_sizes, rules.initial)
        self._own = [self._rng.choice(len(x), size, p=x) for size, x in teams]

    def _spread(self) -> list[Ints]:
        return [
            np.bincount(own, minlength=x) for own, x in zip(self._own, self.scenario.num_states)
        ]

    def _observations(self, agents: int | None = None) -> list[NDArray[np.float32]]:
        common, teams = self.state(), [own[:agents] for own in self._own]
        return [
            self.scenario.observations(i, own, np.broadcast_to(common, (len(own), len(common))))
            for i, own in enumerate(teams)
        ]

    def _observe(self) -> dict[str, NDArray[np.float32]]:
        return dict(zip(self.possible_agents, (row for t in self._observations() for row in t)))

    def _frame(self, title: str) -> Frame:
        rules = self.scenario
        by_state = Roster(
            rules.roster.team_sizes, rules.num_states, list(self.teams), rules.states()
        )
        return Frame(title, {}, by_state, (self._spread(), self._paid))

    def _picture(self, frame: Frame) -> NDArray[np.uint8]:
        return as_tiles(frame, self.scenario.columns)
