"""What is known of an env before any training: its teams, its state, and how it behaves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from team_symmetric_envs.envs.actions import DEFAULT_BINS, WAITING, Axes
from team_symmetric_envs.envs.outside.frames import DEFAULT_PIXELS, frames_of
from team_symmetric_envs.envs.outside.observations import (
    Span,
    dtype_of,
    spans_of,
    spec_of,
    width_of,
)
from team_symmetric_envs.envs.timestep import TimeStep, one_hot
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.roster import Roster

# How an env becomes networks' inputs. A run keeps the layout that it began with.
# 1: masks only if reset() shows one, no normalising, every env a small game, no factored critic.
# 2: no env has `large_teams`.
# 3: what is found of any team counts for all, frozen ones too.
# 4: frames are floats at full size, no agent waits, and a state stands for the observations.
# 5: MAPPO's critic reads the state alone, no rewards are rare, and turns get DelAC's usual step.
LAYOUT = 6
MAX_LISTED_AGENTS = 64
MANY_ACTIONS = 64  # Past this, nothing keeps a matrix for each action, and no network reads a mask.
LARGE_STEP_BYTES = 2**16
MAX_MERGED_CELLS, MAX_MERGED_STATES = 20_000, 512


class Resolution(NamedTuple):
    """How finely an env is read."""

    action_bins: int = DEFAULT_BINS  # For each axis of a Box.
    frame_pixels: int = DEFAULT_PIXELS


USUAL_RESOLUTION = Resolution()


@dataclass(frozen=True)
class TeamSpec:
    """One team. Make it with `TeamSpec.of`."""

    name: str
    agents: list[Any]
    num_actions: int
    first_action: int
    observation: dict[str, Any]  # The observation spec.
    masked: bool
    observation_space: spaces.Space
    common_reward: bool = True  # Whether teammates are paid alike.
    action_names: tuple[str, ...] | None = None
    own_states: int = 0
    axes: Axes | None = None  # Unless its actions are Discrete. An agent then has a row for each.
    places: tuple[int, ...] = ()  # Its agents' places among all the env's.
    coordinates: tuple[int, ...] = ()  # On a grid with rare rewards, its observation's columns.

    @classmethod
    def of(
        cls,
        name: str,
        agents: Sequence[Any],
        observation_space: spaces.Space,
        action_space: spaces.Space,
        masked: bool = False,
    ) -> TeamSpec:
        """The spaces are one agent's. If `masked`, its flat observation ends with its mask."""
        seen = spec_of(observation_space)
        if isinstance(action_space, spaces.Discrete):
            actions = int(action_space.n), int(action_space.start)
            return cls(name, list(agents), *actions, seen, masked, observation_space)
        if not isinstance(action_space, spaces.Box | spaces.MultiDiscrete | spaces.MultiBinary):
            raise GameError(
                f"Team {name!r} has actions from {action_space}. Use a Discrete, Box, "
                "MultiDiscrete or MultiBinary space."
            )
        axes = Axes.of(action_space)
        return cls(name, list(agents), sum(axes.sizes), 0, seen, True, observation_space, axes=axes)

    @property
    def size(self) -> int:
        return len(self.agents)

    @property
    def rows_each(self) -> int:
        return self.axes.count if self.axes else 1

    @property
    def rows(self) -> int:
        """Where agents are stepped one by one."""
        return self.size * self.rows_each

    @property
    def row_names(self) -> list[Any]:
        """Its agents, or with several axes one name for each axis of each."""
        axes = range(self.rows_each)
        return [f"{agent}/{k}" for agent in self.agents for k in axes] if axes[1:] else self.agents

    @property
    def continuous(self) -> bool:
        return self.axes is not None and self.axes.continuous

    def with_bins(self, bins: int) -> TeamSpec:
        if not self.axes:
            return self
        return replace(self, axes=(axes := self.axes.with_bins(bins)), num_actions=sum(axes.sizes))

    def as_rows(self, observations: np.ndarray) -> np.ndarray:
        """Agents' flat observations (..., n, d), with or without their masks, as (..., R, d)."""
        if not self.axes:
            return observations
        if missing := self.width - observations.shape[-1]:
            allowed = np.ones((*observations.shape[:-1], missing), observations.dtype)
            observations = np.concatenate([observations, allowed], axis=-1)
        return self.axes.rows(observations).reshape(*observations.shape[:-2], -1, self.width)

    def indices(self, counts: np.ndarray) -> np.ndarray:
        """What each row of one agent played. Shape (..., R, A) -> (..., R)."""
        if self.continuous and counts.dtype.kind == "f":
            return counts @ np.arange(self.num_actions)
        return counts.argmax(axis=-1)

    def counts(self, indices: np.ndarray) -> np.ndarray:
        """The inverse of `indices`."""
        if not (self.axes and indices.dtype.kind == "f"):
            return one_hot(indices, self.num_actions)
        by_agent = indices.reshape(*indices.shape[:-1], -1, self.rows_each)
        return self.axes.counts(by_agent).reshape(*indices.shape, -1)

    def nearest(self, indices: np.ndarray) -> np.ndarray:
        """The nearest choices to one agent's indices (K,)."""
        if not self.axes:
            return indices
        first = self.axes.starts
        return indices.round().clip(first, first + self.axes.sizes - 1).astype(int)

    def actions(self, indices: np.ndarray) -> np.ndarray:
        """Each agent's action in the env's own space. Shape (..., R) -> (..., n, *shape)."""
        if not self.axes:
            return indices + self.first_action if self.first_action else indices
        return self.axes.values(indices.reshape(*indices.shape[:-1], -1, self.rows_each))

    @cached_property
    def width(self) -> int:
        """Of a flat observation, its mask included."""
        return width_of(self.observation) + self.masked * self.num_actions

    @property
    def spaces(self) -> tuple[spaces.Box, spaces.Discrete]:
        """As a network meets them."""
        flat = spaces.Box(-np.inf, np.inf, (self.width,), np.float32)
        return flat, spaces.Discrete(self.num_actions)

    def waiting(self, obs: np.ndarray) -> np.ndarray:
        """Which rows wait for their turn. Shape (..., d) -> (...)."""
        masks = self.masks(obs)
        return np.zeros(obs.shape[:-1], bool) if masks is None else (masks == WAITING).any(axis=-1)

    def reading(self, obs: np.ndarray, agents: np.ndarray) -> np.ndarray:
        """Which rows' memories take in their observations: those that are to move. Shape (B, R)."""
        return (agents > 0) & ~self.waiting(obs)

    def masks(self, obs: np.ndarray) -> np.ndarray | None:
        """The mask that ends each observation, or None if the team has no masks."""
        return obs[..., -self.num_actions :] if self.masked else None

    def allowed(self, obs: np.ndarray) -> np.ndarray:
        """Shape (..., d) -> (..., A), as booleans."""
        masks = self.masks(obs)
        return np.ones((*obs.shape[:-1], self.num_actions), bool) if masks is None else masks > 0


@dataclass(frozen=True)
class Traits:
    """What random play shows of an env, or what its rules are known to say."""

    shared_observations: bool = True  # Teammates see the same thing.
    asymmetry: str | None = None  # A counterexample to team symmetry.
    own_views: str | None = None  # Why one strategy a team in each state would not do.
    unequal_rewards: str | None = None  # An example of teammates paid differently.
    open_ended: bool = False  # It has no discount of its own, and neither repeats nor soon ends.
    long_episodes: bool = False  # None ended in random play.
    terminates_after: int = 0  # The longest episode that terminated.
    fixed_length: bool = False  # Every episode terminated after that many steps.
    dense_rewards: bool = True  # Rewards changed from most steps to the next.
    rare_rewards: bool = False  # Fewer steps paid anything unusual than there were episodes.
    cut_after: int = 0  # The longest episode that a time limit cut off.
    takes_turns: bool = False  # Some agents wait while others move.
    one_copy: str | None = None  # Why a process can run only one copy of it at a time.
    follows_seed: bool = True
    come_and_go: bool = False  # Agents leave or join while an episode lasts.


@dataclass(frozen=True, eq=False)
class EnvSpec:
    kind: Any  # The TeamVectorEnv class that steps it.
    teams: tuple[TeamSpec, ...]
    state: dict[str, Any] | None  # The observation spec of its state, if critics are to see that.
    discount: float | None  # Its own.
    start: TimeStep  # One game after a reset, with a row for each agent.
    traits: Traits = Traits()
    layout: int = LAYOUT
    by_counts: bool = False  # Whether training steps it by counts, and not agent by agent.
    tabulated: bool = False  # Whether it is ours, and small enough to have an exact table.
    one_step: bool = False  # Whether it is ours, and every episode is a single step.
    levels: tuple[int, ...] = ()  # Of each state variable, if it is a Scenario's own env.
    horizon: int | None = None  # With own states, if its episodes reach it.
    whole: EnvSpec | None = None  # The env with all its teams, if some are left out here.
    resolution: Resolution = USUAL_RESOLUTION
    worlds: int = 0  # Of an env that is a batch of games itself, and steps them all at once.
    state_omits: bool = False  # Whether observations hold things that its state does not.
    own_rewards: bool = False  # Whether the user asked that each agent seek its own reward.
    sizes_vary: bool = False  # Whether training plays it at several team sizes.

    def seeking_own(self) -> EnvSpec:
        """The probe can miss a rare state in which rewards differ. Our own rules hide none."""
        if self.built_in:
            return replace(self, own_rewards=bool(self.traits.unequal_rewards))
        teams = tuple(replace(team, common_reward=False) for team in self.teams)
        return replace(self, teams=teams, own_rewards=True)

    def paying_own(self) -> EnvSpec:
        """For one of ours that has own payoffs."""
        traits = replace(self.traits, unequal_rewards="this game pays each agent by its own action")
        teams = tuple(replace(team, common_reward=False) for team in self.teams)
        return replace(self, teams=teams, traits=traits)

    def of_teams(self, teams: Sequence[int], traits: Traits) -> EnvSpec:
        """The env as these teams meet it. The others are part of it, and of its state."""
        kept = tuple(self.teams[team] for team in teams)
        return replace(self, teams=kept, traits=traits, whole=self)

    @cached_property
    def roster(self) -> Roster:
        """Each axis of an agent's action counts as a player."""
        teams = self.teams
        names = [team.action_names for team in teams if team.action_names]
        sizes, actions = [team.rows for team in teams], [team.num_actions for team in teams]
        return Roster(sizes, actions, [team.name for team in teams], names or None)

    @property
    def team_sizes(self) -> tuple[int, ...]:
        return tuple(team.size for team in self.teams)

    @property
    def shape(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.roster.team_sizes, self.roster.num_actions

    @cached_property
    def own_states(self) -> tuple[int, ...]:
        """How many each team has. Empty unless this is an OwnStateScenario's own env."""
        return tuple(team.own_states for team in self.teams if team.own_states)

    @property
    def sees_shares(self) -> bool:
        """Whether agents with own states also see how every team is spread."""
        team = self.teams[0]
        return bool(team.own_states) and team.width == team.own_states + self.state_width

    @property
    def one_row(self) -> bool:
        """Whether each team is one row, since every agent sees the state."""
        return self.by_counts and not self.own_states

    @property
    def has_flows(self) -> bool:
        """Whether each team has a row for each own state, and agents flow between the rows."""
        return self.by_counts and bool(self.own_states)

    @property
    def built_in(self) -> bool:
        """Whether it is one of our own envs, unchanged, so that its rules can stand for it."""
        return self.by_counts or bool(self.own_states)

    @property
    def small_game(self) -> bool:
        """Whether counts say all: teammates are alike, always there, and see the whole state."""
        return self.layout == 1 or not (self.traits.asymmetry or self.traits.own_views)

    @property
    def unlike_a_game(self) -> str:
        """Why it is no `small_game`."""
        if self.own_states:
            return "agents have their own states"
        return self.traits.own_views or "more than the action counts matters"

    @property
    def large_scenario(self) -> bool:
        """Whether its states and cells are too many for a run to see each of them often."""
        if not self.levels or self.layout == 1:
            return False
        states, cells = math.prod(self.levels), (self.whole or self).roster.num_cells
        return states > MAX_MERGED_STATES or states * cells > MAX_MERGED_CELLS

    @property
    def large_teams(self) -> bool:
        """Whether it is ours, with teams too large or varied for networks to list their agents."""
        largest = max((self.whole or self).roster.team_sizes)
        listed = largest <= MAX_LISTED_AGENTS and not self.sizes_vary
        return self.built_in and self.layout > 2 and not listed

    @property
    def frames(self) -> list[list[int]]:
        """The height, width and shrinking factor of each that an agent or a critic sees."""
        env = self.whole or self
        specs = [*(team.observation for team in env.teams), env.state or {}]
        return [frame for spec in specs for frame in frames_of(spec)]

    @property
    def has_images(self) -> bool:
        return any(span.image for team in self.teams for span in spans_of(team.observation))

    @property
    def large_frames(self) -> bool:
        return bool(self.frames) and self.step_bytes > LARGE_STEP_BYTES

    @cached_property
    def step_bytes(self) -> int:
        """About what one step takes in memory."""
        total = 2 * self.critic_state(self.start).nbytes
        for team in (self.whole or self).teams:
            rows = (team.own_states or 1) if self.by_counts else team.rows
            flows = 4 * team.num_actions * (team.num_actions + rows) * self.has_flows
            width = 2 * team.width * np.dtype(dtype_of(team.observation)).itemsize
            total += rows * (width + team.num_actions + 16 + flows)
        return total

    def read_width(self, team: TeamSpec) -> int:
        """How much of an observation networks read. A long mask only limits their outputs."""
        long = self.layout > 4 and team.num_actions > MANY_ACTIONS and not team.axes
        return width_of(team.observation) if long else team.width

    def critic_state(self, step: TimeStep) -> np.ndarray:
        """The env's state and the teams' masks. Observations stand in for what it omits."""
        env = self.whole or self
        if env.state and not env.state_omits:
            teams = zip(env.teams, step.obs)
            masks = [
                obs[..., 0, -team.num_actions :]
                for team, obs in teams
                if team.masked and env.read_width(team) == team.width
            ]
            return np.concatenate([step.state, *masks], axis=-1) if masks else step.state
        rows = 1 if env.traits.shared_observations else None
        flat = [
            obs[..., : rows : team.rows_each, : env.read_width(team)].reshape(*obs.shape[:-2], -1)
            for team, obs in zip(env.teams, step.obs)
        ]
        return np.concatenate([step.state, *flat] if env.state else flat, axis=-1)

    @cached_property
    def state_width(self) -> int:
        """Of `critic_state`."""
        return len(self.critic_state(self.start))

    @property
    def state_space(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (self.state_width,), np.float32)

    @property
    def hidden_width(self) -> int:
        """How much of `critic_state` a critic needs beside the observations."""
        if self.state and self.state_omits:
            return width_of(self.state)
        return self.state_width if self.state and not self.one_row else 0

    @property
    def state_spans(self) -> list[Span]:
        """Where `critic_state` holds measurements."""
        env = self.whole or self
        spans, start = (spans_of(env.state), width_of(env.state)) if env.state else ([], 0)
        if env.state and not env.state_omits:
            return spans
        for team in env.teams:
            for _ in range(1 if env.traits.shared_observations else team.size):
                spans += spans_of(team.observation, start)
                start += env.read_width(team)
        return spans
