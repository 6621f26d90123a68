"""The one on-policy training step, with RLlib's PPO loss."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.utils.schedules.scheduler import Scheduler
from torch.nn.functional import mse_loss

from rllib_delac.algorithms.policy_gradient.compiled import ppo_loss, value_loss
from rllib_delac.algorithms.policy_gradient.gaussian import centred_actions, with_one_view_each
from rllib_delac.algorithms.policy_gradient.samples import Samples
from rllib_delac.data.returns import flow_returns, lambda_returns, log_probs, row_means
from rllib_delac.data.rows import Rows
from rllib_delac.data.transitions import Transitions
from rllib_delac.networks.modules import track_inputs
from rllib_delac.rllib.learner import Group, Loss, TeamLearner


class OnPolicyLearner(TeamLearner, PPOTorchLearner):
    def learn(self, batch: Transitions) -> None:
        pairs = zip(self.spec.teams, self.team_modules)
        each = [team.rows_each if module.gaussian else 1 for team, module in pairs]
        batch = with_one_view_each(batch.by_action(), each)
        self.unroll(batch.obs, batch.new_obs)
        prepared = {
            name: (
                self.prepare(team, batch),
                present & (np.arange(present.shape[1]) % each[team] == 0),
            )
            for team, name in enumerate(self.module_ids)
            if (present := batch.present(team)).any()
        }
        for name in () if self.compiled else prepared:  # RLlib's loss reads these schedulers.
            bonus = float(self.settings[name].entropy_at(self.steps))
            self.entropy_coeff_schedulers_per_module[name] = Scheduler(
                fixed_value_or_schedule=bonus, framework="torch", device=self.device
            )
        for teams in self.minibatches(prepared, len(batch), self.config.num_epochs):
            self.descend({name: self.loss(name, samples) for name, samples in teams.items()})
        for teams in self.minibatches(prepared, len(batch), self.config.extra_critic_epochs):
            errors = {name: self.value_error(name, samples) for name, samples in teams.items()}
            self.descend(errors, only="critic")

    def minibatches(
        self, prepared: dict[str, tuple[Samples, np.ndarray]], steps: int, epochs: int
    ) -> Iterator[dict[str, Samples]]:
        """Each epoch deals the steps out once. An absent agent gives no sample."""
        parts = -(-self.config.total_train_batch_size // self.config.minibatch_steps)

        def of(steps: np.ndarray) -> dict[str, Samples]:
            return {
                name: samples if chosen.all() else samples.only(np.flatnonzero(chosen))
                for name, (samples, present) in prepared.items()
                if (chosen := present & steps[:, None]).any()
            }

        if parts == 1 and epochs:
            yield from filter(None, [of(np.ones(steps, dtype=bool))] * epochs)
            return
        for _ in range(epochs):
            runs = self.rng.permutation(-(-steps // self.run_length))
            dealt = runs.repeat(self.run_length)[:steps] % parts
            yield from filter(None, (of(dealt == part) for part in range(parts)))

    def loss(self, name: str, samples: Samples) -> Loss:
        """RLlib's PPO loss. It is linear in the advantages, which carry the rows' weights."""
        module, config = self.module[name], self.settings[name]
        loss: Loss
        if self.compiled:
            loss, metrics = ppo_loss(self.compiled, module, samples, config, self.steps)
            self.metrics.log_dict(metrics, key=name)
        else:
            columns = {
                Columns.ACTIONS: samples.actions,
                Columns.ACTION_DIST_INPUTS: samples.logs,
                Columns.ACTION_LOGP: samples.drawn_logs,
                Columns.ADVANTAGES: samples.advantages,
                Columns.VALUE_TARGETS: samples.targets,
            }
            forward = {
                Columns.ACTION_DIST_INPUTS: samples.obs.apply(module.scores, self.tensor),
                Columns.EMBEDDINGS: samples.seen.apply(module.outputs, self.tensor),
            }
            batch = {key: self.tensor(column) for key, column in columns.items()}
            loss = self.compute_loss_for_module(
                module_id=name, config=config, batch=batch, fwd_out=forward
            )
        if samples.vacant:
            loss = loss + self.value_error(name, samples.vacant, config.vf_loss_coeff)
        return loss

    def value_error(self, name: str, samples: Samples, weight: float = 1.0) -> Loss:
        """The critic's mean squared error, times `weight`."""
        module = self.module[name]
        error: Loss
        if self.compiled:
            error = weight * value_loss(self.compiled, module, samples, weight)[0]
        else:
            outputs = samples.seen.apply(module.outputs, self.tensor)
            error = weight * mse_loss(outputs, self.tensor(samples.targets))
        return error + self.value_error(name, samples.vacant, weight) if samples.vacant else error

    def prepare(self, team: int, batch: Transitions) -> Samples:
        module, rows = self.team_modules[team], batch.counts[team].shape[1]
        obs, inputs = Rows.of(batch.obs[team], rows), self.critic_input(team, batch)
        seen = obs if inputs is batch.obs[team] else Rows.of(inputs, rows)
        returns, targets = self.returns(team, batch)
        if self.config.standardise:
            present = batch.present(team)
            earned = targets[present.any(axis=1) if targets.shape[1] == 1 else present]
            module.scale.track(earned.mean(), earned.std(), self.tracking_rate)

        own = self.spec.teams[team]
        if module.gaussian:
            logs = obs.each(partial(self.call, module.scores))
            actions = centred_actions(own, batch.counts[team])
        else:
            logs = obs.each(lambda distinct: log_probs(self.scores(module, distinct)))
            actions = batch.actions(team).ravel()
        returns, targets = (x.repeat(rows // x.shape[1], axis=1) for x in (returns, targets))
        advantages = self.advantages(team, batch, seen, logs, returns) * batch.weights(team)
        if self.spec.traits.takes_turns:
            advantages = advantages * ~own.waiting(batch.obs[team])
        targets = module.scale.to_outputs(targets)
        return Samples(obs, seen, actions, logs, advantages.ravel(), targets.ravel())

    def returns(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lambda-return, and its critic's target. Shape (B, R) or (B, 1)."""
        r_t, ended, last = self.outcomes(team, batch)
        own = self.settings[self.module_ids[team]]
        discount_t, lambda_ = own.gamma * ~ended, own.lambda_
        v_t = (
            self.values(team, self.next_critic_input(team, batch)) if discount_t.any() else 0 * r_t
        )
        pooled = self.config.POOLS_REWARDS or not batch.relative_rewards
        if not batch.flows or (r_t.shape[1] == 1 and pooled):
            returns = lambda_returns(r_t, discount_t, v_t, last, lambda_)
            if pooled:
                return returns, returns
            # Teammates see the same, so after this step each expects their mean.
            relative = batch.relative_rewards[team][:, 0]
            return returns + np.take_along_axis(relative, batch.actions(team), axis=1), returns
        flows = batch.flows[team]
        r_t = r_t[:, 0] if pooled else r_t[..., None] + batch.relative_rewards[team]
        returns = flow_returns(r_t, discount_t[:, 0], v_t, flows, batch.last, lambda_)
        # The value loss has no weights, so all of a state's actions get their agents' mean.
        means = row_means(returns, flows.sum(axis=3)).repeat(flows.shape[2], axis=1)
        return returns.reshape(len(batch), -1), means

    def critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        """Shape (B, k, w)."""
        return batch.obs[team]

    def next_critic_input(self, team: int, batch: Transitions) -> np.ndarray:
        return batch.new_obs[team]

    def outcomes(self, team: int, batch: Transitions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rewards that the critic predicts, where they end, and where their run is cut.

        An agent that leaves without terminating is cut off, so its value bootstraps.
        """
        left = batch.ended[team] | (batch.new_agents[team] == 0)
        return batch.rewards[team], batch.ended[team], batch.last[:, None] | left

    def track_inputs(self, batch: Transitions) -> None:
        super().track_inputs(batch)
        for team, module in enumerate(self.team_modules):
            inputs = self.critic_input(team, batch)
            own = inputs is batch.obs[team]
            seen = batch.seen(team) if own else inputs.reshape(-1, inputs.shape[2])
            track_inputs(module.critic_layers, seen)

    def values(self, team: int, inputs: np.ndarray) -> np.ndarray:
        """Shape (..., w) -> (...), in reward units."""
        module, rows = self.team_modules[team], inputs.reshape(-1, inputs.shape[-1])
        if self.compiled:
            outputs = self.run(module.critic_layers, rows)
        else:
            outputs = self.call(module.outputs, rows)
        return module.scale.to_values(outputs.reshape(inputs.shape[:-1]))

    def advantages(
        self, team: int, batch: Transitions, seen: Rows, logs: np.ndarray, returns: np.ndarray
    ) -> np.ndarray:
        """Generalised advantage estimates, standardised as RLlib does. Shape (B, R)."""
        advantages = returns - seen.each(partial(self.values, team)).reshape(returns.shape)
        taken = advantages[batch.present(team)]
        return (advantages - taken.mean()) / (taken.std() or 1)

    def parameter_groups(self) -> Iterable[Group]:
        for name in self.module_ids:
            module = self.module[name]
            yield Group(name, "actor", module.actor_parameters(), "lr")
            if parameters := module.critic_parameters():
                yield Group(name, "critic", parameters, "critic_lr")
