"""What RLlib lets users say of single modules: their ids, overrides, shapes and classes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass, replace
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModule
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode
from ray.rllib.policy.policy import PolicySpec

from rllib_delac.data.transitions import CRITIC
from rllib_delac.errors import SetupError
from rllib_delac.rllib.options import changed, no_effect, same, spelled
from rllib_delac.rllib.settings import Unchosen
from rllib_delac.sampling.info import EnvInfo, PolicyMapping, fit_for_folders
from rllib_delac.sampling.source import ship_with_pickles

SHAPE = {"hidden_layers": "fcnet_hiddens", "activation": "fcnet_activation"}
_LSTM = {"use_lstm": "recurrent", "max_seq_len": "max_seq_len", "lstm_cell_size": "lstm_cell_size"}
NOT_RECURRENT = "the actors are not recurrent"
_EPISODES_TRIED = 32
_ONE_EACH = "each team has one module of its own"


def with_module_ids(config: Any, info: EnvInfo) -> EnvInfo:
    """Follow a policy mapping that gives each team one id of its own, and warn of any other."""
    mapping = config.policy_mapping_fn
    if not (isinstance(mapping, PolicyMapping) or mapping is config.DEFAULT_POLICY_MAPPING_FN):
        ids = [_ids_of(mapping, team.agents) for team in info.spec.teams]
        names = tuple(next(iter(team)) for team in ids)
        if split := [name for name, team in zip(info.roster.team_names, ids) if len(team) > 1]:
            no_effect("policy_mapping_fn", f"it splits team {split[0]!r}, but {_ONE_EACH}")
        elif len(set(names)) < len(names):
            no_effect("policy_mapping_fn", f"it merges teams, but {_ONE_EACH}")
        elif not fit_for_folders(names):
            no_effect("policy_mapping_fn", f"ids name folders, and {names} are not all free to")
        else:
            info = replace(info, renamed=names)
    ours = isinstance(mapping, PolicyMapping) and set(config.policies) == mapping.ids
    if not ours and set(config.policies) not in ({DEFAULT_MODULE_ID}, set(info.module_ids)):
        no_effect("policies", f"{_ONE_EACH}, and their ids are {', '.join(info.module_ids)}")
    elif isinstance(config.policies, Mapping) and any(map(_says_more, config.policies.values())):
        no_effect("A PolicySpec in policies", "use algorithm_config_overrides_per_module")
    return info


def _ids_of(mapping: Any, agents: list[Any]) -> set[Any]:
    """A mapping may draw at random, or read the episode's id."""
    episodes = [MultiAgentEpisode(id_=f"{k:032x}") for k in range(_EPISODES_TRIED)]
    asked = [(agent, episodes[0]) for agent in agents] + [(agents[0], e) for e in episodes]
    try:
        return {mapping(agent, episode) for agent, episode in asked}
    except Exception as error:
        raise SetupError(
            f"policy_mapping_fn failed on the agents of {agents[0]}'s team: {error!r}. "
            "Mend it, or leave it out: each team gets a module by itself."
        ) from error


def _says_more(spec: Any) -> bool:
    parts = vars(spec) if isinstance(spec, PolicySpec) else spec
    values = parts.values() if isinstance(parts, Mapping) else parts or ()
    return any(value is not None and not same(value, {}) for value in values)


def usable_overrides(config: Any) -> dict[str, dict[str, Any]]:
    """`algorithm_config_overrides_per_module`, checked, and without what cannot differ."""
    usable: dict[str, dict[str, Any]] = {}
    for module, given in config.algorithm_config_overrides_per_module.items():
        if isinstance(given, AlgorithmConfig):
            given = {k: v for k, v in changed(given).items() if not same(v, vars(config).get(k))}
        allowed = config.module_settings(module)
        for key, value in given.items():
            key = {"lambda": "lambda_", "model_config": "_model_config"}.get(key, key)
            if key in allowed:
                value = config.checked(key, value) if key in config.SETTINGS else value
                usable.setdefault(module, {})[key] = value
                continue
            may = ", ".join(map(spelled, allowed))
            reason = f"only {may} may differ there" if may else "no module of that id learns"
            no_effect(
                f"{spelled(key)} in algorithm_config_overrides_per_module[{module!r}]", reason
            )
    return usable


def own_spec(config: Any, module: str) -> RLModuleSpec:
    """What the user's `rl_module_spec` says of this team's module."""
    spec = config._rl_module_spec
    spec = getattr(spec, "rl_module_specs", spec)
    spec = spec.get(module) if isinstance(spec, Mapping) else None if module == CRITIC else spec
    return spec or RLModuleSpec()


def custom_spec(config: Any, module: str) -> RLModuleSpec | None:
    """The user's own class for a team's actor or the critic, with all its `model_config`."""
    spec = own_spec(config, module)
    replaceable = _has_critic(config) if module == CRITIC else config.CUSTOM_MODULE
    if spec.module_class in (None, config.MODULE) or not replaceable:
        return None
    ship_with_pickles(spec.module_class)
    return replace(spec, model_config=_model_config(config, module))


def _has_critic(config: Any) -> bool:
    return "critic" in config.SETTINGS


def network_shape(config: Any, module: str) -> dict[str, Any]:
    """An explicit setting comes before `model_config`, and that before a default."""
    asked, own = _model_config(config, module), config.get_config_for_module(module)
    explicit = _explicit(config, module)
    shape = {
        key: getattr(own, name) if name in explicit or key not in asked else asked[key]
        for name, key in SHAPE.items()
    }
    return shape | {"fcnet_hiddens": list(shape["fcnet_hiddens"])}


def adopt_lstm(config: Any) -> None:
    """RLlib's `use_lstm` stands for `recurrent`, with the sizes beside it, unless those are set."""
    specs = getattr(config._rl_module_spec, "rl_module_specs", None)
    modules = [*(specs if isinstance(specs, Mapping) else ()), DEFAULT_MODULE_ID]
    for module in [*modules, *config.algorithm_config_overrides_per_module]:
        asked = {} if custom_spec(config, module) else _model_config(config, module)
        config.recurrent = config.recurrent or bool(asked.get("use_lstm"))
        chosen = asked if asked.get("use_lstm") else _model_config(config, module, True)
        for name in ("max_seq_len", "lstm_cell_size") if config.recurrent else ():
            if name in chosen and isinstance(getattr(config, name), Unchosen):
                setattr(config, name, config.checked(name, chosen[name]))


def check_modules(config: Any) -> None:
    """Warn of each part of `rl_module_spec` and `model_config` that is not followed."""
    modules, whole = config.env_info.module_ids, config._rl_module_spec
    if _has_critic(config) and own_spec(config, CRITIC) != RLModuleSpec():
        modules = (*modules, CRITIC)
    if hasattr(whole, "rl_module_specs"):
        specs = whole.rl_module_specs
        for module in specs.keys() - set(modules) if isinstance(specs, Mapping) else ():
            no_effect(f"rl_module_spec[{module!r}]", f"the modules' ids are {', '.join(modules)}")
        if whole.multi_rl_module_class is not MultiRLModule or whole.model_config:
            no_effect("rl_module_spec's own class and model_config", "only its modules' are used")
    for module in modules:
        spec, custom = own_spec(config, module), custom_spec(config, module)
        if not custom and (spec.catalog_class or spec.module_class not in (None, config.MODULE)):
            no_effect(
                "rl_module_spec's class",
                "only an actor's or a central critic's module_class can be replaced",
            )
        if getattr(spec, "load_state_path", None):
            no_effect("rl_module_spec's load_state_path", "use restore_from_path")
        if not custom:
            _check_model_config(config, module)
        elif config.initial_strategies is not None and module != CRITIC:
            raise SetupError(
                "initial_strategies clashes with rl_module_spec, whose module sets its own start. "
                "Leave one out."
            )
        elif config.normalise_observations is True:
            no_effect(
                f"normalise_observations for {module!r}", "rl_module_spec's module sees raw ones"
            )


def _check_model_config(config: Any, module: str) -> None:
    explicit, shape = _explicit(config, module), network_shape(config, module)
    settings = {key: name for name, key in SHAPE.items()}
    for key, value in _model_config(config, module, chosen_only=True).items():
        if key in _LSTM:
            if not same(value, getattr(config, _LSTM[key])):
                reason = f"all teams share the setting {_LSTM[key]}, which comes first"
                no_effect(f"{key} in model_config", reason if config.recurrent else NOT_RECURRENT)
        elif key not in settings:
            if not (key == "vf_share_layers" and value is False):
                no_effect(f"{key} in model_config", f"only {', '.join(settings | _LSTM)} are read")
        elif settings[key] not in explicit:
            config.checked(settings[key], "silu" if same(value, "swish") else value)
        elif not same(list(value) if isinstance(value, tuple) else value, shape[key]):
            no_effect(f"{key} in model_config", f"{settings[key]} is set too, and comes first")


def _explicit(config: Any, module: str) -> set[str]:
    return {*config.explicit, *config.algorithm_config_overrides_per_module.get(module, ())}


def _model_config(config: Any, module: str, chosen_only: bool = False) -> dict[str, Any]:
    """With `chosen_only`, it lacks what a DefaultModelConfig fills in by itself."""
    merged: dict[str, Any] = {}
    own = config.get_config_for_module(module)
    usual = asdict(DefaultModelConfig()) if chosen_only else {}
    for part in (config._model_config, own._model_config, own_spec(config, module).model_config):
        if is_dataclass(part) and not isinstance(part, type):
            part = {k: v for k, v in asdict(part).items() if not same(v, usual.get(k, ...))}
        merged.update(part or {})
    return merged
