"""One trial, as Tune runs it."""

from __future__ import annotations

import gc
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import psutil
import ray
from ray import tune

from rllib_delac.errors import SetupError
from rllib_delac.evaluation.estimator import FEWEST_STEPS, measured_regret
from rllib_delac.evaluation.scorers import scorer_for
from rllib_delac.records import package_versions
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.runs.history import Row
from rllib_delac.runs.training import iterate, make_config, untrained_row
from rllib_delac.sampling.fitting import policy_profile
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.sizes import at_size
from rllib_delac.study.columns import CONTEXT, CPU, MEASURED, METRICS, RETURN
from rllib_delac.study.plan import Trial
from team_symmetric_envs.policies.networks import Network

CURVE_POINTS = 50
RETURN_POINTS = 8  # Each costs `scoring_steps` of play.
_TRIALS_BETWEEN_COLLECTIONS = 10


class TrialRunner(tune.Trainable):
    """A whole trial is one Tune step, so Tune's overhead is paid once for it."""

    def setup(self, config: dict[str, Any], trials: Sequence[Trial] = ()) -> None:
        self._trials, self._packages, self._count = trials, package_versions(), 0

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def step(self) -> dict[str, Any]:
        started = time.perf_counter()
        try:
            outcome = {"status": "finished", **run_trial(self._trials[self.config["index"]])}
        except Exception as error:  # The same trial would fail again, so Tune must not retry it.
            outcome = {"status": "failed", "error": f"{type(error).__name__}: {error}"}
        self._count += 1
        if self._count % _TRIALS_BETWEEN_COLLECTIONS == 0:
            gc.collect()  # An Algorithm is full of reference cycles.
        outcome |= {
            "seconds": time.perf_counter() - started,
            "node": ray.get_runtime_context().get_node_id()[:12],
            "worker_mb": round(psutil.Process().memory_info().rss / 2**20),
            "packages": self._packages,
        }
        # In a list, because Tune flattens dicts and keeps statistics for every number in them.
        return {"done": True, "outcome": [outcome]}


def run_trial(trial: Trial) -> dict[str, Any]:
    facts = trial.facts
    steps = facts["steps"]
    config = make_config(
        trial.source,
        trial.classes.get(facts["algo"], facts["algo"]),
        steps,
        facts["seed"],
        facts["preset"],
        facts["params"],
        {k: trial.classes.get(str(x), x) for k, x in facts["settings"].items()},
    )
    algorithm = config.build_algo()
    try:
        untrained = [network.copy() for network in algorithm.networks()]
        returns = _returns(algorithm) if facts.get("measured") else {}
        rows = _history(algorithm, steps, returns)
        if returns:
            start, final = _from_play(algorithm, untrained, steps) | returns, rows[-1]
            outcome = {"policy": algorithm.export_policy(), **{key: final[key] for key in start}}
        elif "regret" in rows[-1]:
            scores = algorithm.scorer.score_start(config.initial_strategies)
            start = {metric: scores.get(metric) for metric in METRICS}
            outcome = {metric: rows[-1].get(metric) for metric in (*METRICS, *CONTEXT)}
        else:
            raise SetupError("The scenario is past a size limit on scoring: see the warning above.")
        if sizes := facts.get("score_sizes"):
            own = algorithm.config
            resized = partial(
                at_size, own.env_info, facts.get("size_parameter", own.size_parameter)
            )
            outcome["by_size"] = [_rescored(algorithm, resized(size), steps) for size in sizes]
    finally:
        algorithm.stop()
    points = _curve_points(rows)
    return {
        "steps_sampled": rows[-1]["steps"],
        CPU: round(rows[-1][CPU], 3),
        **outcome,
        **{f"untrained_{metric}": value for metric, value in start.items()},
        "curve": {key: [row.get(key) for row in points] for key in ("steps", *start)},
        "curve_seconds": [round(row["seconds"], 3) for row in points],
    }


def _history(algorithm: TeamAlgorithm, steps: int, returns: Mapping[str, float]) -> list[Row]:
    """Rows with the time spent training. Any `returns` are of the untrained policy.

    Later ones are played as those were, with no exploration, and off the clock.
    """
    rows = [untrained_row(algorithm) | {"seconds": 0.0, CPU: 0.0, **returns}]
    started = _clocks()
    for row in iterate(algorithm, steps):
        spent, before = _clocks() - started, rows[-1]["steps"]
        row = {key: x for key, x in row.items() if not key.startswith(RETURN)}
        if returns and RETURN_POINTS * row["steps"] // steps > RETURN_POINTS * before // steps:
            row |= _returns(algorithm)
        rows.append(row | dict(zip(("seconds", CPU), spent.tolist())))
        started = _clocks() - spent
    return rows


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def _curve_points(rows: list[Row]) -> list[Row]:
    """Rows repeat the latest score or estimate. A curve has each only where it was measured."""
    rows = [row for row in rows if row.get("scored_at", row["steps"]) == row["steps"]]
    estimated = {k for k, row in enumerate(rows) if row.get("estimated_at") == row["steps"]}
    kept = estimated | {k for k, row in enumerate(rows) if any(x.startswith(RETURN) for x in row)}
    spaced = np.linspace(0, len(rows) - 1, CURVE_POINTS - len(kept)).round().astype(int)
    return [
        {key: x for key, x in rows[k].items() if k in estimated or key not in MEASURED}
        for k in sorted({*spaced, *kept})
    ]


def _from_play(algorithm: TeamAlgorithm, networks: list[Network], steps: int) -> dict[str, float]:
    """Their figures on the final policy's budget."""
    info = algorithm.config.env_info
    return measured_regret(info, policy_profile(info, networks), _budget(algorithm, steps), [0])


def _budget(algorithm: TeamAlgorithm, steps: int) -> int:
    return algorithm.estimator.steps_due(steps, steps, algorithm.config.estimate_budget, final=True)


def _rescored(algorithm: TeamAlgorithm, info: EnvInfo, steps: int) -> dict[str, float]:
    """The final policy's regret on another env: by a model, or else from play."""
    info, networks = replace(info, recurrent=algorithm.config.recurrent), algorithm.networks()
    if scores := scorer_for(info).score(networks):
        return {key: scores[key] for key in ("regret", *CONTEXT)}
    budget = _budget(algorithm, steps) or FEWEST_STEPS
    return measured_regret(info, policy_profile(info, networks), budget, [0])


def _returns(algorithm: TeamAlgorithm) -> dict[str, float]:
    return {RETURN + team: x for team, x in algorithm.evaluate()["team_return_mean"].items()}
