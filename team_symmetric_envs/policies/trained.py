"""A trained policy for all teams, and its file: a NumPy archive with no pickle in it."""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from team_symmetric_envs.envs.actions import Axes
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.adapters.base import is_active
from team_symmetric_envs.envs.outside.observations import (
    MASK,
    allowed_by,
    as_arrays,
    find_mask,
    flatten,
)
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.disk import MAX_FILE_BYTES, atomic_file
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network

FILE_NAME = "policy.npz"
# Version 2 is the same, with only Discrete actions and no frames. Version 1 also has no input
# layers and no fixed opponents.
VERSION = 3


@dataclass(frozen=True)
class TeamPolicy:
    name: str
    agents: list[Any]
    num_actions: int
    first_action: int
    observation: dict[str, Any]  # The observation spec, which files call `recipe`.
    network: Network
    # No file holds code, such as a fixed opponent's function or some custom modules. Unless a table
    # covers all that it can see, such a team is `partial`, and only the function can act for it.
    partial: bool = False
    function: Callable[[Any, Any], Any] | None = None
    axes: Axes | None = None  # Unless its actions are Discrete.
    places: Sequence[int] = ()  # Its agents' places, where the env lists all of them in one order.
    batched: bool = False  # Whether the env shows many games at once.

    def rows(self, observations: Any, mask: Any) -> np.ndarray:
        """The network's inputs for N observations. Shape (N * K, d)."""
        features = flatten(self.observation, observations)
        if self.network.masked:
            allowed = np.tile(allowed_by(mask, self.num_actions), (len(features), 1))
            features = np.hstack([features, allowed])
        return self.axes.rows(features).reshape(-1, features.shape[1]) if self.axes else features

    def sample(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Actions in the env's own space. Shape (N, *shape)."""
        if not self.axes:
            return draw(self.network.strategies(rows), rng) + self.first_action
        if self.network.head == "gaussian":
            centred = rng.normal(*self.network.gaussians(rows[:: self.axes.count]))
            return self.axes.values(self.axes.from_centred(centred))
        indices = draw(self.network.strategies(rows), rng)
        return self.axes.values(indices.reshape(-1, self.axes.count))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_renamed(state, "recipe", "observation"))


class Policy:
    """Acts for every agent of its env, at any team size. It needs only NumPy and SciPy.

    A new agent joins the team whose agents have the same name, but for a number at the end.
    """

    reads_infos = True

    def __init__(self, teams: Sequence[TeamPolicy]) -> None:
        self._teams = list(teams)
        self._team_of = {str(agent): team for team in teams for agent in team.agents}
        self._rng = np.random.default_rng()

    @property
    def networks(self) -> list[Network]:
        return [team.network for team in self._teams]

    def __call__(self, observation: Any, agent: Any, info: Any = None) -> Any:
        """The agent's action probabilities. `info` matters only if it holds the action mask.

        An action with axes gets probabilities for each. On a Box they are those of its bins.
        """
        if (team := self._team(agent)).partial:
            return _ask(team, observation, agent, info)
        probs = team.network.strategies(team.rows([observation], find_mask(observation, info)))
        return team.axes.by_axis(probs) if team.axes else probs[0]

    def act(
        self,
        observations: Any,
        infos: Any = None,
        rng: np.random.Generator | None = None,
        *,
        terminations: Mapping[Any, Any] | None = None,
    ) -> Any:
        """A sampled action for each agent that is to move, ready for `env.step`.

        It passes over an agent whose observation is None, that `terminations` marks, or that the
        infos of an env from `with_teams` show to wait or to have terminated. Observations in a
        tuple or list, as Gymnasium and VMAS give them, get their actions in one.
        """
        rng, ended = rng or self._rng, terminations or {}
        if not isinstance(observations, Mapping):
            return self._act_in_order(observations, infos, rng)
        infos = infos if isinstance(infos, Mapping) else {}
        return {
            agent: self._action(seen, agent, infos.get(agent), rng)
            for agent, seen in observations.items()
            if seen is not None and is_active(agent, infos.get(agent)) and not ended.get(agent)
        }

    def _act_in_order(self, observations: Any, info: Any, rng: np.random.Generator) -> Any:
        agents = {place: a for team in self._teams for place, a in zip(team.places, team.agents)}
        if len(self._teams) == 1 and agents:  # All are teammates, however many they are.
            agents = {k: agents.get(k, agents[0]) for k in range(len(observations))}
        if len(observations) != len(agents):
            raise GameError(
                f"act takes observations by agent, or a list with one for each of the policy's "
                f"{len(self._team_of)} agents, not a {type(observations).__name__} of "
                f"{len(observations)}."
            )
        masks = find_mask(None, info)
        actions = [
            self._action(seen, agents[k], None if masks is None else {MASK: masks[k]}, rng)
            for k, seen in enumerate(observations)
        ]
        return tuple(actions) if isinstance(observations, tuple) else actions

    def _action(self, observation: Any, agent: Any, info: Any, rng: np.random.Generator) -> Any:
        team = self._team(agent)
        if isinstance(team.function, Policy) and team.partial:
            return team.function._action(observation, agent, info, rng)
        if team.partial:
            answer = _ask(team, observation, agent, info)
            if not team.axes:
                return int(draw(answer, rng)) + team.first_action
            if team.axes.is_action(answer):
                return answer
            return team.axes.values(
                draw(team.axes.probs_of(answer, f"The answer for {agent}"), rng)
            )
        if team.batched and _is_batch(observation):
            return team.sample(team.rows(as_arrays(observation), None), rng)
        (action,) = team.sample(team.rows([observation], find_mask(observation, info)), rng)
        return action if team.axes else int(action)

    def _team(self, agent: Any) -> TeamPolicy:
        if team := self._team_of.get(str(agent)):
            return team
        stem = _stem(agent)
        if len(teams := self._teams_by_stem.get(stem, [])) == 1:
            return teams[0]
        several = " and ".join(repr(team.name) for team in teams)
        why = (
            f"teams {several} all have such names"
            if teams
            else f"its own agents' names begin with {', '.join(map(repr, self._teams_by_stem))}"
        )
        raise GameError(f"The policy cannot tell the team of agent {agent!r}: {why}.")

    @cached_property
    def _teams_by_stem(self) -> dict[str, list[TeamPolicy]]:
        found: dict[str, list[TeamPolicy]] = {}
        for team in self._teams:
            for stem in dict.fromkeys(map(_stem, team.agents)):
                found.setdefault(stem, []).append(team)
        return found

    def _for_team(self, name: str, agents: Sequence[Any]) -> TeamPolicy:
        """The part that plays an env's team, with that team's agents."""
        known, first = set(map(str, agents)), self._team_of.get(str(agents[0]))
        if first and set(map(str, first.agents)) == known:
            return first
        named = [team for team in self._teams if team.name == name]
        parts = named or list({id(team): team for team in map(self._team, agents)}.values())
        if len(parts) > 1:
            raise GameError(
                f"The policy cannot tell which of its teams plays {name!r}, whose agents were in "
                f"{' and '.join(repr(team.name) for team in parts)}. Give it one of those names."
            )
        return replace(parts[0], agents=list(agents))

    def save(self, path: str | os.PathLike[str]) -> None:
        teams = []
        arrays: dict[str, Any] = {}
        for index, team in enumerate(self._teams):
            network = {**vars(team.network), "arrays": list(team.network.arrays)}
            stored: dict[str, Any] = {
                "agents": list(map(str, team.agents)),
                "network": network,
                "function": None,
            }
            stored["axes"] = team.axes and asdict(team.axes)
            teams.append(_renamed(vars(team), "observation", "recipe") | stored)
            arrays |= {f"{index}.{name}": array for name, array in team.network.arrays.items()}
        header = json.dumps({"format": "team-policy", "version": VERSION, "teams": teams})
        with atomic_file(path) as file:
            np.savez(file, allow_pickle=False, header=np.array(header), **arrays)


def _stem(agent: Any) -> str:
    return re.sub(r"\d+$", "", str(agent))


def _is_batch(observation: Any) -> bool:
    if isinstance(observation, Mapping):
        return all(map(_is_batch, observation.values()))
    return np.ndim(observation) > 1


def _ask(team: TeamPolicy, observation: Any, agent: Any, info: Any) -> Any:
    if team.function is None:
        raise GameError(
            f"Team {team.name!r} played a function or a custom module that a policy file cannot "
            "hold. Use that function for its agents, or Algorithm.from_checkpoint."
        )
    return (ask if team.axes else masked_answer)(team.function, observation, agent, info)


def ask(policy: Callable[..., Any], observation: Any, agent: Any, info: Any) -> Any:
    """A policy's answer. Ours are also given `info`, which may hold the mask."""
    if getattr(policy, "reads_infos", False):
        return policy(observation, agent, info)
    return policy(observation, agent)


def masked_answer(policy: Callable[..., Any], observation: Any, agent: Any, info: Any) -> Floats:
    """`ask`, with no probability left on the actions that the mask forbids."""
    probs = np.asarray(ask(policy, observation, agent, info), dtype=float)
    if (mask := find_mask(observation, info)) is None:
        return probs
    return within_mask(probs, allowed_by(mask, len(probs)), agent)


def within_mask(probs: Floats, mask: np.ndarray, agent: Any) -> Floats:
    probs = probs * mask
    if not probs.any():
        raise GameError(
            f"The policy gives {agent} no probability to any action that the env's action mask "
            "allows. Let it read the mask, or give every action some probability."
        )
    return probs / probs.sum()


def _renamed(fields: Mapping[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in fields.items()}


def location_of(stored: Any) -> Any:
    """The path of what `Algorithm.save` or Tune returns. A path stays as it is."""
    stored = getattr(stored, "checkpoint", None) or stored
    return getattr(stored, "path", stored)


def refuse_pickles_only(folder: Path) -> None:
    if (folder / "class_and_ctor_args.pkl").exists() and not (folder / FILE_NAME).exists():
        raise GameError(
            f"{folder} is an RLlib checkpoint with no {FILE_NAME}. If you trust its source, open "
            "it with Algorithm.from_checkpoint. Saving it again then adds that file."
        )


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a policy file, or the one in a run or checkpoint folder. It never runs code."""
    folder = Path(location_of(path))
    file = folder / FILE_NAME if folder.is_dir() else folder
    if not file.exists():
        refuse_pickles_only(folder)
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise GameError(f"{file} unpacks past the size limit of {MAX_FILE_BYTES:,} bytes.")
        with np.load(file, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            check_version(header["version"], VERSION, f"policy file {file}")
            teams = []
            for index, team in enumerate(header["teams"]):
                arrays = {name: stored[f"{index}.{name}"] for name in team["network"]["arrays"]}
                network = Network(**{**team["network"], "arrays": arrays})
                axes = team.get("axes") and Axes.from_json(team["axes"])
                fields = _renamed(
                    team | {"network": network, "axes": axes}, "recipe", "observation"
                )
                teams.append(TeamPolicy(**fields))
    except GameError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.error,
    ) as error:
        raise GameError(f"{file} is missing, damaged or not a policy file: {error}") from None
    return Policy(teams)
