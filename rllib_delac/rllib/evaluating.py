"""`Algorithm.evaluate`, on the training env or the one that `evaluation_config` names."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.utils import metrics as keys

from rllib_delac.errors import SetupError
from rllib_delac.evaluation.scorer import Scorer
from rllib_delac.rllib.options import changed, no_effect, same, spelled
from rllib_delac.rllib.reporting import episode_results, team_returns
from team_symmetric_envs.envs.spec import EnvSpec

_USUAL_DURATION = AlgorithmConfig().evaluation_duration, "episodes"


def usable_evaluation_config(config: Any) -> dict[str, Any] | None:
    """Only the env and the callbacks can differ from training's."""
    given, usable = config.evaluation_config, {}
    if isinstance(given, AlgorithmConfig):
        given = {k: v for k, v in changed(given).items() if not k.startswith("evaluation_")}
    for key, value in (given or {}).items():
        if key in ("env", "env_config", "callbacks") or key.startswith("callbacks_"):
            usable["callbacks_class" if key == "callbacks" else key] = value
        elif not same(value, False if key == "explore" else vars(config).get(key, ...)):
            reason = (
                "evaluation plays the policy as it is, and only its env and callbacks may differ"
            )
            no_effect(f"{spelled(key)} in evaluation_config", reason)
    return usable or None


def check_fits(trained: EnvSpec, other: EnvSpec) -> None:
    """Team sizes may differ, since a team's agents share one module."""
    spaces = [[(t.width, t.num_actions, t.masked) for t in x.teams] for x in (trained, other)]
    if spaces[0] != spaces[1]:
        raise SetupError(
            "The env of evaluation_config clashes with env. By team, its observations' width, "
            f"actions and masking are {spaces[1]}, but the policy has {spaces[0]}. "
            "Give both the same spaces."
        )


def evaluate(algorithm: Any, scorer: Scorer) -> dict[str, Any]:
    config, group = algorithm.evaluation_config, algorithm.eval_env_runner_group
    on_runners = group is not None and config.sampler == "stock"
    if on_runners:
        group.sync_weights(from_worker_or_learner_group=algorithm.learner_group)
    _call_back(algorithm, "on_evaluate_start")
    networks, duration = algorithm.networks(scorer), _duration(config)
    amount, unit = (config.scoring_steps, "timesteps") if duration == _USUAL_DURATION else duration
    with algorithm.playing("returns", amount) as bar:
        episodes = scorer.play(networks, config.longest_episode, amount, unit, bar)
    results = {
        "equilibrium": scorer.score(networks),
        "team_return_mean": team_returns(config.env_info, episodes),
        keys.ENV_RUNNER_RESULTS: episode_results(config.env_info, episodes)
        | {keys.NUM_EPISODES: len(episodes)},
    }
    custom = config.custom_evaluation_function
    own = _own_results(custom(algorithm, group)) if custom else {}
    if on_runners and not custom:
        _play_on_runners(algorithm, *duration)
    for part in (_logged(algorithm.metrics), own):
        runners = results[keys.ENV_RUNNER_RESULTS] | part.get(keys.ENV_RUNNER_RESULTS, {})
        results |= {**part, keys.ENV_RUNNER_RESULTS: runners}
    _call_back(algorithm, "on_evaluate_end", evaluation_metrics=results)
    return results


def _logged(metrics: Any) -> Mapping[str, Any]:
    try:
        return metrics.peek(keys.EVALUATION_RESULTS, default={}, latest_merged_only=True)
    except (ValueError, TypeError):  # RLlib refuses that for a value that was never merged.
        return metrics.peek(keys.EVALUATION_RESULTS, default={})


def _duration(config: Any) -> tuple[int, str]:
    return config.evaluation_duration, config.evaluation_duration_unit


def _own_results(answer: Any) -> Mapping[str, Any]:
    results = answer[0] if isinstance(answer, tuple) and answer else answer
    if not isinstance(results, Mapping):
        raise SetupError(
            "custom_evaluation_function must return (results, env steps, agent steps), where "
            f"results is a dict, not {answer!r}."
        )
    return results


def _play_on_runners(algorithm: Any, amount: int, unit: str) -> None:
    """RLlib's own runners call the episode callbacks, and log what those do."""
    group, longest = algorithm.eval_env_runner_group, algorithm.evaluation_config.longest_episode
    remote = group.num_healthy_remote_workers()
    play = partial(_play, -(-amount // max(remote, 1)), unit, longest)
    logged = group.foreach_env_runner(play, local_env_runner=not remote)
    algorithm.metrics.aggregate(logged, key=(keys.EVALUATION_RESULTS, keys.ENV_RUNNER_RESULTS))


def _play(amount: int, unit: str, longest: int, runner: Any) -> Any:
    """Sampling by steps, since RLlib would wait for ever for an episode that never ends."""
    done, turn = 0, runner.num_envs
    for taken in range(0, amount if unit == "timesteps" else amount * longest, turn):
        parts = runner.sample(num_timesteps=turn, explore=False, force_reset=taken == 0)
        done += sum(part.is_done for part in parts)
        if unit == "episodes" and (done >= amount or (taken >= longest * turn and not done)):
            break
    return runner.get_metrics()


def _call_back(algorithm: Any, event: str, **more: Any) -> None:
    arguments = {"algorithm": algorithm, "metrics_logger": algorithm.metrics, **more}
    functions = getattr(algorithm.config, f"callbacks_{event}")
    make_callback(event, algorithm.callbacks, functions, kwargs=arguments)
