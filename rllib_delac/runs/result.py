"""What a run returns, and scoring a stored one."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ray.tune.utils import flatten_dict

from rllib_delac.errors import SetupError
from rllib_delac.evaluation.metrics import with_uniform
from rllib_delac.evaluation.model import Model
from rllib_delac.evaluation.scorers import scorer_for
from rllib_delac.evaluation.stored import load_model, verify
from rllib_delac.records import MANIFEST, plain
from rllib_delac.runs import checkpoints
from rllib_delac.runs.folder import read_run
from rllib_delac.runs.history import Row
from rllib_delac.runs.storage import open_storage
from rllib_delac.sampling.fitting import actor_for, with_agents_of
from rllib_delac.sampling.info import describe
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs import load_policy, regret, values
from team_symmetric_envs.envs.registry import short_name
from team_symmetric_envs.games.counts import Floats, Strategies
from team_symmetric_envs.games.roster import Roster
from team_symmetric_envs.games.tables import uniform_profile
from team_symmetric_envs.policies.archive import location_of, refuse_pickles_only
from team_symmetric_envs.policies.trained import Policy

_SCORES = ("regret", "uniform_regret", "regret_error", "scored_at")


@dataclass(frozen=True, eq=False)
class Result:
    """A trained policy and its scores.

    With an exact model, `strategies` covers every state, and `values` and `regret` are exact.
    Without one, `values` is None, `strategies` is the play at the first observation, `returns` has
    each team's mean episode return, and `regret_estimate` is measured from play, and errs high.
    It is NaN where its budget cannot tell.
    With fixed opponents, the regrets are those of the teams that learn.
    A Scenario still has a `regret`, from draws, and `regret_error` is half its 95% interval.
    `scored_at` is the step of the policy that it describes: `steps`, unless the run was stopped.
    `history` has one row of metrics per iteration, after the untrained policy's.
    `settings` has every setting as training used it. It is empty for a checkpoint before format 3.
    """

    steps: int
    strategies: Strategies
    values: Floats | None
    regret: float | None
    regret_estimate: float | None
    returns: dict[str, float] | None
    history: list[Row] = field(repr=False)
    policy: Policy = field(repr=False)
    _model: Model = field(repr=False)
    _roster: Roster = field(repr=False)
    regret_error: float | None = None
    uniform_regret: float | None = None
    scored_at: int | None = None
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    _frozen: tuple[int, ...] = field(default=(), repr=False)


def make_result(
    policy: Policy, model: Model, roster: Roster, progress: Mapping[str, Any]
) -> Result:
    game, history = model.game, progress["history"]
    strategies, frozen = model.strategies(policy.networks), tuple(progress.get("frozen", ()))
    scores: dict[str, Any] = {name: history[-1].get(name) for name in _SCORES}
    if game is not None:
        profiles = strategies, with_uniform(uniform_profile(game), strategies, frozen)
        worst = (float(np.delete(regret(game, x), frozen).max()) for x in profiles)
        scores = dict(zip(_SCORES, (*worst, 0.0, progress["steps"])))
    estimate = plain(history[-1].get("regret_estimate")) if game is None else None
    if estimate is None and "estimated_at" in history[-1]:
        estimate = math.nan
    return Result(
        steps=progress["steps"],
        strategies=strategies,
        values=None if game is None else values(game, strategies),
        regret_estimate=estimate,
        returns=progress["returns"],
        history=history,
        policy=policy,
        _model=model,
        _roster=roster,
        settings=progress.get("settings", {}),
        _frozen=frozen,
        **scores,
    )


def evaluate(folder: str | os.PathLike[str], env_config: Mapping[str, Any] | None = None) -> Result:
    """Score a checkpoint, or a run's newest whole one. It starts no Ray and loads no pickle.

    What `Algorithm.save` or Tune wrote or returned will do too.
    A scenario's rules are code, which is never stored. With no table, its scores are the run's own.
    `env_config` changes a built-in env's parameters, such as `team_sizes`, and scores anew there.
    """
    with open_storage(_uri(folder)) as storage:
        path = storage.path
        for candidate in (path, *checkpoints.list_checkpoints(path)[-1:]):
            if not (candidate / MANIFEST).exists():
                refuse_pickles_only(candidate)
        single = path.name.startswith("checkpoint_") or (path / MANIFEST).exists()
        found = (path, verify(path)) if single else checkpoints.newest_whole(storage)
        if found is None:
            raise SetupError(f"{folder} holds no checkpoint. Give the --out folder of a run.")
        if env_config:
            return _rescored(load_policy(found[0]), read_run(found[0].parent), found[1], env_config)
        return make_result(load_policy(found[0]), *load_model(found[0]), found[1])


def _rescored(
    policy: Policy,
    run: Mapping[str, Any] | None,
    progress: Mapping[str, Any],
    params: Mapping[str, Any],
) -> Result:
    """Every team is scored, also one that was fixed in the run."""
    if not (run and short_name(run["source"])) or run.get("own_code"):  # It may bear such a name.
        raise SetupError(
            "Only a run's folder can name its env, and only a built-in one can be made from that. "
            "To change the parameters of any other, use `delac exploit SOURCE DIR --param ...`, "
            "or policy_regret."
        )
    if policy.recurrent:
        raise SetupError(
            "A recurrent policy has no regret against a model. Measure it by play, with "
            "`delac exploit SOURCE DIR --param ...`."
        )
    info = describe(EnvSource.of(run["source"]).pooling(run["rewards"]), run["params"] | params)
    scorer, steps = scorer_for(info), progress["steps"]
    seen = scorer.model.observations
    networks = [actor_for(policy, info, team).network(own) for team, own in enumerate(seen)]
    row = {"steps": steps, "scored_at": steps, **flatten_dict(scorer.score(networks))}
    record = {**progress, "history": [row], "returns": None, "frozen": ()}
    return make_result(with_agents_of(policy, info.spec), scorer.model, scorer.roster, record)


def _uri(stored: Any) -> Any:
    """Tune's checkpoints keep their file system apart from their path."""
    filesystem = getattr(getattr(stored, "checkpoint", None) or stored, "filesystem", None)
    scheme = getattr(filesystem, "type_name", "local")
    return location_of(stored) if scheme == "local" else f"{scheme}://{location_of(stored)}"
