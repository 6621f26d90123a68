"""A trained policy for all teams, and its file: a NumPy archive with no pickle in it."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.observations import allowed_by, find_mask, flatten
from team_symmetric_envs.errors import GameError, unknown_name
from team_symmetric_envs.formats.disk import MAX_FILE_BYTES, atomic_file
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.counts import Floats
from team_symmetric_envs.policies.networks import Network

FILE_NAME = "policy.npz"
VERSION = 2  # Version 1 is the same, with no input layers and no fixed opponents.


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_renamed(state, "recipe", "observation"))


class Policy:
    """Acts for every agent of the env that it was trained on. It needs only NumPy and SciPy."""

    reads_infos = True

    def __init__(self, teams: Sequence[TeamPolicy]) -> None:
        self._teams = list(teams)
        self._team_of = {str(agent): team for team in teams for agent in team.agents}
        self._rng = np.random.default_rng()

    @property
    def networks(self) -> list[Network]:
        return [team.network for team in self._teams]

    def __call__(self, observation: Any, agent: Any, info: Any = None) -> Floats:
        """The agent's action probabilities. `info` matters only if it holds the action mask."""
        if str(agent) not in self._team_of:
            raise GameError(unknown_name("agent", agent, self._team_of))
        team = self._team_of[str(agent)]
        if team.partial:
            return _ask(team, observation, agent, info)
        features = flatten(team.observation, [observation])
        if team.network.masked:
            allowed = allowed_by(find_mask(observation, info), team.num_actions)
            features = np.hstack([features, allowed[None]])
        return team.network.strategies(features)[0]

    def act(
        self,
        observations: Mapping[Any, Any],
        infos: Mapping[Any, Any] | None = None,
        rng: np.random.Generator | None = None,
    ) -> dict[Any, int]:
        """One sampled action per agent, ready for `env.step`."""
        actions = {}
        for agent, seen in observations.items():
            chosen = draw(self(seen, agent, (infos or {}).get(agent)), rng or self._rng)
            actions[agent] = int(chosen) + self._team_of[str(agent)].first_action
        return actions

    def save(self, path: str | os.PathLike[str]) -> None:
        teams = []
        arrays: dict[str, Any] = {}
        for index, team in enumerate(self._teams):
            network = {**vars(team.network), "arrays": list(team.network.arrays)}
            stored = {"agents": list(map(str, team.agents)), "network": network, "function": None}
            teams.append(_renamed(vars(team), "observation", "recipe") | stored)
            arrays |= {f"{index}.{name}": array for name, array in team.network.arrays.items()}
        header = json.dumps({"format": "team-policy", "version": VERSION, "teams": teams})
        with atomic_file(path) as file:
            np.savez(file, allow_pickle=False, header=np.array(header), **arrays)


def _ask(team: TeamPolicy, observation: Any, agent: Any, info: Any) -> Floats:
    if team.function is None:
        raise GameError(
            f"Team {team.name!r} played a function or a custom module that a policy file cannot "
            "hold. Use that function for its agents, or Algorithm.from_checkpoint."
        )
    return masked_answer(team.function, observation, agent, info)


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
                fields = _renamed({**team, "network": network}, "recipe", "observation")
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
