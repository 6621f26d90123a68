"""RLlib's usual result keys, kept by one log for both samplers."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ray.rllib.core import ALL_MODULES
from ray.rllib.utils import metrics as keys

from rllib_delac.data.transitions import Transitions
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.envs.spec import EnvSpec

MAX_LISTED_AGENTS = 100  # Past this, the keys by agent have one entry for each team.
# Metrics that add up over an iteration. The others are means.
_SUMS = ("equilibrium_switches", "unsolved_stage_games", "solver_seconds")
_KEPT = (keys.ENV_RUNNER_RESULTS, keys.LEARNER_RESULTS, keys.EVALUATION_RESULTS)


@dataclass
class Reporter:
    """Episodes are rows: each team's return, then the length."""

    episodes: int = 0
    agent_steps: dict[str, int] = field(default_factory=dict)
    module_steps: dict[str, int] = field(default_factory=dict)
    window: np.ndarray | None = None  # The latest episodes.
    shown: dict[str, Any] = field(default_factory=dict)  # The latest value of every key.

    def report(
        self, config: Any, steps: int, iteration: Iteration, result: dict[str, Any]
    ) -> dict[str, Any]:
        """`result`, with the log's keys, and those that only earlier results had."""
        info, ended = config.env_info, np.concatenate(iteration.episodes)
        agents, modules = _steps_by_name(info, iteration.row_counts)
        self.episodes += len(ended)
        for total, new in ((self.agent_steps, agents), (self.module_steps, modules)):
            total.update({name: total.get(name, 0) + count for name, count in new.items()})
        runners = {
            keys.NUM_ENV_STEPS_SAMPLED: iteration.steps,
            keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: steps,
            keys.NUM_AGENT_STEPS_SAMPLED: agents,
            keys.NUM_AGENT_STEPS_SAMPLED_LIFETIME: self.agent_steps,
            keys.NUM_MODULE_STEPS_SAMPLED: modules,
            keys.NUM_MODULE_STEPS_SAMPLED_LIFETIME: self.module_steps,
            keys.NUM_EPISODES: len(ended),
            keys.NUM_EPISODES_LIFETIME: self.episodes,
        }
        if len(ended):
            size = max(len(ended), config.metrics_num_episodes_for_smoothing)
            self.window = np.vstack([ended[:0] if self.window is None else self.window, ended])
            self.window = self.window[-size:]
            runners["team_return_mean"] = team_returns(info, ended)
        if self.window is not None:
            runners |= episode_results(info, self.window)
        learners = iteration.learner_results()
        learners[ALL_MODULES] = {
            keys.NUM_ENV_STEPS_TRAINED: iteration.steps,
            keys.NUM_ENV_STEPS_TRAINED_LIFETIME: steps,
        }
        _merge(self.shown, {key: result[key] for key in _KEPT if key in result})
        _merge(self.shown, {keys.ENV_RUNNER_RESULTS: runners, keys.LEARNER_RESULTS: learners})
        _merge(result, self.shown)
        return result | {keys.NUM_ENV_STEPS_SAMPLED_LIFETIME: steps}

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy(vars(self))


class Iteration:
    """What the updates of one iteration sampled and logged."""

    def __init__(self) -> None:
        self.steps = 0
        self.episodes: list[np.ndarray] = []
        self.row_counts: list[list[np.ndarray]] = []  # Each batch's agent steps, by team and row.
        self.learned: list[Mapping[tuple[str, ...], float]] = []

    def add(self, spec: EnvSpec, batch: Transitions, episodes: np.ndarray) -> None:
        self.steps += len(batch)
        self.episodes.append(episodes)
        self.row_counts.append(agent_steps(spec, batch))

    def learner_results(self) -> dict[str, dict[str, float]]:
        results: dict[str, dict[str, float]] = {}
        for module, name in dict.fromkeys(key for update in self.learned for key in update):
            logged = [update[module, name] for update in self.learned if (module, name) in update]
            value = sum(logged) / (1 if name in _SUMS else len(logged))
            results.setdefault(module, {})[name] = value
        return results


def agent_steps(spec: EnvSpec, batch: Transitions) -> list[np.ndarray]:
    """How often each team's rows acted, with one row for each agent where those are apart."""
    steps = []
    for team, counts, obs in zip(spec.teams, batch.counts, batch.obs):
        counts = counts * ~team.waiting(obs)[..., None] if spec.traits.takes_turns else counts
        steps.append(counts.sum(axis=0).sum(axis=1)[:: team.rows_each].astype(np.int64))
    return steps


def team_returns(info: EnvInfo, episodes: np.ndarray) -> dict[str, float]:
    return dict(zip(info.roster.team_names, episodes[:, :-1].mean(axis=0).tolist()))


def episode_results(info: EnvInfo, episodes: np.ndarray) -> dict[str, Any]:
    """As in RLlib, an episode's return and a module's are sums over their agents."""
    sizes, means = info.spec.team_sizes, episodes[:, :-1].mean(axis=0)
    totals, lengths = episodes[:, :-1] @ sizes, episodes[:, -1]
    results: dict[str, Any] = {
        f"episode_{what}_{how}": float(getattr(values, how)())
        for what, values in (("return", totals), ("len", lengths))
        for how in ("mean", "min", "max")
    }
    results["module_episode_returns_mean"] = dict(zip(info.module_ids, (means * sizes).tolist()))
    if not info.spec.traits.unequal_rewards:
        teams = zip(_listed_agents(info), means.tolist())
        results["agent_episode_returns_mean"] = {a: x for team, x in teams for a in team}
    return results


def _listed_agents(info: EnvInfo) -> list[list[str]]:
    if sum(info.spec.team_sizes) > MAX_LISTED_AGENTS:
        return [[name] for name in info.roster.team_names]
    return [list(map(str, team.agents)) for team in info.spec.teams]


def _steps_by_name(
    info: EnvInfo, row_counts: Sequence[Sequence[np.ndarray]]
) -> tuple[dict[str, int], dict[str, int]]:
    agents: dict[str, int] = {}
    modules = {}
    for module, names, batches in zip(info.module_ids, _listed_agents(info), zip(*row_counts)):
        rows = np.sum(batches, axis=0).tolist()
        modules[module] = total = sum(rows)
        by_row = len(rows) == len(names) and not info.spec.has_flows
        agents.update(zip(names, rows) if by_row else dict.fromkeys(names, total // len(names)))
    return agents, modules


def _merge(into: dict[str, Any], new: Mapping[str, Any]) -> None:
    for key, value in new.items():
        if isinstance(value, dict):
            if not isinstance(into.get(key), dict):
                into[key] = {}
            _merge(into[key], value)
        else:
            into[key] = value
