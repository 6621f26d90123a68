"""Gives an algorithm's Learner batches that a test has made up, and looks at what follows."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch

from tests.inside import learner_of, sampled

RAW = {"standardise": False}
PLAIN = {"compiled": False}  # Only this path calls `compute_loss_for_module`.
# One fit a batch, which moves no weight by enough to see.
STILL = {"num_epochs": 1, "lr": 1e-20}
STILL_CRITIC = {"num_epochs": 1, "critic_lr": 1e-20}


class Driver:
    """`batch` has fresh steps, which the Learner has not seen. Any fixed teams must come last."""

    def __init__(self, algorithm):
        self.algorithm, self.learner = algorithm, learner_of(algorithm)
        self.critic, self.modules = getattr(self.learner, "critic", None), self.learner.module
        self.names = [team.name for team in self.learner.spec.teams]
        self.teams = [self.modules[name] for name in self.names]
        self.batch = sampled(algorithm).of_teams(range(len(self.names)))

    def update(self, batch=None, progress=0.0):
        """The metrics, by module and name. `progress` is the share of the schedule gone by."""
        given = (self.batch if batch is None else batch).to_batch(self.names)
        steps = {"num_env_steps_sampled_lifetime": progress * self.algorithm.config.schedule_steps}
        return self.learner.update(given, timesteps=steps)["metrics"]

    def instead(self, work, batch=None, progress=0.0):
        """An update in which `work(batch)` stands in for `learn`. Gives its result, and metrics."""
        results = []
        with patch.object(self.learner, "learn", lambda steps: results.append(work(steps))):
            metrics = self.update(batch, progress)
        return results[0], metrics

    def observe(self, batch=None, progress=0.0):
        return self.instead(self.critic.observe, batch, progress)[1]

    def losses(self, module, batch=None, progress=0.0):
        """An update's calls of `compute_loss_for_module` for this module, with its `metrics`."""
        calls, compute = [], self.learner.compute_loss_for_module

        def spy(**given):
            calls.append(SimpleNamespace(**given, loss=compute(**given)))
            return calls[-1].loss

        with patch.object(self.learner, "compute_loss_for_module", spy):
            metrics = self.update(batch, progress)
        name = self.names[module] if isinstance(module, int) else module
        return [SimpleNamespace(**vars(c), metrics=metrics) for c in calls if c.module_id == name]

    def fits(self, batch=None, progress=0.0):
        """The `outputs`, `targets` and `weights` of each fit of a critic with a squared error."""
        found = []
        for call in self.losses("critic", batch, progress):
            x = [torch.full(call.fwd_out.shape, k, dtype=float, requires_grad=True) for k in (0, 1)]
            at_0, at_1 = (torch.autograd.grad(self.critic.loss(k, call.batch), k)[0] for k in x)
            targets, weights = numbers(at_0 / (at_0 - at_1)), numbers(at_1 - at_0)[:, 0] / 2
            found.append(
                SimpleNamespace(outputs=numbers(call.fwd_out), targets=targets, weights=weights)
            )
        return found

    def probs(self, team, obs):
        """By the team's RLModule. Shape (..., d) -> (..., A)."""
        logits = self.teams[team].forward_inference({"obs": rows(obs)})["action_dist_inputs"]
        return numbers(logits.softmax(dim=1)).reshape(*obs.shape[:-1], -1)

    def values(self, team, inputs):
        """An actor-critic's, in its standardised unit. Shape (..., w) -> (...)."""
        found = self.teams[team].compute_values(
            dict.fromkeys(("obs", "critic_input"), rows(inputs))
        )
        return numbers(found).reshape(inputs.shape[:-1])

    def q_values(self, team, obs, target=False):
        """Shape (..., d) -> (..., A)."""
        module = self.teams[team]
        found = (module.forward_target if target else module.compute_q_values)({"obs": rows(obs)})
        return numbers(found["qf_preds"]).reshape(*obs.shape[:-1], -1)

    def scale(self, module):
        """The mean and the deviation that turn a module's outputs into values."""
        state = self.modules[module].get_state()
        return np.array([state["scale.mean"], state["scale.deviation"]], float)

    def optimisers(self, module):
        """Adam's settings and its number of steps so far, by the last word of its name."""
        return {
            name.rpartition("_")[2]: adam.state_dict()["param_groups"][0]
            | {"steps": sum(own["step"] for own in adam.state_dict()["state"].values())}
            for name, adam in self.learner.get_optimizers_for_module(module)
        }

    def replay(self):
        """As a checkpoint holds it."""
        return self.learner.get_state()["team_learner"]["replay"]


def numbers(tensor):
    return tensor.numpy(force=True).astype(float)


def rows(array):
    return torch.tensor(np.reshape(array, (-1, array.shape[-1])), dtype=torch.float32)


@torch.no_grad()
def scramble(network, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for weights in network.parameters():
        weights.copy_(0.3 * torch.randn(weights.shape, generator=generator))


@torch.no_grad()
def set_outputs(network, value):
    """Makes a network whose last layer is linear say this, whatever it reads."""
    *_, weight, bias = network.parameters()
    weight.zero_()
    bias.copy_(torch.as_tensor(value))


def made_up(batch, length, **columns):
    """`length` copies of the batch's first step, with these columns in place of its own."""
    return replace(batch[np.zeros(length, int)], **columns)


def paying(batch, rewards):
    """With these rewards for every agent: one number, one a step, or one a step and team."""
    paid = np.zeros(batch.team_rewards.shape) + np.atleast_2d(np.transpose(rewards)).T
    own = [paid[:, team, None] + 0 * old for team, old in enumerate(batch.rewards)]
    return replace(batch, team_rewards=paid, rewards=own)


def lambda_returns(r_t, discount_t, v_t, last, lambda_):
    """By a loop back through the steps, with one number of each kind a step."""
    returns = np.zeros(len(r_t) + 1)
    for t in reversed(range(len(r_t))):
        ahead = v_t[t] if last[t] else (1 - lambda_) * v_t[t] + lambda_ * returns[t + 1]
        returns[t] = r_t[t] + discount_t[t] * ahead
    return returns[:-1]
