"""Binding a config to its env: its teams, their modules, the sampler and the env's defaults."""

from __future__ import annotations

import logging
import secrets
from dataclasses import replace
from functools import partial
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig

from rllib_delac import version1
from rllib_delac.algorithms.base.evaluating import check_fits, usable_evaluation_config
from rllib_delac.algorithms.base.options import (
    WORKING,
    drop_ignored,
    episode_events,
    no_effect,
    same,
)
from rllib_delac.algorithms.base.per_module import (
    check_modules,
    usable_overrides,
    with_module_ids,
)
from rllib_delac.algorithms.base.settings import Unchosen
from rllib_delac.errors import SetupError
from rllib_delac.sampling.array_runner import ArrayEnvRunner
from rllib_delac.sampling.env_info import EnvInfo, PolicyMapping, describe
from rllib_delac.sampling.opponents import Opponents, with_opponents
from rllib_delac.sampling.players import faces_function
from rllib_delac.sampling.source import EnvSource
from rllib_delac.sampling.stock_env import INFO_KEY, TeamMultiAgentEnv
from rllib_delac.sampling.stock_runner import make_connector
from team_symmetric_envs.games import checks

logger = logging.getLogger(__name__)


def bind(config: Any) -> None:
    tidy(config)
    if config.env is None:
        raise SetupError("The config has no env. Call .environment(...) on it.")
    if not config.knows_env:
        config.explicit = tuple(name for name in config.SETTINGS if _is_chosen(config, name))
    elif version1.is_old(config.env_info):
        for name in version1.drop_unread_options(config):
            no_effect(name, "this checkpoint is of format version 1, which did not read it")
    if config.sampler != "stock" and (events := episode_events(config)):
        logger.warning("%s needs sampler='stock', so this run uses that slower one.", events[0])
        config.sampler = "stock"
    info, learners = meet_env(config), config.learner_info
    config.algorithm_config_overrides_per_module = usable_overrides(config)
    check_modules(config)
    config.check_fit(learners)
    _warn_of_unused(config, learners)
    if config.initial_strategies is not None:
        actions = info.roster.num_actions
        checks.profile(config.initial_strategies, actions, name="initial_strategies")
    _fill_in(config, learners)
    config.check_batches()
    if config.seed is not None or config.stream_seed is None:
        config.stream_seed = secrets.randbits(63) if config.seed is None else config.seed
    choose_runner(config)


def tidy(config: Any) -> None:
    """Check the settings, and drop RLlib's options that would do nothing, with a warning."""
    config.check_settings()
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


def _is_chosen(config: Any, name: str) -> bool:
    value, setting = getattr(config, name), config.SETTINGS[name]
    preset = config.paper_preset and same(value, setting.paper)
    return not (value is None or isinstance(value, Unchosen) or preset)


def meet_env(config: Any) -> EnvInfo:
    """Describe the env, unless that is done, and give its teams their modules."""
    params = dict(config.env_config)
    info = known = params.pop(INFO_KEY, None)
    if config.env is not TeamMultiAgentEnv:
        info = describe(EnvSource.of(config.env), params, config.env_layout)
    elif repr(params) != repr(info.params) or config.env_layout < info.layout:
        info = describe(info.source, params, min(config.env_layout, info.layout))
    elif config.in_evaluation:
        return info
    if known and known.renamed and len(known.renamed) == info.roster.num_teams:
        info = replace(info, renamed=known.renamed)
    if config.in_evaluation:
        check_fits(known, info)
        info = replace(info, renamed=known.module_ids)
    config.opponents = Opponents.of(config.opponents)
    info = with_opponents(with_module_ids(config, info), config.opponents, config.policies_to_train)
    if info.own_states:
        singly = config.seats_agents(info) or faces_function(info) or config.sampler == "stock"
        info = replace(info, counted=not singly)
    config.env, config.env_config = TeamMultiAgentEnv, {**params, INFO_KEY: info}
    config.policies, config.policy_mapping_fn = set(info.module_ids), PolicyMapping(info)
    return info


def choose_runner(config: Any) -> None:
    stock = config.sampler == "stock"
    config.env_runner_cls = None if stock else ArrayEnvRunner
    config._module_to_env_connector = partial(make_connector, config.env_info) if stock else None


def _fill_in(config: Any, info: EnvInfo) -> None:
    """The defaults that SETTINGS leaves to the env."""
    column = None if config.paper_preset else config.defaults_column(info)
    for name, setting in config.SETTINGS.items():
        if setting.unset or setting.depends_on_env or setting.yields:
            setattr(config, name, setting.resolve(getattr(config, name), config, info, column))


def _warn_of_unused(config: Any, info: EnvInfo) -> None:
    for name, reason in config.unused_settings(info).items():
        if getattr(config, name) not in (
            config.SETTINGS[name].default,
            config.SETTINGS[name].paper,
        ):
            no_effect(name, reason)
