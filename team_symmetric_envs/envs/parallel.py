"""Our PettingZoo envs, which are the only place for per-agent dictionaries."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from team_symmetric_envs.envs.dynamics import Dynamics
from team_symmetric_envs.envs.rendering import Frame, as_image, as_text
from team_symmetric_envs.envs.scenario import Scenario
from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats, Ints
from team_symmetric_envs.games.payoffs import team_mean
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import Game

MAX_AGENTS, MAX_CYCLES = 1_000_000, 32
RENDER_MODES = ("ansi", "rgb_array", "human")


class RosterEnv(ParallelEnv):
    """What our envs share. `teams` maps each team's name to its agents."""

    metadata = {"render_modes": list(RENDER_MODES), "is_parallelizable": True, "render_fps": 2}
    observation_spaces: dict[str, Any]

    def __init__(
        self,
        roster: Roster,
        name: str,
        max_cycles: int = MAX_CYCLES,
        reward_noise: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise GameError(unknown_name("render_mode", render_mode, RENDER_MODES))
        if sum(roster.team_sizes) > MAX_AGENTS:
            raise GameError(f"team_sizes is past the size limit of {MAX_AGENTS:,} agents an env.")
        self.render_mode = render_mode
        self.max_cycles = checks.whole_number("max_cycles", max_cycles, 1)
        self.reward_noise = checks.number("reward_noise", reward_noise, 0)
        self.metadata = {**self.metadata, "name": name}
        self.teams = {
            team: [f"{team}_{index}" for index in range(size)]
            for team, size in zip(roster.team_names, roster.team_sizes)
        }
        self.possible_agents = [agent for team in self.teams.values() for agent in team]
        self.agents: list[str] = []
        self.action_spaces: dict[str, spaces.Space] = {
            agent: spaces.Discrete(actions)
            for team, actions in zip(self.teams.values(), roster.num_actions)
            for agent in team
        }
        self._rng = np.random.default_rng()
        self._sizes, self._num_actions, self._cycle = roster.team_sizes, roster.num_actions, 0

    def is_unchanged(self) -> bool:
        """Whether its teams, `step` and `reset` are its own, so its rules can stand for it."""
        sizes = tuple(map(len, self.teams.values()))
        return sizes == self._sizes and not {"step", "reset"} & vars(self).keys()

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def render(self) -> str | NDArray[np.uint8] | None:
        if self.render_mode is None:
            return None
        frame = self._frame(f"{self.metadata['name']}, step {self._cycle}")
        if self.render_mode == "human":
            print(as_text(frame))
            return None
        return as_text(frame) if self.render_mode == "ansi" else self._picture(frame)

    def _frame(self, title: str) -> Frame:
        raise NotImplementedError

    def _picture(self, frame: Frame) -> NDArray[np.uint8]:
        return as_image(frame)

    def _observe(self) -> dict[str, NDArray[np.float32]]:
        raise NotImplementedError

    def _noisy(self, rewards: Floats, rng: np.random.Generator) -> Floats:
        """One draw for each reward, shared by the teammates who get it."""
        noise = self.reward_noise
        return rewards + rng.normal(0, noise, rewards.shape) if noise else rewards

    def _finish_step(
        self, rewards: Sequence[Floats], terminated: bool
    ) -> tuple[dict, dict, dict, dict, dict]:
        """`rewards` has one number for each team, or one for each of its agents."""
        self._cycle += 1
        truncated = not terminated and self._cycle >= self.max_cycles
        agents, paid = self.possible_agents, list[float]()
        for own, size in zip(rewards, map(len, self.teams.values())):
            paid += own.tolist() if own.ndim else [float(own)] * size
        if terminated or truncated:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        return (
            self._observe(),
            dict(zip(agents, paid)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            {agent: {} for agent in agents},
        )

    def _read(self, actions: Mapping[str, Any]) -> list[list[int]]:
        """Each team's actions, once all are known to be legal."""
        if not self.agents:
            raise GameError("step() needs a live episode: it has ended or not begun. Call reset().")
        if not isinstance(actions, Mapping):
            raise GameError(f"step() takes a dict from agent to action, not {type(actions)}.")
        played: list[list[int]] = []
        for team, limit in zip(self.teams.values(), self._num_actions):
            played.append([])
            for agent in team:
                try:
                    action = operator.index(actions[agent])
                except KeyError:
                    raise GameError(f"The action of {agent} is missing. All must act.") from None
                except TypeError:
                    action = -1
                if not 0 <= action < limit:
                    raise GameError(
                        f"Illegal action {actions[agent]!r} for {agent}. "
                        f"Use an integer from 0 to {limit - 1}."
                    )
                played[-1].append(action)
        if len(actions) > len(self.possible_agents):
            stranger = next(agent for agent in actions if agent not in self.action_spaces)
            raise GameError(f"There is an action for {stranger!r}, which is not in env.agents.")
        return played


class TeamEnv(RosterEnv):
    """A ParallelEnv over any `Dynamics`. Every agent sees the state.

    `game` is the exact model, or None if too large. `scenario` is the Scenario behind the env, or
    None if it is a table.
    """

    def __init__(self, dynamics: Dynamics, name: str = "team_game", **options: Any) -> None:
        super().__init__(dynamics.roster, name, **options)
        self.dynamics = dynamics
        self.state_space = spaces.Box(0, 1, dynamics.observations.shape[1:], np.float32)
        self.observation_spaces = dict.fromkeys(self.possible_agents, self.state_space)
        self._state = np.zeros(1, dtype=np.int64)
        self._last: tuple[list[Ints], Floats] | None = None

    @cached_property
    def game(self) -> Game | None:
        return self.dynamics.exact_game()

    @property
    def scenario(self) -> Scenario | None:
        return self.dynamics if isinstance(self.dynamics, Scenario) else None

    @property
    def state_observations(self) -> NDArray[np.float32]:
        """Row s is what agents see in state s of `game`. Shape (S, d)."""
        return self.dynamics.observations.copy()

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        """Start an episode. `options={"state": s}` chooses its first state."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        if options and "state" in options:
            last = len(self.dynamics.initial) - 1
            self._state = np.array([checks.whole_number("state", options["state"], 0, last)])
        else:
            self._state = self.dynamics.reset(1, self._rng)
        self.agents, self._cycle, self._last = list(self.possible_agents), 0, None
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        played = self._read(actions)
        counts = [np.bincount(x, minlength=limit) for x, limit in zip(played, self._num_actions)]
        rewards, self._state, ended = self.step_batch(
            self._state, [c[None] for c in counts], self._rng
        )
        paid = means = rewards[0]
        if paid.ndim > 1:
            paid, means = [*map(np.take, paid, played)], np.array([*map(team_mean, paid, counts)])
        self._last = counts, means
        return self._finish_step(paid, bool(ended[0]))

    def step_batch(
        self, states: Ints, counts: Sequence[Ints], rng: np.random.Generator
    ) -> tuple[Floats, Ints, NDArray[np.bool_]]:
        """`Dynamics.step` with this env's reward noise."""
        rewards, following, ended = self.dynamics.step(states, counts, rng)
        return self._noisy(rewards, rng), following, ended

    def state(self) -> NDArray[np.float32]:
        return self.dynamics.observations[self._state[0]].copy()

    def _frame(self, title: str) -> Frame:
        gauges = self.dynamics.gauges(int(self._state[0]))
        return Frame(title, gauges, self.dynamics.roster, self._last)

    def _observe(self) -> dict[str, NDArray[np.float32]]:
        rows = self.dynamics.observations.take(self._state, 0).repeat(len(self.possible_agents), 0)
        return dict(zip(self.possible_agents, rows))


class TeamAECEnv(parallel_to_aec_wrapper):
    """The same env with agents acting in turn. The game moves once all have acted."""

    def __getattr__(self, name: str) -> Any:
        if name in ("teams", "game", "scenario", "state_observations", "max_cycles"):
            return getattr(self.env, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def step(self, action: Any) -> None:
        if not self.agents:
            raise GameError("step() needs a live episode: it has ended. Call reset().")
        super().step(action)
