"""A run's folder: what it holds, and when it may be written."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rllib_delac.errors import SetupError
from rllib_delac.records import (
    MANIFEST,
    package_versions,
    plain,
    plain_settings,
    read_record,
    write_record,
)
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.runs import checkpoints, history, identity
from rllib_delac.runs.events import EVENTS_FILE, EventsFile
from rllib_delac.runs.storage import Storage, open_storage
from team_symmetric_envs.formats.interrupts import uninterrupted
from team_symmetric_envs.policies.archive import FILE_NAME as POLICY_FILE
from team_symmetric_envs.policies.trained import Policy, load_policy

RUN_FILE, _KIND, VERSION = "run.json", "delac-run", 3
# What version 1 left unsaid.
_VERSION_1: dict[str, Any] = {"rewards": None, "layout": 1, "opponents": {}}
_OUTPUTS = (RUN_FILE, POLICY_FILE, history.METRICS_FILE, history.CURVE_FILE, EVENTS_FILE)
# A resumed run may be longer, and may be placed differently.
_MAY_CHANGE = ("num_env_runners", "num_learners", "num_gpus_per_learner", "num_cpus_per_env_runner")


def read_run(folder: Path) -> dict[str, Any] | None:
    """The arguments of the run in this folder, if it holds one."""
    if not (folder / RUN_FILE).exists():
        return None
    run = _VERSION_1 | read_record(folder / RUN_FILE, _KIND, VERSION)
    return {"given_settings": run["settings"]} | run  # Before version 3, it held no others.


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


class RunFolder:
    def __init__(self, storage: Storage, arguments: Mapping[str, Any], config: Any) -> None:
        self._storage, self.path, self.events = storage, storage.path, EventsFile(storage.path)
        info, self._config = config.env_info, config
        source, spec = info.source.source, info.spec
        env: dict[str, Any] = {"source": identity.source_identity(source), "params": info.params}
        env |= {"fields": identity.source_fields(source), "rewards": info.source.rewards}
        self._arguments = plain({**arguments, **env, "layout": spec.layout, "shape": spec.shape})
        self._play = identity.sample_play(info)

    def check(self, resume: bool) -> None:
        """Refuse to overwrite a run, or to mix two. It writes nothing."""
        stored = read_run(self.path) if resume else None
        if stored is None:
            taken = [name for name in _OUTPUTS if (self.path / name).exists()]
            if taken or checkpoints.list_checkpoints(self.path):
                raise SetupError(
                    f"{self.path} already holds a run, which is never overwritten. "
                    "Continue it with --resume, or choose another --out folder."
                )
            return
        for key, value in self._arguments.items():
            if key != "steps" and _essential(value) != _essential(stored.get(key, value)):
                raise SetupError(
                    f"Cannot resume {self.path}: it was started with {key.removeprefix('given_')} "
                    f"{stored[key]!r}, not {value!r}. "
                    "Use the same, or choose another --out folder."
                )
        plays = stored.get("sample_play"), self._play
        if all(play is not None for play in plays) and not identity.same_play(*plays):
            raise SetupError(
                f"Cannot resume {self.path}: it was started on another game, since the same seeds "
                "and actions now give other rewards or states. Choose another --out folder. If "
                f"the change is meant, delete sample_play from its {RUN_FILE}."
            )

    def begin(self) -> None:
        derived = {name: own.reason for name, own in self._config.derived_settings().items()}
        fields = {**self._arguments, "settings": plain_settings(self._config.resolved_settings())}
        fields |= {"derived": derived, "packages": package_versions(), "sample_play": self._play}
        fields["own_code"] = identity.is_code(self._config.env_info.source.source)
        write_record(self.path / RUN_FILE, _KIND, VERSION, fields)
        self._storage.publish(self.path / RUN_FILE)

    @uninterrupted()
    def save(self, algorithm: TeamAlgorithm, progress: Mapping[str, Any]) -> None:
        checkpoints.save_checkpoint(self._storage, algorithm, progress)
        self.export(algorithm, progress["history"])

    @uninterrupted()
    def export(self, algorithm: TeamAlgorithm, rows: list[history.Row]) -> None:
        algorithm.export_policy().save(self.path / POLICY_FILE)
        tables = history.write_metrics(self.path, rows), self.events.write(rows)
        self._storage.publish(self.path / POLICY_FILE, *tables)

    @uninterrupted()
    def draw(self, rows: list[history.Row], title: str) -> None:
        self._storage.publish(history.write_curve(self.path, rows, title))


def _essential(value: Any) -> Any:
    return (
        {k: v for k, v in value.items() if k not in _MAY_CHANGE}
        if isinstance(value, dict)
        else value
    )
