"""`train`: one run from start to finish."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

from rllib_delac.algorithms.registry import algorithm_name, config_class, display_name
from rllib_delac.compat import version1
from rllib_delac.errors import SetupError
from rllib_delac.progress import progress_bar
from rllib_delac.records import plain_settings
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.config import TeamConfig
from rllib_delac.runs.checkpoints import newest_whole
from rllib_delac.runs.folder import RunFolder, read_run, stored_opponents
from rllib_delac.runs.history import Row, history_row, thinned
from rllib_delac.runs.identity import opponents_identity
from rllib_delac.runs.result import Result, make_result
from rllib_delac.runs.storage import exclusive, open_storage
from rllib_delac.runtime.cluster import start_ray
from rllib_delac.runtime.process import left_as_found
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs.cli.tables import console, plain
from team_symmetric_envs.games import checks

CHECKPOINT_EVERY = 10_240


@left_as_found()
def train(
    source: Any,
    algo: str | type = "delac",
    steps: int = 50_000,
    seed: int = 0,
    preset: str | None = None,
    out: str | os.PathLike[str] | None = None,
    env_config: Mapping[str, Any] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    rewards: str | None = None,
    opponents: Mapping[str, Any] | None = None,
    initial_policy: Any = None,
    resume: bool = False,
    checkpoint_every: int = CHECKPOINT_EVERY,
    address: str | None = None,
    progress: bool | None = None,
) -> Result:
    """Train `algo` for at least `steps` joint actions, in whole iterations.

    `source` is anything that `parallel_env` takes, a function that makes an outside env, or such a
    function's name as "module:function". `env_config` holds its parameters, and `settings` the
    algorithm's. `rewards` says what to do where teammates' differ: pool them by "mean" or "sum", or
    let each agent seek its "own". `opponents` maps teams to fixed policies, trained ones or
    functions `(observation, agent) -> probabilities`, which the other teams learn to answer. `out`
    is a folder or URI for checkpoints and metrics, and `resume` continues the run in it. `address`
    names a Ray cluster. `progress` shows a bar and the settings that came from the env, by default
    only on a terminal. `algo` may also be a config class, or "module:Class". The actors start as
    `initial_policy`, which may have been trained at another team size.
    """
    source = EnvSource.of(source).pooling(rewards)
    unbound = make_config(source, algo, steps, seed, preset, env_config, settings)
    steps, seed = checks.whole_number("steps", steps), unbound.seed
    checkpoint_every = checks.whole_number("checkpoint_every", checkpoint_every, 1)
    if resume and out is None:
        raise SetupError("--resume needs --out, the folder of the run to continue.")
    title = display_name(algo)
    with ExitStack() as stack:
        folder = saved = known = stored = None
        storage = None if out is None else stack.enter_context(open_storage(out))
        if storage and resume and (stored := read_run(storage.path)):
            unbound.env_layout = stored["layout"]
            if opponents is None:
                opponents, known = stored_opponents(storage.path, stored), stored["opponents"]
        config = (
            unbound.multi_agent(opponents=opponents)
            .rl_module(initial_policy=initial_policy)
            .bound()
        )
        if storage:
            arguments = {"algo": algorithm_name(algo), "steps": steps, "seed": seed}
            arguments["preset"] = preset or "default"
            arguments["given_settings"] = plain_settings(settings or {})
            arguments["opponents"] = known or opponents_identity(config.env_info)
            warm = initial_policy is not None or bool(stored and stored.get("initial_policy"))
            arguments["initial_policy"] = warm
            folder = RunFolder(storage, arguments, config)
            folder.check(resume)  # Before the lock, so that a refused folder stays as it was.
            stack.enter_context(exclusive(storage))
            stack.callback(folder.events.close)
            folder.check(resume)
            saved = newest_whole(storage)
            if warm and initial_policy is None and not saved:
                raise SetupError(f"{out} has no checkpoint yet. Give its initial policy again.")
        start_ray(address)
        if sys.stderr.isatty() if progress is None else progress:
            _show_derived(config)
            config.derived_shown = True
        algorithm = config.build_algo()
        stack.callback(algorithm.stop)
        state: dict[str, Any] = {"steps": 0, "history": [untrained_row(algorithm)], "returns": None}
        if saved:
            algorithm.restore_from_path(saved[0])
            state = saved[1]
            if state["steps"] < steps:
                state["history"] = list(map(version1.history_row, state["history"]))
        state["frozen"] = config.env_info.frozen
        state["settings"] = plain_settings(config.resolved_settings())
        if folder:
            folder.begin()
            stack.callback(_draw_quietly, folder, state, title)

        update = stack.enter_context(progress_bar(title, steps, algorithm.steps_sampled, progress))
        algorithm.bar = update
        for row in iterate(algorithm, steps):
            before, now = state["steps"], algorithm.steps_sampled
            state.update(steps=now, history=thinned([*state["history"], row]))
            if now >= steps and algorithm.scorer.model.game is None:
                state["returns"] = algorithm.evaluate()["team_return_mean"]
            due = (
                before == 0 or now >= steps or now // checkpoint_every > before // checkpoint_every
            )
            if folder and due:
                folder.save(algorithm, state)
            update(now, _note(row))
        if folder and saved:  # The run may have been killed between its checkpoint and these.
            folder.export(algorithm, state["history"])
        scorer = algorithm.scorer
        return make_result(algorithm.export_policy(), scorer.model, scorer.roster, state)


def make_config(
    source: Any,
    algo: str | type,
    steps: int,
    seed: int,
    preset: str | None = None,
    env_config: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> TeamConfig:
    """A config whose schedules span `steps`."""
    config = config_class(algo)().preset(preset)
    config.schedule_steps = steps = checks.whole_number("steps", steps, 1)
    config.min_sample_timesteps_per_iteration = min(
        config.min_sample_timesteps_per_iteration, steps
    )
    config.settings(settings or {}).debugging(seed=checks.whole_number("seed", seed))
    return config.environment(source, env_config=dict(env_config or {}))


def untrained_row(algorithm: TeamAlgorithm) -> Row:
    return history_row(0, {"equilibrium": algorithm.scorer.scores_at(algorithm.networks(), 0)})


def iterate(algorithm: TeamAlgorithm, steps: int) -> Iterator[Row]:
    algorithm.final_step = steps
    while algorithm.steps_sampled < steps:
        result = algorithm.train()
        yield history_row(algorithm.steps_sampled, result)


def _show_derived(config: TeamConfig) -> None:
    """One line for each reason."""
    by_reason: dict[str, list[str]] = {}
    for name, (value, reason) in config.derived_settings().items():
        by_reason.setdefault(reason, []).append(f"{name}={value}")
    for reason, settings in by_reason.items():
        line = f"Using {', '.join(settings)}, because {reason}."
        console(stderr=True).print(plain(line), soft_wrap=True)


def _note(row: Row) -> str:
    if "regret" in row:
        return f"regret {row['regret']:.2e}"
    estimate = row.get("regret_estimate")
    notes = [f"estimated regret {estimate:.2g}"] if estimate and estimate > 0 else []
    returns = " ".join(f"{v:.3g}" for k, v in row.items() if k.startswith("return/"))
    return ", ".join(notes + [f"returns {returns}"] * bool(returns))


def _draw_quietly(folder: RunFolder, state: Mapping[str, Any], title: str) -> None:
    """Also runs after Ctrl-C or a full disk, where a second error would hide the first."""
    with suppress(*([OSError] if sys.exception() else [])):
        folder.draw(state["history"], title)
