"""What training needs to know about an env, found once before it starts."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from ray.rllib.core import DEFAULT_MODULE_ID

from rllib_delac.sampling.probe import COME_AND_GO, Traits, probe
from rllib_delac.sampling.source import EnvSource, ship_with_pickles
from team_symmetric_envs import check_symmetry
from team_symmetric_envs.envs.outside.observations import Span, spans_of
from team_symmetric_envs.envs.outside.view import Features, Sight, TeamView
from team_symmetric_envs.envs.own_states.env import OwnStateEnv
from team_symmetric_envs.envs.parallel import TeamEnv
from team_symmetric_envs.games.roster import Roster

CRITIC = "critic"
DEFAULT_DISCOUNT = 0.99
# How an env is turned into networks' inputs. A run keeps the layout that it began with. Layout 1
# has masks only if reset() shows one, never normalises, takes every env for a small game, and has
# no factored critic. Before layout 3, no env is `crowded`.
LAYOUT = 3
MAX_SEATED = 64
_WINDOWS_DEVICES = r"con|prn|aux|nul|(com|lpt)\d"
MAX_TALLIED_CELLS, MAX_TALLIED_STATES = 20_000, 512


@dataclass(frozen=True, eq=False)
class EnvInfo:
    source: EnvSource
    params: dict[str, Any]
    roster: Roster
    agents: list[list[Any]]
    first_actions: list[int]
    recipes: list[dict[str, Any]]
    widths: list[int]  # Of each team's flat observation, its mask included.
    masked: list[bool]
    start: Sight
    batched: bool  # Whether the env is ours and unchanged, so that its dynamics can stand for it.
    tabulated: bool  # Whether it is also small enough to have an exact model.
    shared_sight: bool  # Whether teammates see the same thing.
    asymmetry: str | None  # A counterexample to team symmetry.
    discount: float
    layout: int = 1
    own_views: str | None = None  # Why one strategy a team in each state would not do.
    unequal_rewards: str | None = None  # An example of teammates paid differently.
    state_recipe: dict[str, Any] | None = None
    open_ended: bool = False  # It has no discount of its own, and neither repeats nor soon ends.
    long_episodes: bool = False  # None ended while the env was probed.
    levels: tuple[int, ...] = ()  # Of each state variable, if the env is a Scenario and `batched`.
    own_states: tuple[int, ...] = ()  # Each team's, if the env is an OwnStateEnv and unchanged.
    horizon: int | None = None  # That env's, if its episodes reach it.
    counted: bool = False  # Whether that env is sampled by counts, and not agent by agent.
    renamed: tuple[str, ...] = ()  # The modules' ids, if a policy mapping chose them.
    frozen: tuple[int, ...] = ()  # The teams that do not learn.
    opponents: Mapping[int, Any] | None = None  # The Player of each that a user's policy plays.

    def __deepcopy__(self, memo: object) -> EnvInfo:
        return self

    def make_env(self) -> Any:
        return self.source.make(self.params)

    def make_view(self) -> TeamView:
        common, reads_state = self.unequal_rewards is None, self.start.state.size > 0
        return TeamView(self.make_env(), self.masked, common, reads_state)

    @property
    def learning(self) -> list[int]:
        return [team for team in range(self.roster.num_teams) if team not in self.frozen]

    @property
    def small_game(self) -> bool:
        """Whether counts say all: teammates are alike, always there, and see the whole state."""
        return self.layout == 1 or not (self.asymmetry or self.own_views)

    @property
    def large_scenario(self) -> bool:
        """Whether its states and cells are too many for a run to see each of them often."""
        if not self.levels or self.layout == 1:
            return False
        states = math.prod(self.levels)
        return states > MAX_TALLIED_STATES or states * self.roster.num_cells > MAX_TALLIED_CELLS

    @property
    def crowded(self) -> bool:
        """Whether it is ours, with a team too large for networks to give each agent an input."""
        ours = self.batched or bool(self.own_states)
        return ours and self.layout > 2 and max(self.roster.team_sizes) > MAX_SEATED

    @property
    def has_images(self) -> bool:
        return any(span.image for recipe in self.recipes for span in spans_of(recipe))

    @property
    def step_bytes(self) -> int:
        """About what one step takes in memory."""
        rows = [1 if self.batched else size for size in self.roster.team_sizes]
        per_row = [8 * width + a + 16 for width, a in zip(self.widths, self.roster.num_actions)]
        if self.counted:
            rows = list(self.own_states)
            per_row = [
                n + 4 * a * (a + x) for n, a, x in zip(per_row, self.roster.num_actions, rows)
            ]
        return 8 * self.state_width + int(np.dot(rows, per_row))

    @cached_property
    def module_ids(self) -> tuple[str, ...]:
        """One RLModule per team. The ids name folders in checkpoints, so odd names are numbered."""
        names = self.roster.team_names
        plain = all(re.fullmatch(r"[A-Za-z0-9_]{1,40}", name) for name in names)
        usable = plain and fit_for_folders(names) and DEFAULT_MODULE_ID not in map(str.lower, names)
        return self.renamed or (names if usable else Roster(*self.shape).team_names)

    @property
    def shape(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.roster.team_sizes, self.roster.num_actions

    @property
    def state_width(self) -> int:
        return len(self.critic_state(self.start))

    @property
    def hidden_width(self) -> int:
        """The width of the state, or 0 if it only repeats the observations."""
        return self.state_width if self.start.state.size and not self.batched else 0

    @property
    def state_spans(self) -> list[Span]:
        """Where `critic_state` holds measurements."""
        if self.start.state.size:
            return spans_of(self.state_recipe or {"numbers": self.start.state.size})
        spans, start = [], 0
        for recipe, width, size in zip(self.recipes, self.widths, self.roster.team_sizes):
            for _ in range(1 if self.shared_sight else size):
                spans += spans_of(recipe, start)
                start += width
        return spans

    def spaces(self, team: int) -> tuple[spaces.Box, spaces.Discrete]:
        observations = spaces.Box(-np.inf, np.inf, (self.widths[team],), np.float32)
        return observations, spaces.Discrete(self.roster.num_actions[team])

    def critic_state(self, sight: Sight) -> Features:
        """The env's state and the teams' masks. With no state, the observations side by side."""
        if sight.state.size:
            teams = zip(sight.observations, self.roster.num_actions, self.masked)
            return np.concatenate([sight.state, *(seen[0, -a:] for seen, a, m in teams if m)])
        observers = 1 if self.shared_sight else None
        return np.concatenate([seen[:observers].ravel() for seen in sight.observations])

    def masks(self, team: int, observations: Features) -> Features | None:
        """The mask that ends each observation, or None if the team has no masks."""
        return observations[..., -self.roster.num_actions[team] :] if self.masked[team] else None

    def allowed(self, team: int, observations: Features) -> np.ndarray:
        """Shape (..., d) -> (..., A), as booleans."""
        masks, actions = self.masks(team, observations), self.roster.num_actions[team]
        return np.ones((*observations.shape[:-1], actions), bool) if masks is None else masks > 0


def fit_for_folders(ids: Sequence[Any]) -> bool:
    """Whether each can name a folder of its own, beside the critics'."""
    devices = _WINDOWS_DEVICES if os.name == "nt" else ""
    safe = all(
        isinstance(name, str) and re.fullmatch(r"\w[\w.-]*(?<!-mixer)", name) for name in ids
    )
    free = {name.lower() for name in ids if safe and not re.fullmatch(devices, name.lower())}
    return len(free - {CRITIC}) == len(ids)


class PolicyMapping:
    """RLlib's `policy_mapping_fn`: every agent acts through its team's module."""

    def __init__(self, info: EnvInfo) -> None:
        self._module_of = {a: m for m, team in zip(info.module_ids, info.agents) for a in team}

    @property
    def ids(self) -> set[str]:
        return set(self._module_of.values())

    def __call__(self, agent_id: Any, episode: Any = None, **kwargs: Any) -> str:
        return self._module_of[agent_id]

    def __deepcopy__(self, memo: object) -> PolicyMapping:
        return self


def describe(source: EnvSource, params: Mapping[str, Any], layout: int = LAYOUT) -> EnvInfo:
    env = source.make(params)
    ship_with_pickles(type(getattr(env, "unwrapped", env)))
    view = TeamView(env)
    sizes, names = tuple(map(len, view.teams.values())), list(view.teams)
    unchanged = not {"step", "reset"} & vars(env).keys()
    batched = unchanged and type(env) is TeamEnv and sizes == env.dynamics.roster.team_sizes
    own = unchanged and type(env) is OwnStateEnv and sizes == env.scenario.roster.team_sizes
    if batched or own or layout == 1:
        view = TeamView(env, masked=view.showed_mask)
    if batched:
        rules, traits, fault = env.dynamics.roster, Traits(), None
        discount = env.dynamics.discount
    elif own:
        rules, traits, fault = env.scenario.roster, Traits(shared_sight=False), None
        discount = env.scenario.discount
    else:
        rules, traits = getattr(env, "game", None), probe(view, 64 if layout == 1 else 256)
        fault = check_symmetry(env).counterexample
        discount = getattr(rules, "discount", DEFAULT_DISCOUNT)
        if traits.state_repeats_observations and layout > 1:
            view = TeamView(env, reads_state=False)
    unequal = fault.reason if fault and "different rewards" in fault.reason else None
    named = list(getattr(rules, "num_actions", ())) == view.num_actions
    asymmetry = str(fault) if fault else None if traits.whole_teams else COME_AND_GO
    info = EnvInfo(
        source=source,
        params=dict(params),
        roster=Roster(sizes, view.num_actions, names, rules.action_names if named else None),
        agents=list(view.teams.values()),
        first_actions=view.first_actions,
        recipes=view.recipes,
        widths=view.widths,
        masked=view.masked,
        start=view.reset(0),
        batched=batched,
        tabulated=batched and env.dynamics.tabulated and vars(env).get("game", True) is not None,
        shared_sight=traits.shared_sight,
        asymmetry="its agents have their own states" if own else asymmetry,
        discount=discount,
        layout=layout,
        own_views=traits.own_views,
        unequal_rewards=traits.unequal_rewards or unequal,
        state_recipe=view.state_recipe,
        open_ended=traits.open_ended and not hasattr(rules, "discount"),
        long_episodes=traits.long_episodes,
        levels=env.scenario._rules.sizes if batched and env.scenario else (),
        own_states=env.scenario.num_states if own else (),
        horizon=env.scenario.horizon
        if own and env.max_cycles >= (env.scenario.horizon or 0)
        else None,
    )
    env.close()
    return info
