"""RLlib checkpoint folders, written atomically and verified before they are read.

Beside RLlib's pickles, each holds the policy and the exact model as plain arrays, so that scoring
one runs no stored code. `manifest.json` lists every file's SHA-256.
"""

from __future__ import annotations

import hashlib
import io
import json
import logging
import os
import shutil
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from rllib_delac.algorithms.base.algorithm import CHECKPOINT_VERSION, TeamAlgorithm
from rllib_delac.errors import SetupError
from rllib_delac.evaluation.model import Model
from rllib_delac.runs.records import DamagedError, read_record, write_record
from rllib_delac.runs.storage import PARTIAL, Storage
from team_symmetric_envs import StochasticTeamGame, TeamGame
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.policies.trained import FILE_NAME as POLICY_FILE

logger = logging.getLogger(__name__)

KEPT = 3
MANIFEST = "manifest.json"
_KIND, _MODEL_FILE, _PATTERN = "delac-checkpoint", "model.npz", "checkpoint_[0-9]*"


def save_checkpoint(
    storage: Storage, algorithm: TeamAlgorithm, progress: Mapping[str, Any]
) -> Path:
    """Write `checkpoint_<steps>`, then drop all but the newest few."""
    final = storage.path / f"checkpoint_{algorithm.steps_sampled:09d}"
    partial = final.with_name(PARTIAL + final.name)
    try:
        algorithm.save_to_path(partial)
        algorithm.export_policy().save(partial / POLICY_FILE)
        _save_model(partial / _MODEL_FILE, algorithm.scorer.model, algorithm.scorer.roster)
        files = {f.relative_to(partial).as_posix(): f for f in partial.rglob("*") if f.is_file()}
        digests = {name: _digest(file, flush=True) for name, file in files.items()}
        write_record(partial / MANIFEST, _KIND, CHECKPOINT_VERSION, {**progress, "files": digests})
        if final.exists():  # A damaged one, which the resumed run has now caught up with.
            storage.remove(final)
        partial.rename(final)
    except OSError as error:
        raise SetupError(
            f"Could not write the checkpoint {final}: {error}. Earlier checkpoints are intact. "
            "Free some space, then run again with --resume."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    storage.publish(final)
    for old in [folder for folder in list_checkpoints(storage.path) if folder <= final][:-KEPT]:
        storage.remove(old)
    return final


def list_checkpoints(run: Path) -> list[Path]:
    return sorted(run.glob(_PATTERN))


def verify(checkpoint: Path) -> dict[str, Any]:
    """The checkpoint's progress record, once every file is known to be whole."""
    progress = read_record(checkpoint / MANIFEST, _KIND, CHECKPOINT_VERSION)
    for name, digest in progress.pop("files").items():
        if not (checkpoint / name).is_file() or _digest(checkpoint / name) != digest:
            raise DamagedError(
                f"The checkpoint {checkpoint} is damaged: {name} is missing, truncated or changed."
            )
    return progress


def newest_whole(run: Path) -> tuple[Path, dict[str, Any]] | None:
    """The newest checkpoint that verifies, with a warning for each newer one. None if empty."""
    folders = list_checkpoints(run)
    for folder in reversed(folders):
        try:
            return folder, verify(folder)
        except DamagedError as error:
            if folder == folders[0]:
                raise DamagedError(f"{error} No whole checkpoint is left: start anew.") from None
            logger.warning("%s Using the one before it.", error)
    return None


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
    np.savez(path, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _digest(path: Path, flush: bool = False) -> str:
    with io.FileIO(path, "r+" if flush else "r") as file:
        if flush:
            os.fsync(file.fileno())
        return hashlib.file_digest(file, "sha256").hexdigest()
