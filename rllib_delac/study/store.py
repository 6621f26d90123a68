"""A study's folder. Each trial's record is its own file, and the tables are made from them."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rllib_delac.errors import SetupError
from rllib_delac.records import DamagedError, read_record, write_csv, write_record
from rllib_delac.runs.storage import Storage
from rllib_delac.study.columns import CONTEXT, CPU, MEASURED, METRICS, RETURN

if TYPE_CHECKING:
    from rllib_delac.study.plan import Plan, Trial

logger = logging.getLogger(__name__)

VERSION = 1
STUDY_FILE, RESULTS_FILE, CURVES_FILE = "study.json", "results.csv", "curves.csv"
SIZES_FILE = "sizes.csv"
_KEYS = ("format_version", "trial", "phase", "games", "algorithm", "game_seed", "seed")
_COLUMNS = (
    *_KEYS,
    *("status", "steps_sampled", *METRICS, *(f"untrained_{metric}" for metric in METRICS)),
    *("algo", "preset", "settings", "source", "params", "steps"),
    *("seconds", "node", "worker_mb", "packages", "error", *CONTEXT),
)


class StudyStore:
    def __init__(self, storage: Storage) -> None:
        self._storage, self.path = storage, storage.path
        self.study: dict[str, Any] = {}
        if (self.path / STUDY_FILE).exists():
            self.study = read_record(self.path / STUDY_FILE, "delac-study", VERSION)

    def adopt(self, plan: Plan) -> None:
        """Take up `plan`, which may add to the stored one but must keep all its trials."""
        trials = {trial.id: trial.facts for trial in plan.trials}
        if not self.study and any((self.path / f).exists() for f in (RESULTS_FILE, CURVES_FILE)):
            raise SetupError(f"{self.path} holds results of something else. Choose another --out.")
        dropped = [f for key, f in self.study.get("trials", {}).items() if key not in trials]
        if dropped:
            raise SetupError(
                f"The study file has changed: {len(dropped)} trials in {self.path} are no longer "
                f"in it, such as {dropped[0]['algorithm']!r} on {dropped[0]['games']!r}. A resumed "
                "study may only add trials. Restore the file, or choose another --out folder."
            )
        (self.path / "trials").mkdir(exist_ok=True)
        self.update(name=plan.name, games=plan.games, algorithms=plan.algorithms, trials=trials)

    def update(self, **fields: Any) -> None:
        self.study = {"chosen": {}, "sittings": []} | self.study | fields
        write_record(self.path / STUDY_FILE, "delac-study", VERSION, self.study)
        self._storage.publish(self.path / STUDY_FILE)

    def save(self, key: str, trial: Trial, outcome: Mapping[str, Any]) -> None:
        file = self.path / "trials" / f"{key}.json"
        record = {**trial.facts, **outcome}
        if policy := record.pop("policy", None):
            self.policy_file(key).parent.mkdir(exist_ok=True)
            policy.save(self.policy_file(key))
            self._storage.publish(self.policy_file(key))
        write_record(file, "delac-trial", VERSION, record)
        self._storage.publish(file)

    def policy_file(self, key: str) -> Path:
        return self.path / "policies" / f"{key}.npz"

    def record(self, key: str) -> dict[str, Any]:
        """The trial's facts and outcome. Its status is finished, failed or missing."""
        file, facts = self.path / "trials" / f"{key}.json", self.study["trials"][key]
        known = {"trial": key, "game_seed": facts["params"].get("game_seed"), **facts}
        if file.exists():
            try:
                return known | read_record(file, "delac-trial", VERSION)
            except DamagedError as error:
                logger.warning("%s The trial counts as missing.", error)
        return known | {"status": "missing"}

    def records(self) -> Iterator[dict[str, Any]]:
        return map(self.record, self.study["trials"])

    def write_tables(self) -> None:
        teams = [team for games in self.study["games"] for team in games.get("teams", ())]
        played = [*MEASURED, *dict.fromkeys(RETURN + team for team in teams)] if teams else []
        untrained = [f"untrained_{metric}" for metric in played]
        write_csv(
            self.path / RESULTS_FILE,
            (*_COLUMNS, *played, *untrained, CPU),
            map(_flat, self.records()),
        )
        points = (point for record in self.records() for point in _curve_rows(record))
        write_csv(self.path / CURVES_FILE, (*_KEYS, "steps", *METRICS, *played), points)
        self._storage.publish(self.path / RESULTS_FILE, self.path / CURVES_FILE)
        if any("sizes" in games for games in self.study["games"]):
            points = (point for record in self.records() for point in _size_rows(record))
            columns = (*_KEYS, "team_size", "regret", *CONTEXT, *MEASURED)
            write_csv(self.path / SIZES_FILE, columns, points)
            self._storage.publish(self.path / SIZES_FILE)


def _size_rows(record: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for size, scores in zip(record.get("score_sizes", ()), record.get("by_size", ())):
        yield {key: _flat(record)[key] for key in _KEYS} | {"team_size": size, **scores}


def _curve_rows(record: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    if curve := record.get("curve"):
        flat = _flat(record)
        keys = {key: flat[key] for key in _KEYS}
        yield from (keys | dict(zip(curve, point)) for point in zip(*curve.values()))


def _flat(record: Mapping[str, Any]) -> dict[str, Any]:
    nested = {k: json.dumps(record[k]) for k in ("settings", "params", "packages") if k in record}
    return {**record, **nested, "format_version": VERSION}
