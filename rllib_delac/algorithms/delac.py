"""DelAC: Lee and Hung, "A Multi-agent Reinforcement Learning of Team-Symmetric Stochastic Games".

One delegate actor per team is trained toward the equilibrium of a central critic's stage game.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from rllib_delac.critics.base import Targets
from rllib_delac.critics.config import CriticConfig, CriticLearner, unequal_payoffs
from rllib_delac.critics.counts.critic import no_counts
from rllib_delac.critics.factored.critic import FactoredCritic
from rllib_delac.critics.flows.critic import FlowCritic
from rllib_delac.critics.registry import CRITICS
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.fast.losses import cross_entropy
from rllib_delac.networks.custom import CustomActor
from rllib_delac.networks.modules import TeamModule, configured_mlp
from rllib_delac.rllib.algorithm import TeamAlgorithm
from rllib_delac.rllib.learner import Group, Loss, number
from rllib_delac.rllib.per_module import custom_spec
from rllib_delac.rllib.setting_types import whole
from rllib_delac.rllib.settings import RECURS, SHARED, Derived, Setting, parallel_games
from rllib_delac.sampling.exploration import Exploration
from team_symmetric_envs.envs.spec import MANY_ACTIONS, EnvSpec

# "auto" takes the flow critic from this many agents a team. Fewer gain much by watching the shares.
FEWEST_FLOWING = 50


class DelegateActor(TeamModule):
    """All of a team's agents act by it."""

    def setup(self) -> None:
        self.net = configured_mlp(self.observation_space.shape[0], self.model_config)
        self.net.append(nn.Linear(self.model_config["fcnet_hiddens"][-1], int(self.action_space.n)))
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.net]


class DelACLearner(CriticLearner):
    """The paper's Algorithm 1, with any `Critic`."""

    def learn(self, batch: Transitions) -> None:
        """From the point where a batch has been sampled, and its actions counted."""
        self.check_common_payoffs(batch)
        self.critic.observe(batch)
        for _ in range(self.critic.rounds):
            self.critic.fit()
            games = self.critic.stage_games()
            equilibria = self.critic.solve(games)
            self.fit_actors(self.critic.actor_batch(equilibria))
            self.critic.actors_fitted()
        self.log_critic_regret(games)

    def fit_actors(self, targets: Sequence[Targets]) -> None:
        """Minimise KL(equilibrium || actor), for each team that has a target with any weight."""
        teams, entropies = {}, {}
        for name, (obs, x, weights) in zip(self.module_ids, targets, strict=True):
            if weights.any():
                weights, rows = weights / weights.sum(), obs.shape[1]
                weighted = (weights * x / rows).repeat(rows, axis=0)
                teams[name] = self.module[name], obs.reshape(len(weighted), -1), weighted
                entropies[name] = -(
                    weights * (x * np.log(x + 1e-37)).sum(axis=-1, keepdims=True)
                ).sum()
        if not teams:
            return
        for _ in range(max(1, self.config.num_epochs // self.critic.rounds)):
            losses = {name: self.cross_entropy(*team) for name, team in teams.items()}
            self.descend(losses)
        for name, loss in losses.items():
            divergence = float(number(loss) - entropies[name])
            self.metrics.log_value((name, "actor_kl"), max(divergence, 0.0))

    def cross_entropy(self, actor: TeamModule, obs: np.ndarray, weighted: np.ndarray) -> Loss:
        """Minus the sum of `weighted` (N, A) times the log probabilities at `obs` (N, d)."""
        if not self.compiled:
            logs = actor.scores(self.tensor(obs)).log_softmax(dim=1)
            return (self.tensor(-weighted) * logs).sum()
        logits, back = self.compiled.scores(actor, obs)
        loss, grads = cross_entropy(logits, weighted)
        back(grads)
        return loss

    def parameter_groups(self) -> Iterable[Group]:
        yield from super().parameter_groups()
        for module in self.module_ids:
            betas = self.config.get_config_for_module(module).actor_betas
            yield Group(module, "actor", self.module[module].actor_parameters(), "lr", betas)

    def learning_rate(self, module: str, setting: str) -> float:
        config, delay = self.settings[module], self.critic.ACTOR_DELAY
        if delay == 1 or setting != "lr" or isinstance(config.lr, list | tuple):
            return super().learning_rate(module, setting)
        delayed = config.schedule_steps * config.progress(self.steps) ** delay
        return config.rate_at(config.lr, delayed)


class DelACConfig(CriticConfig):
    """The default is our most accurate form. `.preset("paper")` is Algorithm 1 as published."""

    MODULE, CUSTOM_MODULE, LEARNER = DelegateActor, CustomActor, DelACLearner
    CRITICS, OWN_CRITICS, DEFAULTS = CRITICS, True, {}
    PER_TEAM = (*CriticConfig.PER_TEAM, "actor_betas")
    # These defaults suit the critics over counts. Each other critic has its own DEFAULTS.
    SETTINGS = {
        **SHARED,
        "lr": Setting(3e-3, paper=3e-4),
        "actor_betas": Setting((0.8, 0.95), paper=(0.9, 0.999)),
        "critic": Setting("auto", paper="counts"),
        "critic_lr": Setting(1e-2, paper=3e-2),
        "critic_betas": Setting((0.9, 0.99), paper=(0.9, 0.999)),
        "critic_targets": Setting("bootstrap", paper="monte_carlo"),
        "train_batch_size": Setting(256),
        "minibatch_size": Setting(None),
        "num_epochs": Setting(4),
        "num_envs_per_env_runner": Setting(None, paper=4, unset=parallel_games(256)),
        # The paper names no activation, and tanh saturates at its critic rate.
        "activation": Setting("tanh", paper="relu"),
        "explore_by": Setting("team"),
        "epsilon_start": Setting(1.0, paper=0.0),
        "epsilon": Setting(0.6, paper=0.0),
        "replay_capacity": Setting(100_000, paper=0, type=whole(0, 10**7)),
        "replay_bytes": Setting(2**29),
        "pool_targets": Setting(True),
        "steady_selection": Setting(True, paper=False),
        "return_steps": Setting(1),
        "stage_step": Setting(0.1),
        "check_symmetry": Setting(True),
    }

    @property
    def whole_episodes(self) -> bool:
        return self.critic_targets == "monte_carlo" or super().whole_episodes

    @classmethod
    def unsupported(cls, spec: EnvSpec) -> str | None:
        if _may_pool(spec) and not spec.own_rewards:
            return cls.unbinnable(spec) or unequal_payoffs(spec)
        return super().unsupported(spec)

    def chosen_critic(self, spec: EnvSpec) -> Derived:
        spec = self.trusted(spec)
        if custom_spec(self, CRITIC) or spec.own_rewards:
            return super().chosen_critic(spec)
        if self.recurrent:
            return Derived("pooled", RECURS)
        large = min(spec.roster.team_sizes) >= FEWEST_FLOWING and not self.paper_preset
        if large and not FlowCritic.unsupported(spec, self):
            return Derived("flows", f"teams of {FEWEST_FLOWING} or more have their own states")
        if spec.sizes_vary and FactoredCritic.unsupported(spec, self):
            return Derived("pooled", "team sizes vary")
        many = spec.layout > 4 and max(spec.roster.num_actions) > MANY_ACTIONS
        if _may_pool(spec) and (not spec.small_game or no_counts(spec) or many):
            why = "a table of counts is too large" if spec.small_game else spec.unlike_a_game
            return Derived("pooled", why)
        return super().chosen_critic(spec)

    def check_fit(self, spec: EnvSpec) -> None:
        """A critic that was asked for may serve an env for which "auto" has none."""
        trusted = self.trusted(spec)
        if unequal_payoffs(trusted) or self.critic_class(spec).unsupported(trusted, self):
            super().check_fit(spec)
        self.check_critic(trusted)

    def exploration_at(self, steps: int) -> Exploration:
        spec, exploration = self.env_info.learner_spec, super().exploration_at(steps)
        by_row = not spec.one_row and self.critic_class(spec).EXPLORES_BY_ROW
        return replace(exploration, by_row=True) if by_row else exploration


def _may_pool(spec: EnvSpec) -> bool:
    """Whether "auto" may choose the pooled critic. Our own envs are games over counts."""
    return not spec.one_row and spec.layout > 1


class DelAC(TeamAlgorithm):
    CONFIG = DelACConfig
