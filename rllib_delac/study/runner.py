"""Running a study's unfinished trials on Ray Tune."""

from __future__ import annotations

import io
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray import tune

from rllib_delac.errors import SetupError
from rllib_delac.progress import progress_bar
from rllib_delac.runs.storage import exclusive, open_storage
from rllib_delac.runtime.cluster import require_resources, start_ray
from rllib_delac.runtime.process import environment
from rllib_delac.study.choosing import choose_settings
from rllib_delac.study.columns import SCORE, SEARCH, fate, search_name
from rllib_delac.study.matches import play_matches
from rllib_delac.study.plan import Plan, Trial, make_plan
from rllib_delac.study.spec import read_study
from rllib_delac.study.store import StudyStore
from rllib_delac.study.trial import TrialRunner

# Tune keeps an object for every trial of an experiment, so long studies run as several.
TRIALS_PER_EXPERIMENT = 1000
RETRIES = 3
STALL_SECONDS = 300
_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
}

Report = Callable[[str, Trial, Mapping[str, Any]], None]


class Outcome(NamedTuple):
    finished: int
    failed: int
    ran: int
    diverged: int  # Of those that failed.


def run_study(
    file: str | Path, out: str | Path, address: str | None = None, parallel: int | None = None
) -> Outcome:
    """Run every trial of the study that `out` does not hold yet. Failed ones are tried again."""
    plan = make_plan(read_study(Path(file)), Path(file))
    with open_storage(out) as storage, exclusive(storage):
        store = StudyStore(storage)
        store.adopt(plan)
        pending = {t.id: t for t in plan.trials if store.record(t.id)["status"] != "finished"}
        try:
            if pending:
                start_ray(address)
                require_resources([{"CPU": 1}] * (parallel or 1), "the study's trials")
                _run_pending(plan, store, pending, parallel)
            else:  # Records may have been copied in from another folder.
                choose_settings(plan, store)
        finally:
            store.write_tables()
        play_matches(plan, store)
        fates = Counter(map(fate, store.records()))
    failed = fates["failed"] + fates["diverged"]
    return Outcome(fates["finished"], failed, len(pending), fates["diverged"])


def _run_pending(
    plan: Plan, store: StudyStore, pending: dict[str, Trial], parallel: int | None
) -> None:
    total, counts, began = len(plan.trials), Counter[str](), time.monotonic()
    with progress_bar("trials", total, total - len(pending)) as update:

        def report(key: str, trial: Trial, outcome: Mapping[str, Any]) -> None:
            store.save(key, trial, outcome)
            counts.update({outcome["status"]: 1, "steps": outcome.get("steps_sampled", 0)})
            done = total - len(pending) + counts["finished"] + counts["failed"]
            update(done, f"{counts['failed']} failed")

        for phase in (SEARCH, SCORE):
            chosen = choose_settings(plan, store) if phase == SCORE else {}
            trials = [
                (key, _with_settings(trial, chosen.get(search_name(trial.facts), {})))
                for key, trial in pending.items()
                if trial.facts["phase"] == phase
            ]
            for start in range(0, len(trials), TRIALS_PER_EXPERIMENT):
                _tune(trials[start : start + TRIALS_PER_EXPERIMENT], parallel, report)
    cores = parallel or ray.cluster_resources().get("CPU", 1)
    sitting = {"seconds": time.monotonic() - began, "steps": counts["steps"], "cores": cores}
    store.update(sittings=[*store.study["sittings"], sitting])


def _with_settings(trial: Trial, settings: Mapping[str, Any]) -> Trial:
    return replace(trial, facts=trial.facts | {"settings": trial.facts["settings"] | settings})


class _Recorder(tune.Callback):
    def __init__(self, trials: list[tuple[str, Trial]], report: Report) -> None:
        self._trials, self._report, self._active = trials, report, time.monotonic()

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles callbacks for its own resuming, which a study does not use."""
        return {}

    def on_trial_result(self, *, trial: Any, result: dict[str, Any], **info: Any) -> None:
        self._record(trial, result["outcome"].pop())

    def on_trial_error(self, *, trial: Any, **info: Any) -> None:
        cause = str(trial.get_error() or "its worker kept dying").strip().rpartition("\n")[2]
        self._record(trial, {"status": "failed", "error": cause})

    def _record(self, tune_trial: Any, outcome: Mapping[str, Any]) -> None:
        key, trial = self._trials[tune_trial.config["index"]]
        self._report(key, trial, outcome)

    def on_step_end(self, *, trials: list[Any], **info: Any) -> None:
        if any(trial.status == "RUNNING" for trial in reversed(trials)):
            self._active = time.monotonic()
        elif time.monotonic() - self._active > STALL_SECONDS:
            free, total = (
                x().get("CPU", 0) for x in (ray.available_resources, ray.cluster_resources)
            )
            raise SetupError(
                f"No trial could start for {STALL_SECONDS} s, and {free:g} of the cluster's "
                f"{total:g} CPUs are free. If none is, add nodes. Otherwise a worker could not "
                "start: see whether its machine is overloaded. Run the same command to resume."
            )


def _tune(trials: list[tuple[str, Trial]], parallel: int | None, report: Report) -> None:
    # Results come back through the driver, so workers need no shared disk.
    with (
        tempfile.TemporaryDirectory(prefix="delac-tune-", ignore_cleanup_errors=True) as scratch,
        environment(_TUNE_SETTINGS),
        redirect_stdout(io.StringIO()),  # Tune prints a banner even when told to be silent.
    ):
        tune.Tuner(
            tune.with_parameters(TrialRunner, trials=[trial for _, trial in trials]),
            param_space={"index": tune.grid_search(list(range(len(trials))))},
            tune_config=tune.TuneConfig(reuse_actors=True, max_concurrent_trials=parallel),
            run_config=tune.RunConfig(
                name=os.path.basename(scratch),
                storage_path=scratch,
                verbose=0,
                callbacks=[_Recorder(trials, report)],
                failure_config=tune.FailureConfig(max_failures=RETRIES),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
