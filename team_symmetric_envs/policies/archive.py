"""A policy's file: a NumPy archive with no pickle in it."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from team_symmetric_envs.envs.actions import Axes
from team_symmetric_envs.errors import GameError
from team_symmetric_envs.formats.disk import MAX_FILE_BYTES, atomic_file
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.policies.networks import Network

FILE_NAME = "policy.npz"
# Version 2 is the same, with only Discrete actions, no frames and no memory. Version 1 also has no
# input layers and no fixed opponents.
VERSION = 3
_DAMAGE = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.error

Team = TypeVar("Team")


def write_teams(path: str | os.PathLike[str], teams: Sequence[Mapping[str, Any]]) -> None:
    """`teams` has the fields of each TeamPolicy."""
    arrays: dict[str, Any] = {}
    described = [
        renamed(team, "observation", "recipe")
        | {"agents": list(map(str, team["agents"])), "function": None}
        | {"axes": team["axes"] and asdict(team["axes"])}
        | {"network": _described(team["network"], f"{index}.", arrays)}
        for index, team in enumerate(teams)
    ]
    header = json.dumps({"format": "team-policy", "version": VERSION, "teams": described})
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, header=np.array(header), **arrays)


def read_teams(path: Any, make: Callable[..., Team]) -> list[Team]:
    """What `make` gives for each team's fields."""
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
                team["network"] = _network(team["network"], f"{index}.", stored)
                team["axes"] = team.get("axes") and Axes.from_json(team["axes"])
                teams.append(make(**renamed(team, "recipe", "observation")))
    except GameError:
        raise
    except _DAMAGE as error:
        raise GameError(f"{file} is missing, damaged or not a policy file: {error}") from None
    return teams


def _described(network: Network, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Its fields for the header. Its numbers go into `arrays`."""
    arrays |= {prefix + name: array for name, array in network.arrays.items()}
    memory = network.memory and _described(network.memory, f"{prefix}memory.", arrays)
    return vars(network) | {"arrays": list(network.arrays), "memory": memory}


def _network(fields: Mapping[str, Any], prefix: str, stored: Mapping[str, np.ndarray]) -> Network:
    arrays = {name: stored[prefix + name] for name in fields["arrays"]}
    memory = fields.get("memory") and _network(fields["memory"], f"{prefix}memory.", stored)
    return Network(**{**fields, "arrays": arrays, "memory": memory})


def renamed(fields: Mapping[str, Any], old: str, new: str) -> dict[str, Any]:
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
