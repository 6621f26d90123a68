"""A run's checkpoints, written atomically and verified before they are read."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rllib_delac.errors import SetupError
from rllib_delac.evaluation.stored import verify, write_manifest
from rllib_delac.records import DamagedError
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.runs.storage import PARTIAL, Storage

logger = logging.getLogger(__name__)

KEPT = 3
_PATTERN = "checkpoint_[0-9]*"


def save_checkpoint(
    storage: Storage, algorithm: TeamAlgorithm, progress: Mapping[str, Any]
) -> Path:
    """Write `checkpoint_<steps>`, then drop all but the newest few."""
    final = storage.path / f"checkpoint_{algorithm.steps_sampled:09d}"
    partial = final.with_name(PARTIAL + final.name)
    try:
        algorithm.save_to_path(partial)
        write_manifest(partial, partial.rglob("*"), progress)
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


def newest_whole(storage: Storage) -> tuple[Path, dict[str, Any]] | None:
    """The newest checkpoint that verifies, with a warning for each newer one. None if empty."""
    folders = list_checkpoints(storage.path)
    for folder in reversed(folders):
        try:
            return folder, verify(folder)
        except DamagedError as error:
            if folder == folders[0]:
                raise DamagedError(f"{error} No whole checkpoint is left: start anew.") from None
            logger.warning("%s Using the one before it.", storage.as_given(error))
    return None
