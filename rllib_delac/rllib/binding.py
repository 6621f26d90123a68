"""Binding a config to its env: its teams, their modules, the sampler and the env's defaults."""

from __future__ import annotations

import logging
import secrets
from dataclasses import fields, replace
from functools import partial
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig

from rllib_delac.compat import version1
from rllib_delac.errors import SetupError
from rllib_delac.names import IMPORT_PATH
from rllib_delac.rllib.array_runner import ArrayEnvRunner
from rllib_delac.rllib.evaluating import check_fits, usable_evaluation_config
from rllib_delac.rllib.learner import TeamLearner
from rllib_delac.rllib.options import WORKING, drop_ignored, episode_events, no_effect, same
from rllib_delac.rllib.per_module import (
    adopt_lstm,
    check_modules,
    custom_spec,
    usable_overrides,
    with_module_ids,
)
from rllib_delac.rllib.settings import RECURS, Derived, Unchosen
from rllib_delac.rllib.stock_env import INFO_KEY, TeamMultiAgentEnv
from rllib_delac.rllib.stock_runner import make_connector
from rllib_delac.sampling.actors import ContinuousActor
from rllib_delac.sampling.fitting import faces_function
from rllib_delac.sampling.info import EnvInfo, PolicyMapping, describe
from rllib_delac.sampling.makers import imported
from rllib_delac.sampling.opponents import Opponents, with_opponents
from rllib_delac.sampling.sizes import at_size, check_rows, with_sizes
from rllib_delac.sampling.source import EnvSource, ship_with_pickles
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.games import checks

logger = logging.getLogger(__name__)


def bind(config: Any) -> None:
    tidy(config)
    if config.env is None:
        raise SetupError("The config has no env. Call .environment(...) on it.")
    adopt_lstm(config)
    if not config.knows_env:
        config.explicit = tuple(name for name in config.SETTINGS if _is_chosen(config, name))
    elif isinstance(config.env_info, version1.Version1Info):
        for name in version1.drop_unread_options(config):
            no_effect(name, "this checkpoint is of format version 1, which did not read it")
    if config.sampler != "stock" and (events := episode_events(config)):
        logger.warning("%s needs sampler='stock', so this run uses that slower one.", events[0])
        config.sampler = "stock"
    info = meet_env(config)
    learners = info.learner_spec
    config.algorithm_config_overrides_per_module = usable_overrides(config)
    check_modules(config)
    _check_actors(config, info)
    config.check_bins(learners)
    config.check_fit(learners)
    _warn_of_unused(config, learners)
    if config.initial_strategies is not None:
        actions = info.roster.num_actions
        checks.profile(config.initial_strategies, actions, name="initial_strategies")
    _fill_in(config, learners)
    _fit_copies(config, info)
    config.check_bins(learners)
    config.check_batches()
    if config.seed is not None or config.stream_seed is None:
        config.stream_seed = secrets.randbits(63) if config.seed is None else config.seed
    choose_runner(config)


def tidy(config: Any) -> None:
    """Check the settings, and drop RLlib's options that would do nothing, with a warning."""
    config.check_settings()
    if config._learner_class is not None:
        config._learner_class = checked_learner(config._learner_class)
    drop_ignored(config, (*WORKING, *config.OPTIONS, *config.SETTINGS))
    config.evaluation_config = usable_evaluation_config(config)
    if config.evaluation_duration == "auto":
        no_effect("evaluation_duration='auto'", "evaluation never runs beside training")
        config.evaluation_duration = AlgorithmConfig().evaluation_duration
    if (size := config._train_batch_size_per_learner) is not None:
        if (
            _is_chosen(config, "train_batch_size")
            and not config.knows_env
            and size != config.train_batch_size
        ):
            no_effect("train_batch_size", "train_batch_size_per_learner is set too")
        config.train_batch_size = config.checked("train_batch_size", size)
        config._train_batch_size_per_learner = None


def checked_learner(learner: Any) -> type:
    """A user's Learner class, or "module:Class"."""
    if isinstance(learner, str) and IMPORT_PATH.fullmatch(learner):
        learner = imported(learner)
    wanted = ("learn", "parameter_groups")
    missing = [
        name
        for name in wanted
        if getattr(learner, name, None) in (None, getattr(TeamLearner, name))
    ]
    if missing or not (isinstance(learner, type) and issubclass(learner, TeamLearner)):
        raise SetupError(
            f"learner_class {getattr(learner, '__name__', learner)!r} lacks our Learners' "
            f"{' and '.join(missing or ['base class'])}. Subclass the config's LEARNER, which for "
            "DelAC is DelACLearner."
        )
    ship_with_pickles(learner)
    return learner


def _is_chosen(config: Any, name: str) -> bool:
    value, setting = getattr(config, name), config.SETTINGS[name]
    preset = config.paper_preset and same(value, setting.paper)
    return not (value is None or isinstance(value, Unchosen) or preset)


def meet_env(config: Any) -> EnvInfo:
    """Describe the env, unless that is done, and give its teams their modules."""
    params = dict(config.env_config)
    info = known = params.pop(INFO_KEY, None)
    if config.env is not TeamMultiAgentEnv:
        info = describe(EnvSource.of(config.env), params, config.env_layout, config.resolution)
        if config.team_size_range and config.size_parameter not in params:
            info = at_size(info, config.size_parameter, config.team_size_range[1])
            params = info.params
    elif _is_outdated(info, params, config):
        layout = min(config.env_layout, info.spec.layout)
        info = describe(info.source, params, layout, config.resolution)
    elif config.in_evaluation:
        return info
    else:
        info = EnvInfo(**{field.name: getattr(info, field.name) for field in fields(info)})
    if known and known.renamed and len(known.renamed) == info.roster.num_teams:
        info = replace(info, renamed=known.renamed)
    if config.in_evaluation:
        check_fits(known.spec, info.spec)
        info = replace(info, renamed=known.module_ids)
    else:
        info = with_sizes(info, config.size_parameter, config.team_size_range)
    config.opponents = Opponents.of(config.opponents)
    info = replace(info, recurrent=config.recurrent)
    info = with_opponents(with_module_ids(config, info), config.opponents, config.policies_to_train)
    if config.num_envs_per_env_runner == 1 and not info.spec.traits.follows_seed:
        # Nothing could show whether its copies disturb one another, and the user asks for one.
        traits = replace(info.spec.traits, one_copy=info.spec.traits.one_copy or "one is asked for")
        info = replace(info, spec=replace(info.spec, traits=traits))
    if info.spec.own_states:
        singly = config.needs_single_agents(info.spec) or faces_function(info) or info.has_memory
        by_counts = not singly and config.sampler != "stock"
        info = replace(info, spec=replace(info.spec, by_counts=by_counts))
    check_rows(info)
    config.env, config.env_config = TeamMultiAgentEnv, {**params, INFO_KEY: info}
    config.policies, config.policy_mapping_fn = set(info.module_ids), PolicyMapping(info)
    return info


def _is_outdated(info: EnvInfo, params: dict[str, Any], config: Any) -> bool:
    older, finer = config.env_layout < info.spec.layout, config.resolution != info.spec.resolution
    wanted = config.team_size_range and (config.size_parameter, *config.team_size_range)
    resized = info.sizes and info.size_range != wanted and not config.in_evaluation
    return older or finer or bool(resized) or repr(params) != repr(info.params)


def _check_actors(config: Any, info: EnvInfo) -> None:
    """Memory, a range of sizes and an initial policy each need some things of the run."""
    custom = any(custom_spec(config, module) for module in info.learner_ids)
    for name, asked in (("recurrent", config.recurrent), ("initial_policy", config.initial_policy)):
        if asked and config.ACTORLESS:
            fitting = ", ".join(key for key, cls in config.FAMILY.items() if not cls.ACTORLESS)
            raise SetupError(
                f"{config.title} cannot take {name}: it has no actor network, and plays a table of "
                f"stage solutions by the present observation. These can: {fitting}."
            )
        if asked and custom:
            raise SetupError(f"{name} clashes with rl_module_spec's own actor. Leave one out.")
    if config.initial_policy and config.initial_strategies is not None:
        raise SetupError("initial_policy clashes with initial_strategies. Leave one out.")
    if config.sampler == "stock" and (info.has_memory or info.sizes):
        raise _not_stock("team_size_range" if info.sizes else "our recurrent policies")


def _not_stock(what: str) -> SetupError:
    return SetupError(
        f"RLlib's own runner cannot take {what}. Use sampler='array', and no callbacks on episodes."
    )


def _fit_copies(config: Any, info: EnvInfo) -> None:
    """Some envs decide for themselves how many games run at once."""
    spec, name = info.spec, "num_envs_per_env_runner"
    if config.sampler == "stock":
        continuous = any(isinstance(x, ContinuousActor) for x in (info.opponents or {}).values())
        if spec.worlds or continuous:
            what = "VMAS's batch" if spec.worlds else "a fixed opponent's continuous actions"
            raise _not_stock(what)
    if games := spec.worlds or bool(spec.traits.one_copy):
        reason = spec.traits.one_copy or "the env is a batch of that many games"
        if name in config.explicit and getattr(config, name) != games:
            no_effect(name, f"there must be {games:d}, because {reason}")
        setattr(config, name, int(games))
        config.derived[name] = Derived(int(games), reason)


def choose_runner(config: Any) -> None:
    stock = config.sampler == "stock"
    config.env_runner_cls = None if stock else ArrayEnvRunner
    config._module_to_env_connector = partial(make_connector, config.env_info) if stock else None


def _fill_in(config: Any, spec: EnvSpec) -> None:
    """Give each setting that was not chosen its default on this env, and note why."""
    special, why = ({}, "") if config.paper_preset else config.env_defaults(spec)
    if config.recurrent and not config.paper_preset:
        special = {**special, **config.RECURRENT_DEFAULTS}
    unused = config.unused_settings(spec)
    for name, setting in config.SETTINGS.items():
        if (value := getattr(config, name)) is not None and not isinstance(value, Unchosen):
            continue
        usual = setting.unset(config, spec) if setting.unset else setting.default
        found = special[name] if name in special and name not in unused else usual
        found = found(config, spec) if callable(found) else found
        value, reason = found if isinstance(found, Derived) else (found, why)
        if config.recurrent and name in config.RECURRENT_DEFAULTS and reason == why:
            reason = RECURS
        setattr(config, name, value)
        if value != usual or isinstance(usual, Derived):
            config.derived[name] = Derived(value, reason)


def _warn_of_unused(config: Any, spec: EnvSpec) -> None:
    for name, reason in config.unused_settings(spec).items():
        setting = config.SETTINGS[name]
        if getattr(config, name) not in (setting.default, setting.paper):
            no_effect(name, reason)
