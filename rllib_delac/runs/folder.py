"""A run's folder: what it holds, and when it may be written."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ray import cloudpickle

from rllib_delac.algorithms.base.algorithm import TeamAlgorithm
from rllib_delac.errors import SetupError
from rllib_delac.records import MANIFEST, package_versions, plain, read_record, write_record
from rllib_delac.runs import checkpoints, history
from rllib_delac.runs.events import EVENTS_FILE
from rllib_delac.runs.storage import Storage, open_storage
from rllib_delac.sampling.env_info import EnvInfo
from team_symmetric_envs.envs.registry import short_name
from team_symmetric_envs.formats.interrupts import uninterrupted
from team_symmetric_envs.games.tables import Game
from team_symmetric_envs.policies.trained import FILE_NAME as POLICY_FILE
from team_symmetric_envs.policies.trained import Policy, load_policy

RUN_FILE, _KIND, VERSION = "run.json", "delac-run", 2
# What version 1 left unsaid.
_VERSION_1: dict[str, Any] = {"rewards": None, "layout": 1, "opponents": {}}
_OUTPUTS = (RUN_FILE, POLICY_FILE, history.METRICS_FILE, history.CURVE_FILE, EVENTS_FILE)
# A resumed run may be longer, and may be placed differently.
_MAY_CHANGE = ("num_env_runners", "num_learners", "num_gpus_per_learner", "num_cpus_per_env_runner")


def read_run(folder: Path) -> dict[str, Any] | None:
    """The arguments of the run in this folder, if it holds one."""
    if not (folder / RUN_FILE).exists():
        return None
    return _VERSION_1 | read_record(folder / RUN_FILE, _KIND, VERSION)


def source_identity(source: Any) -> str:
    """A name that stays the same as long as the game does, wherever its file is."""
    if isinstance(source, Game):
        tables = [v for _, v in sorted(vars(source).items()) if isinstance(v, np.ndarray | float)]
        digest = hashlib.sha256(repr(source).encode())
        for table in tables:
            digest.update(np.ascontiguousarray(table).data)
        return f"game {digest.hexdigest()[:16]}"
    return short_name(source) or getattr(source, "__name__", type(source).__name__)


def stored_policy(location: str) -> tuple[Policy, dict[str, Any] | None]:
    """The policy of a run, a checkpoint or a file, and its run's arguments if they are there."""
    if Path(location).is_file():
        return load_policy(location), read_run(Path(location).parent)
    with open_storage(location) as storage:
        path = storage.path
        within = (path / MANIFEST).exists()
        return load_policy(path), read_run(path.parent if within else path)


def stored_opponents(folder: Path, run: Mapping[str, Any]) -> dict[str, Policy]:
    """A run's fixed opponents, from its own policy file."""
    if not run["opponents"]:
        return {}
    policy = load_policy(folder) if (folder / POLICY_FILE).exists() else None
    if policy is None or any(team.partial for team in policy._teams):
        raise SetupError(
            f"{folder} does not hold its opponents, {run['opponents']}. To resume, give them again."
        )
    return dict.fromkeys(run["opponents"], policy)


def opponents_identity(info: EnvInfo) -> dict[str, str]:
    """It also checks that a checkpoint can hold them."""
    named = {info.roster.team_names[team]: p for team, p in (info.opponents or {}).items()}
    for name, player in named.items():
        try:
            cloudpickle.dumps(player)
        except Exception as error:
            raise SetupError(
                f"The opponent for {name!r} cannot be pickled into a checkpoint: {error}. "
                "Use a plain function, or train without --out."
            ) from None
    return {name: player.identity for name, player in named.items()}


class RunFolder:
    def __init__(self, storage: Storage, arguments: Mapping[str, Any], info: EnvInfo) -> None:
        self._storage, self.path = storage, storage.path
        env: dict[str, Any] = {"source": source_identity(info.source.source), "params": info.params}
        env |= {"rewards": info.source.rewards, "layout": info.layout}
        self._arguments = plain({**arguments, **env, "shape": info.shape})

    def check(self, resume: bool) -> tuple[Path, dict[str, Any]] | None:
        """Refuse to overwrite a run or to mix two. Returns the checkpoint to go on from, if any."""
        stored = read_run(self.path) if resume else None
        if stored is None:
            taken = [name for name in _OUTPUTS if (self.path / name).exists()]
            if taken or checkpoints.list_checkpoints(self.path):
                raise SetupError(
                    f"{self.path} already holds a run, which is never overwritten. "
                    "Continue it with --resume, or choose another --out folder."
                )
            return None
        for key, value in self._arguments.items():
            if key != "steps" and _essential(value) != _essential(stored[key]):
                raise SetupError(
                    f"Cannot resume {self.path}: it was started with {key} {stored[key]!r}, not "
                    f"{value!r}. Use the same, or choose another --out folder."
                )
        return checkpoints.newest_whole(self._storage)

    def begin(self) -> None:
        fields = {**self._arguments, "packages": package_versions()}
        write_record(self.path / RUN_FILE, _KIND, VERSION, fields)
        self._storage.publish(self.path / RUN_FILE)

    @uninterrupted()
    def save(self, algorithm: TeamAlgorithm, progress: Mapping[str, Any]) -> None:
        checkpoints.save_checkpoint(self._storage, algorithm, progress)
        self.export(algorithm, progress["history"])

    def export(self, algorithm: TeamAlgorithm, rows: list[history.Row]) -> None:
        algorithm.export_policy().save(self.path / POLICY_FILE)
        self._storage.publish(self.path / POLICY_FILE, *history.write_tables(self.path, rows))

    @uninterrupted()
    def draw(self, rows: list[history.Row], title: str) -> None:
        self._storage.publish(history.write_curve(self.path, rows, title))


def _essential(value: Any) -> Any:
    return (
        {k: v for k, v in value.items() if k not in _MAY_CHANGE}
        if isinstance(value, dict)
        else value
    )
