"""What is known of an env before any training: its teams, its state, and how it behaves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from team_symmetric_envs.envs.outside.observations import Span, spans_of, spec_of, width_of
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.roster import Roster

# How an env becomes networks' inputs. A run keeps the layout that it began with.
# 1: masks only if reset() shows one, no normalising, every env a small game, no factored critic.
# 2: no env has `large_teams`.
# 3: what is found of any team counts for all, frozen ones too.
LAYOUT = 4
MAX_LISTED_AGENTS = 64
MAX_MERGED_CELLS, MAX_MERGED_STATES = 20_000, 512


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
        if not isinstance(action_space, spaces.Discrete):
            kind = "continuous actions" if isinstance(action_space, spaces.Box) else "actions"
            raise GameError(
                f"Team {name!r} has {kind} from {action_space}. Counting who plays what needs a "
                "Discrete action space, so discretise the actions."
            )
        actions = int(action_space.n), int(action_space.start)
        return cls(
            name, list(agents), *actions, spec_of(observation_space), masked, observation_space
        )

    @property
    def size(self) -> int:
        return len(self.agents)

    @cached_property
    def width(self) -> int:
        """Of a flat observation, its mask included."""
        return width_of(self.observation) + self.masked * self.num_actions

    @property
    def spaces(self) -> tuple[spaces.Box, spaces.Discrete]:
        """As a network meets them."""
        flat = spaces.Box(-np.inf, np.inf, (self.width,), np.float32)
        return flat, spaces.Discrete(self.num_actions)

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

    def of_teams(self, teams: Sequence[int], traits: Traits) -> EnvSpec:
        """The env as these teams meet it. The others are part of it, and of its state."""
        kept = tuple(self.teams[team] for team in teams)
        return replace(self, teams=kept, traits=traits, whole=self)

    @cached_property
    def roster(self) -> Roster:
        teams = self.teams
        names = [team.action_names for team in teams if team.action_names]
        sizes, actions = [team.size for team in teams], [team.num_actions for team in teams]
        return Roster(sizes, actions, [team.name for team in teams], names or None)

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
        """Whether it is ours, with a team too large for networks to give each agent an input."""
        largest = max((self.whole or self).roster.team_sizes)
        return self.built_in and self.layout > 2 and largest > MAX_LISTED_AGENTS

    @property
    def has_images(self) -> bool:
        return any(span.image for team in self.teams for span in spans_of(team.observation))

    @cached_property
    def step_bytes(self) -> int:
        """About what one step takes in memory."""
        total = 8 * self.state_width
        for team in (self.whole or self).teams:
            rows = (team.own_states or 1) if self.by_counts else team.size
            flows = 4 * team.num_actions * (team.num_actions + rows) * self.has_flows
            total += rows * (8 * team.width + team.num_actions + 16 + flows)
        return total

    def critic_state(self, step: TimeStep) -> np.ndarray:
        """The env's state and the teams' masks. With no state, the observations side by side."""
        env = self.whole or self
        if env.state:
            teams = zip(env.teams, step.obs)
            masks = [obs[..., 0, -team.num_actions :] for team, obs in teams if team.masked]
            return np.concatenate([step.state, *masks], axis=-1) if masks else step.state
        rows = 1 if env.traits.shared_observations else None
        flat = [obs[..., :rows, :].reshape(*obs.shape[:-2], -1) for obs in step.obs]
        return np.concatenate(flat, axis=-1)

    @cached_property
    def state_width(self) -> int:
        """Of `critic_state`."""
        return len(self.critic_state(self.start))

    @property
    def state_space(self) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (self.state_width,), np.float32)

    @property
    def hidden_width(self) -> int:
        """The width of `critic_state`, or 0 if the state only repeats the observations."""
        return self.state_width if self.state and not self.one_row else 0

    @property
    def state_spans(self) -> list[Span]:
        """Where `critic_state` holds measurements."""
        env = self.whole or self
        if env.state:
            return spans_of(env.state)
        spans, start = [], 0
        for team in env.teams:
            for _ in range(1 if env.traits.shared_observations else team.size):
                spans += spans_of(team.observation, start)
                start += team.width
        return spans
