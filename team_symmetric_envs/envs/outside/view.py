"""Any PettingZoo env with teams, seen as one array per team."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.envs.outside.observations import (
    allowed_by,
    find_mask,
    flatten,
    recipe_for,
    width_of,
)
from team_symmetric_envs.envs.outside.teams import check_teams
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Floats, Ints

logger = logging.getLogger(__name__)

Features = NDArray[np.float32]
Flags = NDArray[np.bool_]
_NO_STATE = np.zeros(0, dtype=np.float32)


@dataclass(frozen=True)
class Sight:
    """What can be seen at one moment. An agent that has terminated or is absent sees zeros."""

    observations: list[Features]  # (n_i, d_i) per team.
    state: Features  # The env's own state, or empty.
    present: list[Flags]  # (n_i,) per team: who acts now.

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Version 1 checkpoints hold a first sight, at which everyone was present.
        everyone = [np.ones(len(team), dtype=bool) for team in state["observations"]]
        self.__dict__.update({"present": everyone} | state)

    def shared(self) -> bool:
        """Whether teammates all see the same thing."""
        return all((team == team[0]).all() for team in self.observations)

    def flat(self) -> Features:
        seen = (team.ravel() for team in self.observations)
        return np.concatenate([self.state, *seen, *self.present])


@dataclass(frozen=True)
class Step:
    """What one joint action led to. Each list has an array (n_i,) per team."""

    sight: Sight
    rewards: list[Floats]
    team_rewards: list[float]
    ended: list[Flags]  # Who terminated.
    going: list[Flags]  # Who acts next, or would but for the episode's time limit.
    terminated: bool  # The episode is over, and nobody was cut off.
    truncated: bool


class TeamView:
    """Checks an env's teams and spaces, and steps it with arrays of actions counted from 0.

    A mask may first appear at any step, so observations end with one unless `masked` says not.
    Where rewards are `common`, a team's is what its present agents get. Otherwise it is the mean
    over the team's full size.
    """

    def __init__(
        self,
        env: Any,
        masked: Sequence[bool] | None = None,
        common: bool = True,
        reads_state: bool = True,
    ) -> None:
        self.env = env = as_parallel(env)
        if getattr(env, "teams", None) is None:
            raise GameError(
                f"{type(env).__name__} has no .teams. Wrap a PettingZoo ParallelEnv with "
                "team_symmetric_envs.with_teams(env, {team name: its agents})."
            )
        self.teams = check_teams(env.teams, env.possible_agents)
        action_spaces = [self._team_space(name, "action") for name in self.teams]
        for name, space in zip(self.teams, action_spaces):
            if not isinstance(space, spaces.Discrete):
                kind = "continuous actions" if isinstance(space, spaces.Box) else "actions"
                raise GameError(
                    f"Team {name!r} has {kind} from {space}. Counting who plays what needs a "
                    "Discrete action space, so discretise the actions."
                )
        self.num_actions = [int(space.n) for space in action_spaces]
        self.first_actions = [int(space.start) for space in action_spaces]
        self.recipes = [recipe_for(self._team_space(name, "observation")) for name in self.teams]
        self.masked = [True] * len(self.teams) if masked is None else list(masked)
        self.showed_mask = [False] * len(self.teams)
        self._common, self._known = common, set(env.possible_agents)
        self._members = list(self.teams.values())
        # Most steps flag nobody or everyone, and these serve them all.
        self._usual_flags = {
            count: [np.broadcast_to(count > 0, len(team)) for team in self._members]
            for count in (0, len(self._known))
        }
        self._blanks = [
            np.tile(np.arange(width + actions * mask) >= width, (len(team), 1)).astype(np.float32)
            for width, actions, mask, team in zip(
                map(width_of, self.recipes), self.num_actions, self.masked, self._members
            )
        ]
        self.widths = [blank.shape[1] for blank in self._blanks]
        self.state_recipe: dict[str, Any] | None = None
        self.reset(0)
        self.state_recipe = self._find_state() if reads_state else None

    def reset(self, seed: int | None = None) -> Sight:
        observations, infos = self.env.reset(seed=seed)
        self._cycle = 0
        self._live = self._listed_agents()
        if not self._live:
            raise GameError("env.agents is empty after reset(). An episode starts with an agent.")
        if unseen := self._live - observations.keys():
            raise GameError(f"reset() gave no observation for {min(unseen, key=str)!r}.")
        return self._sight(observations, infos, self._live)

    def step(self, actions: Sequence[Ints]) -> Step:
        return self.read(self.env.step(self.joint_action(actions)))

    def joint_action(self, actions: Sequence[Ints]) -> dict[Any, int]:
        """What the env's `step` takes. The actions of absent agents are not used."""
        return {
            agent: action + first
            for team, chosen, first in zip(self._members, actions, self.first_actions)
            for agent, action in zip(team, chosen.tolist())
            if agent in self._live
        }

    def read(self, outcome: Sequence[Mapping]) -> Step:
        """Take in what the env's `step` returned."""
        observations, rewards, terminations, truncations, infos = outcome
        acted = self._live
        self._cycle += 1
        live = self._listed_agents()
        if all(terminations.get(agent) or truncations.get(agent) for agent in live):
            live = set()  # Some envs go on listing their agents after the end.
        cut = {a for a in acted - live if truncations.get(a) and not terminations.get(a)}
        ended = {a for a in acted if terminations.get(a)} | (acted - live - cut)
        self._live = live
        sight = self._sight(observations, infos, live | cut)
        paid = [[float(rewards.get(agent, 0)) for agent in team] for team in self._members]
        return Step(
            sight,
            rewards=[np.array(team) for team in paid],
            team_rewards=[
                self._team_reward(team, own, acted, rewards)
                for team, own in zip(self._members, paid)
            ],
            ended=self._flags(ended),
            going=sight.present if live else self._flags(cut),
            terminated=not live and not cut,
            truncated=not live and bool(cut),
        )

    def masks(self, sight: Sight) -> list[Features]:
        """Each agent's allowed actions. Shape (n_i, A_i) per team."""
        return [
            seen[:, -actions:] if masked else np.ones((len(seen), actions), dtype=np.float32)
            for seen, actions, masked in zip(sight.observations, self.num_actions, self.masked)
        ]

    def _team_space(self, name: str, kind: str) -> Any:
        space_of, (first, *others) = getattr(self.env, f"{kind}_space"), self.teams[name]
        for agent in others:
            if space_of(agent) is not space_of(first) and space_of(agent) != space_of(first):
                raise GameError(
                    f"Teammates {first!r} and {agent!r} have different {kind} spaces: "
                    f"{space_of(first)} and {space_of(agent)}. Put them in separate teams."
                )
        return space_of(first)

    def _listed_agents(self) -> set[Any]:
        listed = set(self.env.agents)
        if strangers := listed - self._known:
            raise self._fault(
                min(strangers, key=str),
                "It is in env.agents but not in possible_agents. List every agent there.",
            )
        return listed

    def _flags(self, agents: set[Any]) -> list[Flags]:
        usual = self._usual_flags.get(len(agents))
        return usual or [np.array([agent in agents for agent in team]) for team in self._members]

    def _team_reward(
        self, team: list[Any], own: list[float], acted: set[Any], rewards: Mapping
    ) -> float:
        if self._common and len(acted) < len(self._known):
            # One that has just joined is listed with a zero, which is not the team's pay.
            acting = [r for agent, r in zip(team, own) if agent in acted]
            own = acting or [r for agent, r in zip(team, own) if agent in rewards and r] or [0.0]
        return sum(own) / len(own)

    def _sight(self, observations: Mapping, infos: Mapping, seeing: set[Any]) -> Sight:
        seeing, self.infos = seeing & observations.keys(), infos
        teams = [self._rows(i, observations, infos, seeing) for i in range(len(self._members))]
        return Sight(teams, self._read_state(), self._flags(self._live))

    def _rows(self, team: int, observations: Mapping, infos: Mapping, seeing: set[Any]) -> Features:
        members, blank = self._members[team], self._blanks[team]
        if not (agents := [agent for agent in members if agent in seeing]):
            return blank.copy()
        seen = [observations[agent] for agent in agents]
        rows = features = self._features(team, agents, seen)
        at = slice(None) if len(agents) == len(members) else [a in seeing for a in members]
        if features.shape != blank.shape:
            rows = blank.copy()
            rows[at, : features.shape[1]] = features
        masks = list(map(find_mask, seen, map(infos.get, agents)))
        if any(mask is not None for mask in masks):
            allowed = self._allowed(team, agents, masks)
            rows[at, features.shape[1] :] = allowed if self.masked[team] else 0
        return rows

    def _features(self, team: int, agents: list[Any], seen: list[Any]) -> Features:
        """The whole team at once. Only if that fails, one by one, to name the agent."""
        try:
            features = flatten(self.recipes[team], seen)
            if "one_hot" not in self.recipes[team] and not np.isfinite(features).all():
                raise GameError("The observation holds a NaN or infinite number.")
        except (ValueError, TypeError, LookupError) as error:
            if len(agents) == 1:
                fix = "Every observation must fit its space, and be finite."
                raise self._fault(agents[0], f"{str(error).rstrip('.')}. {fix}") from None
            return np.vstack([self._features(team, [a], [s]) for a, s in zip(agents, seen)])
        return features

    def _allowed(self, team: int, agents: list[Any], masks: list[Any]) -> list[Flags]:
        if not (self.masked[team] or self.showed_mask[team]):
            logger.warning(
                "Agent %r has an action mask, but this run began without masks and cannot obey "
                "it. Start a new run.",
                agents[0],
            )
        self.showed_mask[team] = True
        allowed = []
        for agent, mask in zip(agents, masks):
            try:
                allowed.append(allowed_by(mask, self.num_actions[team]))
            except GameError as error:
                raise self._fault(agent, str(error)) from None
        return allowed

    def _fault(self, agent: Any, cause: str) -> GameError:
        return GameError(f"Agent {agent!r}, at step {self._cycle} of an episode: {cause}")

    def _find_state(self) -> dict[str, Any] | None:
        try:
            state, space = self.env.state(), getattr(self.env, "state_space", None)
            if state is None:
                return None
            recipe = recipe_for(spaces.Box(0, 1, np.shape(state)) if space is None else space)
            self._state = flatten(recipe, [state])[0]
        except Exception:  # Envs without a state fail in many ways.
            return None
        return recipe if self._state.size else None

    def _read_state(self) -> Features:
        if self.state_recipe is None:
            return _NO_STATE
        try:
            state = flatten(self.state_recipe, [self.env.state()])[0]
            if not np.isfinite(state).all():
                raise GameError(
                    f"The env's state() holds a NaN or infinite number at step {self._cycle} of "
                    "an episode. Every number in it must be finite."
                )
            self._state = state
        except Exception:
            if self._live:  # Some envs have no state once the episode is over.
                raise
        return self._state
