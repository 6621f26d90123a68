"""One game of any PettingZoo env with teams, seen as one array per team."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from team_symmetric_envs.envs.outside.adapters.base import checked_reset, checked_step
from team_symmetric_envs.envs.outside.conversion import as_parallel
from team_symmetric_envs.envs.outside.frames import is_shrunk
from team_symmetric_envs.envs.outside.observations import (
    allowed_by,
    dtype_of,
    find_mask,
    flatten,
    hold_keys,
    spec_of,
    width_of,
)
from team_symmetric_envs.envs.outside.teams import check_teams, checked_rewards, one_number
from team_symmetric_envs.envs.outside.waiting import Turns
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.games.counts import Ints

logger = logging.getLogger(__name__)

Features = np.ndarray
Flags = NDArray[np.bool_]
_NO_STATE = np.zeros(0, dtype=np.float32)


class GameView(Protocol):
    """One game, agent by agent. Its TimeSteps have no first axis, and `agents` is bool."""

    env: Any
    teams: list[TeamSpec]
    agents: list[Any]  # In the env's own order.
    infos: Any  # The env's latest, by agent.

    def reset(self, seed: int | None = None) -> TimeStep: ...

    def step(self, actions: Sequence[Ints]) -> TimeStep:
        """Each row's index (R_i,). Those of absent and waiting agents are not used."""

    def close(self) -> None: ...


class StateShapeError(GameError):
    """The env's state changed its shape."""


def episode_seed(rng: np.random.Generator) -> int:
    return episode_seeds(rng, 1)[0]


def episode_seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**31, size=count).tolist()


class TeamView:
    """The `GameView` of a PettingZoo env. An agent that has terminated or is absent sees zeros.

    A mask may first appear at any step, so observations end with one unless `teams` says not.
    A team's reward is what its present agents get or, where they are paid differently, the mean
    over its full size.
    """

    def __init__(self, env: Any, spec: EnvSpec | None = None) -> None:
        self.env = env = as_parallel(env)
        self.teams = list(spec.teams if spec else _checked_teams(env))
        self._turns = Turns(self.teams) if spec is None or spec.layout > 4 else None
        self._has_axes = any(team.axes for team in self.teams)
        self._shrinks = any(is_shrunk(team.observation) for team in self.teams)
        self.agents, self._known = list(env.possible_agents), set(env.possible_agents)
        self.showed_mask = [False] * len(self.teams)
        self._members = [team.agents for team in self.teams]
        # Most steps flag nobody or everyone, and these serve them all.
        self._usual_flags = {
            count: [np.broadcast_to(count > 0, team.size) for team in self.teams]
            for count in (0, len(self._known))
        }
        self._blanks: list[Features] = [
            np.ones((t.size, t.width), dtype_of(t.observation)) for t in self.teams
        ]
        for team, blank in zip(self.teams, self._blanks):
            blank[:, : width_of(team.observation)] = 0
        self.state_spec: dict[str, Any] | None = None
        self.reset(0)
        self.state_spec = spec.state if spec else self._find_state()

    @classmethod
    def of(cls, env: Any, spec: EnvSpec) -> TeamView:
        """For another copy of an env that has been described."""
        return cls(env, spec)

    def reset(self, seed: int | None = None) -> TimeStep:
        observations, infos = checked_reset(self.env, seed)
        self._cycle, infos = 0, self._told(infos)
        self._live = self._listed_agents()
        if not self._live:
            raise GameError("env.agents is empty after reset(). An episode starts with an agent.")
        if unseen := self._live.difference(observations):
            raise GameError(f"reset() gave no observation for {min(unseen, key=str)!r}.")
        self._waiting = self._turns.reset(self._live, infos) if self._turns else set()
        return self._by_axis(self._shown(observations, infos, self._live, self._live))

    def step(self, actions: Sequence[Ints]) -> TimeStep:
        return self.read(self.env.step(self.joint_action(actions)))

    def joint_action(self, actions: Sequence[Ints]) -> dict[Any, Any]:
        """What the env's `step` takes."""
        movers = self._live - self._waiting if self._waiting else self._live
        joint: dict[Any, Any] = {}
        if self._turns:
            self._turns.actions = actions
        for team, indices in zip(self.teams, actions):
            chosen = team.actions(indices)
            joint.update(zip(team.agents, chosen if team.axes else chosen.tolist()))
        if len(movers) == len(joint):
            return joint
        return {agent: action for agent, action in joint.items() if agent in movers}

    def read(self, outcome: Sequence[Mapping]) -> TimeStep:
        """Take in what the env's `step` returned."""
        observations, rewards, terminations, truncations, infos = checked_step(outcome)
        rewards, acted, paused = checked_rewards(rewards, self.agents), self._live, set()
        self._cycle, infos = self._cycle + 1, self._told(infos)
        live = self._listed_agents()
        if all(terminations.get(agent) or truncations.get(agent) for agent in live):
            live = set()  # Some envs go on listing their agents after the end.
        ended = set(filter(terminations.get, acted))
        cut = set(filter(truncations.get, acted - ended - live))
        if self._turns:
            paused = self._turns.paused
            self._waiting = self._turns.step(acted, live, terminations, truncations, infos)
            cut |= {a for a in paused if not terminations.get(a)} if cut and not live else set()
            live |= self._waiting
        ended |= acted - ended - live - cut
        self._live = live
        step = self._shown(observations, infos, live | cut, live or cut)
        paid = [self._paid(team, rewards, acted, paused) for team in self.teams]
        step.rewards, step.ended = [np.array(team) for team in paid], self._flags(ended)
        step.team_rewards = [
            self._team_reward(team, own, acted, rewards) for team, own in zip(self.teams, paid)
        ]
        step.terminated, step.truncated = not live and not cut, not live and bool(cut)
        return self._by_axis(step)

    def close(self) -> None:
        self.env.close()

    def _told(self, infos: Mapping) -> Mapping:
        """Most envs' infos are all empty, and then nothing need search them."""
        self.infos = infos
        return infos if hold_keys(infos.values()) else {}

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

    def _by_axis(self, step: TimeStep) -> TimeStep:
        if self._has_axes:
            step.obs = [team.as_rows(obs) for team, obs in zip(self.teams, step.obs)]
            step.agents, step.rewards, step.ended = (
                [own.repeat(team.rows_each) for team, own in zip(self.teams, column)]
                for column in (step.agents, step.rewards, step.ended)
            )
        return step

    def _paid(self, team: TeamSpec, rewards: Mapping, acted: set[Any], paused: set[Any]) -> list:
        given = map(rewards.get, team.agents, repeat(0.0))
        paid = [reward if type(reward) is float else one_number(reward) for reward in given]
        if paused and team.common_reward:  # An env need not pay those whom it does not list.
            pairs = list(zip(team.agents, paid))
            shared = next((r for agent, r in pairs if r and agent in acted), 0.0)
            idle = not any(r for agent, r in pairs if agent not in paused)
            return [shared if not r and (a in paused or idle) else r for a, r in pairs]
        return paid

    def _team_reward(
        self, team: TeamSpec, own: list[float], acted: set[Any], rewards: Mapping
    ) -> float:
        if team.common_reward and len(acted) < len(self._known):
            # One that has just joined is listed with a zero, which is not the team's pay.
            paid = list(zip(team.agents, own))
            acting = [r for agent, r in paid if agent in acted]
            own = acting or [r for agent, r in paid if agent in rewards and r] or [0.0]
        return sum(own) / len(own)

    def _shown(
        self, observations: Mapping, infos: Mapping, seeing: set[Any], acting: set[Any]
    ) -> TimeStep:
        if not observations.keys() >= seeing:
            seeing = seeing & observations.keys()
        if seeing:
            obs = [self._rows(i, observations, infos, seeing) for i in range(len(self._members))]
        else:
            obs = list(map(np.ndarray.copy, self._blanks))
        if self._turns:
            self._turns.show(obs, self._waiting, seeing)
        originals = observations if self._shrinks else None
        return TimeStep(self._read_state(), obs, self._flags(acting), originals=originals)

    def _rows(self, team: int, observations: Mapping, infos: Mapping, seeing: set[Any]) -> Features:
        members, blank = self._members[team], self._blanks[team]
        agents = members if len(seeing) == len(self._known) else [a for a in members if a in seeing]
        if not agents:
            return blank.copy()
        seen = [observations[agent] for agent in agents]
        rows = features = self._features(team, agents, seen)
        at = slice(None) if len(agents) == len(members) else [a in seeing for a in members]
        if features.shape != blank.shape:
            rows = blank.copy()
            rows[at, : features.shape[1]] = features
        if not (infos or "parts" in self.teams[team].observation):
            return rows
        masks = list(map(find_mask, seen, map(infos.get, agents)))
        if any(mask is not None for mask in masks):
            allowed = self._allowed(team, agents, masks)
            rows[at, features.shape[1] :] = allowed if self.teams[team].masked else 0
        return rows

    def _features(self, team: int, agents: Sequence[Any], seen: list[Any]) -> Features:
        """The whole team at once. Only if that fails, one by one, to name the agent."""
        try:
            features = flatten(self.teams[team].observation, seen)
            measured = "one_hot" not in self.teams[team].observation and features.itemsize > 1
            if measured and not np.isfinite(features).all():
                raise GameError("The observation holds a NaN or infinite number.")
        except (ValueError, TypeError, LookupError) as error:
            if len(agents) == 1:
                fix = "Every observation must fit its space, and be finite."
                raise self._fault(agents[0], f"{str(error).rstrip('.')}. {fix}") from None
            return np.vstack([self._features(team, [a], [s]) for a, s in zip(agents, seen)])
        return features

    def _allowed(self, team: int, agents: Sequence[Any], masks: list[Any]) -> list[Flags]:
        if not (self.teams[team].masked or self.showed_mask[team]):
            logger.warning(
                "Agent %r has an action mask, but this run began without masks and cannot obey "
                "it. Start a new run.",
                agents[0],
            )
        self.showed_mask[team] = True
        allowed = []
        for agent, mask in zip(agents, masks):
            try:
                allowed.append(allowed_by(mask, self.teams[team].num_actions))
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
            kind: Any = np.uint8 if getattr(state, "dtype", None) == np.uint8 else np.float32
            spec = spec_of(spaces.Box(0, 1, np.shape(state), kind) if space is None else space)
            self._state = flatten(spec, [state])[0]
        except Exception:  # Envs without a state fail in many ways.
            return None
        return spec if self._state.size else None

    def _read_state(self) -> Features:
        if self.state_spec is None:
            return _NO_STATE
        try:
            state = self._flat_state(self.state_spec, self.env.state())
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

    def _flat_state(self, spec: Mapping[str, Any], state: Any) -> Features:
        try:
            return flatten(spec, [state])[0]
        except ValueError:
            raise StateShapeError(
                f"The env's state() changed its shape at step {self._cycle} of an episode, but a "
                "critic needs one shape. Pad it to that, or remove it."
            ) from None


def _checked_teams(env: Any) -> list[TeamSpec]:
    if getattr(env, "teams", None) is None:
        raise GameError(
            f"{type(env).__name__} has no .teams. Wrap a PettingZoo ParallelEnv with "
            "team_symmetric_envs.with_teams(env, {team name: its agents})."
        )
    order, spaces_of = list(env.possible_agents), (env.observation_space, env.action_space)
    teams = check_teams(env.teams, order).items()
    return [team_spec(name, agents, order, *spaces_of, masked=True) for name, agents in teams]


def team_spec(
    name: str, agents: list[Any], order: list[Any], sees: Callable, does: Callable, masked: bool
) -> TeamSpec:
    """`sees` and `does` give an agent's spaces, and `order` lists all the env's agents."""
    actions = _shared_space(does, agents, "action")
    team = TeamSpec.of(name, agents, _shared_space(sees, agents, "observation"), actions, masked)
    places = {agent: place for place, agent in enumerate(order)}
    return replace(team, places=tuple(map(places.__getitem__, agents)))


def _shared_space(space_of: Callable, agents: list[Any], kind: str) -> Any:
    first, *others = agents
    for agent in others:
        if space_of(agent) is not space_of(first) and space_of(agent) != space_of(first):
            raise GameError(
                f"Teammates {first!r} and {agent!r} have different {kind} spaces: "
                f"{space_of(first)} and {space_of(agent)}. Put them in separate teams."
            )
    return space_of(first)
