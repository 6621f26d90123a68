"""What a checkpoint holds beside RLlib's pickles, so that scoring it runs no stored code.

That is the policy, the exact model as plain arrays, and `manifest.json`, which has the run's
progress and each file's SHA-256.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from ray.tune.utils import flatten_dict

from rllib_delac.evaluation.model import Model
from rllib_delac.records import MANIFEST, DamagedError, read_record, write_record
from team_symmetric_envs import StochasticTeamGame, TeamGame
from team_symmetric_envs.formats.disk import atomic_file
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.policies.archive import FILE_NAME as POLICY_FILE
from team_symmetric_envs.policies.trained import Policy

CHECKPOINT_VERSION = 3
_KIND, _MODEL_FILE = "delac-checkpoint", "model.npz"


def save_plain(
    folder: Path, policy: Policy, model: Model, roster: Roster, progress: Mapping[str, Any]
) -> list[Path]:
    """`progress` has `steps`, the latest `scores`, `frozen` and `settings`. Gives the files."""
    files = [folder / POLICY_FILE, folder / _MODEL_FILE]
    policy.save(files[0])
    _save_model(files[1], model, roster)
    row = {"steps": progress["steps"], **flatten_dict(progress["scores"])}
    record = {"steps": row["steps"], "history": [row], "returns": None}
    write_manifest(folder, files, record | {key: progress[key] for key in ("frozen", "settings")})
    return [*files, folder / MANIFEST]


def write_manifest(folder: Path, files: Iterable[Path], progress: Mapping[str, Any]) -> None:
    listed = [file for file in files if file.is_file() and file != folder / MANIFEST]
    digests = {file.relative_to(folder).as_posix(): _digest(file, flush=True) for file in listed}
    write_record(folder / MANIFEST, _KIND, CHECKPOINT_VERSION, {**progress, "files": digests})


def verify(checkpoint: Path) -> dict[str, Any]:
    """The checkpoint's progress record, once every file is known to be whole."""
    progress = read_record(checkpoint / MANIFEST, _KIND, CHECKPOINT_VERSION)
    for name, digest in progress.pop("files").items():
        if not (checkpoint / name).is_file() or _digest(checkpoint / name) != digest:
            raise DamagedError(
                f"The checkpoint {checkpoint} is damaged: {name} is missing, truncated or changed."
            )
    return progress


def load_model(checkpoint: Path) -> tuple[Model, Roster]:
    with np.load(checkpoint / _MODEL_FILE, allow_pickle=False) as stored:
        header = json.loads(str(stored["header"]))
        roster = Roster(**header["roster"])
        observations = [stored[f"observations{team}"] for team in range(roster.num_teams)]
        tables = {name: stored[name][()] for name in header["tables"]}
    kind = TeamGame if "payoffs" in tables else StochasticTeamGame
    game = kind(**header["roster"], **tables) if tables else None
    return Model(game, observations, header["state_labels"]), roster


def _save_model(path: Path, model: Model, roster: Roster) -> None:
    names = ("payoffs", "rewards", "transitions", "discount", "initial")
    arrays = {name: getattr(model.game, name) for name in names if hasattr(model.game, name)}
    header = {
        "roster": {field.name: getattr(roster, field.name) for field in fields(Roster)},
        "tables": list(arrays),
        "state_labels": model.state_labels,
    }
    arrays |= {f"observations{team}": seen for team, seen in enumerate(model.observations)}
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _digest(path: Path, flush: bool = False) -> str:
    with io.FileIO(path, "r+" if flush else "r") as file:
        if flush:
            os.fsync(file.fileno())
        return hashlib.file_digest(file, "sha256").hexdigest()
