"""The config and Learner of an algorithm that has a central critic."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor

from rllib_delac.critics.base import OPTIONAL_SETTINGS, Critic
from rllib_delac.critics.counts.critic import no_counts
from rllib_delac.critics.counts.modules import FORMS, default_form
from rllib_delac.critics.factored.critic import FactoredCritic, no_levels
from rllib_delac.critics.own.inputs import sees_alike
from rllib_delac.critics.registry import BUILT_IN, FOR_OWN_REWARDS, checked_critic
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.errors import POOL_REWARDS, SetupError
from rllib_delac.names import IMPORT_PATH
from rllib_delac.rllib.config import OffPolicyConfig
from rllib_delac.rllib.learner import Group, TeamLearner
from rllib_delac.rllib.per_module import SHAPE, custom_spec, network_shape
from rllib_delac.rllib.settings import Derived
from rllib_delac.sampling.makers import imported
from team_symmetric_envs.envs.spec import EnvSpec
from team_symmetric_envs.errors import unknown_name


class CriticLearner(TeamLearner):
    def build(self) -> None:
        super().build()
        self.critic = self.config.critic_class(self.spec)(self)
        self.saved_parts.append(self.critic)

    def parameter_groups(self) -> Iterable[Group]:
        if CRITIC in self.module:
            parameters = [p for p in self.module[CRITIC].net.parameters() if p.requires_grad]
            yield Group(CRITIC, "critic", parameters, "critic_lr", self.config.critic_betas)

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        self.critic.track_inputs(batch)

    def compute_loss_for_module(self, *, batch: Any, fwd_out: Any, **_: object) -> Tensor:
        return self.critic.loss(fwd_out, batch)

    def log_critic_regret(self, games: Any) -> None:
        """Only where there may be no exact model to score against."""
        if not self.spec.tabulated and (regret := self.critic.regret(games)) is not None:
            self.metrics.log_value((CRITIC, "critic_regret"), regret)


class CriticConfig(OffPolicyConfig):
    CRITICS: ClassVar[Mapping[str, type[Critic]]]
    OWN_CRITICS: ClassVar[bool] = False  # Whether `critic` also takes a user's class.

    @classmethod
    def unsupported(cls, spec: EnvSpec) -> str | None:
        if spec.own_rewards:
            return cls.unbinnable(spec) or cls.no_own_critic(spec)
        if "factored" in cls.CRITICS and not no_levels(spec):
            return unequal_payoffs(spec)
        return cls.unbinnable(spec) or unequal_payoffs(spec) or no_counts(spec)

    @classmethod
    def no_own_critic(cls, spec: EnvSpec) -> str | None:
        """Why none of its critics for own rewards serves the env, or None if one does."""
        reasons = [cls.CRITICS[name].unsupported(spec, None) for name in cls.own_critics()]
        if not reasons:
            return "it has no critic for own rewards, so pool them"
        return reasons[0] if all(reasons) else None

    @classmethod
    def own_critics(cls) -> list[str]:
        return [name for name in FOR_OWN_REWARDS if name in cls.CRITICS]

    @property
    def seeks_own(self) -> bool:
        """To choose a critic for own rewards is to ask for them."""
        return self.env_info.spec.own_rewards or self.critic in FOR_OWN_REWARDS

    def checked(self, name: str, value: Any) -> Any:
        """A user's critic becomes its class, since workers have no user's registry or modules."""
        if name != "critic":
            return super().checked(name, value)
        names = [*["auto"] * (self.SETTINGS[name].default == "auto"), *self.CRITICS]
        if isinstance(value, str) and value in names:
            return value if value in BUILT_IN else self.CRITICS[value]
        if isinstance(value, str) and IMPORT_PATH.fullmatch(value) and self.OWN_CRITICS:
            value = imported(value)
        if isinstance(value, str) or not self.OWN_CRITICS:
            raise SetupError(unknown_name("critic value", value, names))
        return checked_critic(value)

    def chosen_critic(self, spec: EnvSpec) -> Derived:
        """What "auto" stands for."""
        if spec.own_rewards and self.own_critics():
            plain = not (self.recurrent or spec.sizes_vary)
            name = self.own_critics()[-1 if sees_alike(spec) and plain else 0]
            return Derived(name, "each agent seeks its own reward")
        if custom_spec(self, CRITIC):
            return Derived("counts", "rl_module_spec names the critic's module")
        barred = self.paper_preset or FactoredCritic.unsupported(spec, self)
        if spec.large_scenario and not barred:
            return Derived("factored", "the scenario has too many states and counts for a table")
        if spec.sizes_vary and not FactoredCritic.unsupported(spec, self):
            return Derived("factored", "team sizes vary")
        form = default_form(spec.roster)
        size = "small enough" if form == "table" else "too large"
        return Derived(form, f"only counts matter, and their table is {size} to learn whole")

    def critic_name(self, spec: EnvSpec) -> str:
        critic = self.chosen_critic(spec).value if self.critic == "auto" else self.critic
        return getattr(critic, "__name__", critic)

    def critic_class(self, spec: EnvSpec) -> type[Critic]:
        own = isinstance(self.critic, type)
        return self.critic if own else self.CRITICS[self.critic_name(spec)]

    def trusted(self, spec: EnvSpec) -> EnvSpec:
        """Without `check_symmetry`, the env is taken to be symmetric."""
        if self.critic in FOR_OWN_REWARDS:
            spec = replace(spec, own_rewards=True)
        if self.check_symmetry:
            return spec
        return replace(spec, traits=replace(spec.traits, asymmetry=None, unequal_rewards=None))

    def check_fit(self, spec: EnvSpec) -> None:
        super().check_fit(self.trusted(spec))
        self.check_critic(self.trusted(spec))

    def check_critic(self, spec: EnvSpec) -> None:
        name = self.critic_name(spec)
        if custom_spec(self, CRITIC) and name != "counts":
            raise SetupError(
                f"critic={name!r} clashes with rl_module_spec[{CRITIC!r}], whose module is a "
                "critic over counts. Leave one out."
            )
        if spec.own_rewards and name in BUILT_IN and name not in FOR_OWN_REWARDS:
            raise SetupError(
                f"{self.title}'s {name!r} critic learns one payoff a team, but each agent is to "
                "seek its own reward. Set critic to 'auto'."
            )
        critic = self.critic_class(spec)
        if (self.recurrent and not critic.RECALLS) or (spec.sizes_vary and not critic.MIXES_SIZES):
            lack = "knows one size of team"
            if self.recurrent and not critic.RECALLS:
                lack = "would know less than recurrent actors remember"
            raise SetupError(f"{self.title}'s {name!r} critic {lack}. Use DelAC's critic 'auto'.")
        if reason := critic.unsupported(spec, self):
            other = "smooth" if not no_counts(spec) else "factored" if spec.levels else "pooled"
            other = other if name in FORMS and other in self.CRITICS else "auto"
            raise SetupError(
                f"{self.title}'s {name!r} critic does not fit this env: {reason}. "
                f"Set critic to {other!r}."
            )

    def check_batches(self) -> None:
        super().check_batches()
        over_counts = self.critic_name(self.env_info.learner_spec) in FORMS
        if over_counts and self.minibatch_steps < self.total_train_batch_size:
            raise SetupError(
                "A critic over counts fits all its rows at once: unset minibatch_size."
            )

    def env_defaults(self, spec: EnvSpec) -> tuple[Mapping[str, Any], str]:
        if defaults := self.critic_class(spec).DEFAULTS:
            return defaults, f"the critic is {self.critic_name(spec)!r}"
        return super().env_defaults(spec)

    def unused_settings(self, spec: EnvSpec) -> dict[str, str]:
        unread = (self.SETTINGS.keys() & OPTIONAL_SETTINGS) - set(self.critic_class(spec).READS)
        reason = f"the {self.critic_name(spec)!r} critic does not use it"
        return super().unused_settings(spec) | dict.fromkeys(sorted(unread), reason)

    def derived_settings(self) -> dict[str, Derived]:
        chosen = self.chosen_critic(self.env_info.learner_spec) if self.critic == "auto" else None
        return ({"critic": chosen} if chosen else {}) | super().derived_settings()

    def bound(self) -> Self:
        config = super().bound()
        if config.env_info.spec.layout == 1 and not config.standardise:
            # In runs of that layout, `standardise` also chose the betas.
            config.settings({name: (0.9, 0.999) for name in self.SETTINGS if "betas" in name})
        return config

    def module_settings(self, module: str) -> Sequence[str]:
        if module == CRITIC:
            return ("critic_lr", "lr_decay", "grad_clip", *SHAPE, "_model_config")
        return super().module_settings(module)

    def critic_model_config(self) -> dict[str, Any]:
        return self.team_model_config(0) | network_shape(self, CRITIC)

    def learner_only_specs(self) -> dict[str, RLModuleSpec]:
        spec = self.env_info.learner_spec
        module = self.critic_class(spec).module_spec(spec, self)
        return {CRITIC: replace(module, learner_only=True)} if module else {}


def unequal_payoffs(spec: EnvSpec) -> str | None:
    example = spec.traits.unequal_rewards
    if spec.own_rewards or not example:
        return None
    return f"a team has one payoff, but {example}. {POOL_REWARDS}"
