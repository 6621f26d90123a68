"""Learning what one agent earns from each action, given its view and everyone's counts.

Q is a reward plus a continuation, each with its own network, so that noise in what follows does not
blur the rewards. The continuation is fitted to the next view's value. That value is fitted to what
the stage games give.

Congestion can make a few rewards huge. So a reward is the sinh of its network's output, and its
error counts relative to its predicted size. That weight depends only on the inputs, so the fit is
still the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from torch import Tensor

from rllib_delac.critics.base import Critic
from rllib_delac.critics.own.inputs import AgentInputs
from rllib_delac.critics.own.module import OwnModule
from rllib_delac.critics.own.samples import SAMPLES_A_STEP, AgentSamples
from rllib_delac.data.replay import ReplayBuffer
from rllib_delac.data.state import Stateful
from rllib_delac.data.transitions import CRITIC, Transitions
from rllib_delac.networks.modules import run_layers, track_inputs
from team_symmetric_envs.envs.outside.observations import spans_of
from team_symmetric_envs.envs.spec import EnvSpec

WARM_UP = 4  # After this many updates, the rewards' statistics stand still.
MEAN_RATE = 0.05  # A fit's weight in the running mean of the networks.
MAX_ACTIONS, LONGEST_HORIZON, MAX_OUTPUT = 64, 100, 15


def no_own_values(spec: EnvSpec, config: Any = None) -> str | None:
    """Why these networks do not suit the env, or the settings."""
    if spec.has_images or max(spec.roster.num_actions) > MAX_ACTIONS:
        return f"with own rewards it takes no images, and at most {MAX_ACTIONS} actions"
    if getattr(config, "critic_targets", "bootstrap") != "bootstrap":
        return "with own rewards it fits single steps, so critic_targets must be 'bootstrap'"
    return None


def module_spec(spec: EnvSpec, config: Any) -> RLModuleSpec:
    inputs, teams = AgentInputs(spec, config.recurrent), []
    for index, team in enumerate(spec.teams):
        view, width = inputs.widths(index)
        # Where teammates see the same, an action changes what follows only through the counts.
        ahead = 1 if inputs.alike else team.num_actions
        parts = {"reward": (width, team.num_actions), "ahead": (width, ahead), "value": (view, 1)}
        seen = config.inputs(spans_of(team.observation))
        teams.append((parts, config.recalling(seen, {team.name: 1})))
    settings = config.critic_model_config() | {"teams": teams}
    return RLModuleSpec(OwnModule, spec.state_space, model_config=settings)


class OwnValues(Stateful):
    """Values are in the reward's usual spread, and count each step's reward from `origins`."""

    SAVED = ("replays", "origins", "_wanted")

    def __init__(self, critic: Critic) -> None:
        self._critic, self._module, self._learner = critic, critic.module, critic.learner
        config, spec = critic.config, critic.spec
        self.inputs, teams = AgentInputs(spec, config.recurrent), len(spec.teams)
        steps = self._learner.replay_steps or config.total_train_batch_size
        # A small team's samples would span more steps than recurrent actors' histories do.
        rows = [1 if spec.one_row else t.size for t in spec.teams] if config.recurrent else []
        samples = steps * min([SAMPLES_A_STEP, *rows])
        limits = samples, config.replay_bytes // teams
        self.replays = [ReplayBuffer(AgentSamples, *limits) for _ in range(teams)]
        self._fixed_length = bool(spec.horizon or spec.one_step or spec.traits.fixed_length)
        self.origins = np.zeros(teams)
        length = spec.horizon or spec.traits.terminates_after or LONGEST_HORIZON
        self._unit = min(length, 1 / max(1 - config.gamma, 1e-3)) ** 0.5  # Of networks' values.
        # Each team's views, and their values in the latest stage games.
        self._wanted = [
            [np.zeros((1, self.inputs.pointer + self.inputs.widths(t)[0])), np.zeros(1)]
            for t in range(teams)
        ]

    def observe(self, batch: Transitions) -> None:
        teams, rng = range(len(self.replays)), self._critic.rng
        fresh = [AgentSamples.of(batch, team, self.inputs, rng) for team in teams]
        if self._learner.updates <= WARM_UP:
            self._track(batch, fresh)
        errors = [0.0]
        for team, samples in enumerate(fresh):
            if len(samples):
                errors.append(self._reward_error(team, samples))
                self.replays[team].add(samples)
        self._learner.metrics.log_value((CRITIC, "held_out_error"), max(errors))

    def fit(self) -> None:
        teams = range(len(self.replays))
        self._critic.descend(sum(map(self._error, teams[1:]), self._error(0)))
        self._critic.update_mean_net(MEAN_RATE)

    def q_values(self, team: int, inputs: np.ndarray) -> np.ndarray:
        """Shape (N, w) -> (N, A). Only an action that the counts include has a meaning."""
        mean, deviation = self._moments(team)
        q = self._rewards(team, inputs) + (mean - self.origins[team]) / deviation
        return q + self._unit * self._run(team, "ahead", inputs)

    def learn_values(self, team: int, views: np.ndarray, values: np.ndarray) -> None:
        """The next fits move the value of `views` (N, v) toward `values` (N,)."""
        if len(views):
            self._wanted[team] = [views, values]

    @property
    def deviations(self) -> np.ndarray:
        return self._module.scale.numbers()[1]

    def _track(self, batch: Transitions, fresh: Sequence[AgentSamples]) -> None:
        paid = [samples.reward if len(samples) else np.zeros(1) for samples in fresh]
        low, middle, high = np.array([np.quantile(x, (0.25, 0.5, 0.75)) for x in paid]).T
        usual = np.where(high > low, high - low, [x.std() for x in paid])
        self._module.scale.track(middle, usual, 1 / self._learner.updates)
        for team, (samples, nets) in enumerate(zip(fresh, self._module.net)):
            # Where play decides how long an agent lasts, a reward's level matters.
            early = batch.ended[team] & ~(self._fixed_length & batch.terminated[:, None])
            endless = self._critic.config.gamma == 1 and not self._fixed_length
            self.origins[team] = 0 if early.any() or endless else self._moments(team)[0]
            for net in nets.values() if len(samples) else ():
                whole = net is not nets["value"]
                track_inputs(net, samples.state if whole else samples.new_views[:, 0])

    def _error(self, team: int) -> Tensor:
        nets, tensor = self._module.net[team], self._learner.tensor
        views, values = self._wanted[team]
        error = run_layers(nets["value"], tensor(views))[:, 0] - tensor(values / self._unit)
        if not len(self.replays[team]):  # Its agents have not yet joined.
            return 0 * sum((x.sum() for x in nets.parameters()), error.sum())
        size, run = self._critic.config.minibatch_steps, self._learner.run_length
        samples = self.replays[team].sample(size, self._critic.rng, run)
        mean, deviation = self._moments(team)
        inputs, action = tensor(samples.state), tensor(samples.action[:, None])
        reward, ahead = (
            (outputs := run_layers(nets[name], inputs)).gather(1, action % outputs.shape[1])[:, 0]
            for name in ("reward", "ahead")
        )
        reward, loss = reward.clamp(-MAX_OUTPUT, MAX_OUTPUT), self._critic.learner_loss
        size, paid = reward.detach().cosh(), tensor((samples.reward - mean) / deviation)
        wanted = tensor(self._ahead(team, samples))
        return loss(reward.sinh() / size, paid / size) + loss(ahead, wanted) + error.square().mean()

    def _ahead(self, team: int, samples: AgentSamples) -> np.ndarray:
        """An agent that ends early is charged for the origins that it would still have got."""
        gamma, views = self._critic.config.gamma, samples.new_views
        v_t = self._run(team, "value", views.reshape(-1, views.shape[2])).reshape(views.shape[:2])
        lost = 0 if self._fixed_length or gamma == 1 else self.origins[team] / (1 - gamma)
        final = -lost / self.deviations[team] / self._unit
        return gamma * np.where(samples.ended, final, (v_t * samples.new_probs).sum(axis=1))

    def _reward_error(self, team: int, samples: AgentSamples) -> float:
        outputs = self._rewards(team, samples.state)[np.arange(len(samples)), samples.action]
        mean, deviation = self._moments(team)
        return float(np.sqrt(np.square(mean + deviation * outputs - samples.reward).mean()))

    def _rewards(self, team: int, inputs: np.ndarray) -> np.ndarray:
        return np.sinh(self._run(team, "reward", inputs).clip(-MAX_OUTPUT, MAX_OUTPUT))

    def _moments(self, team: int) -> tuple[np.float64, np.float64]:
        """The centre of its rewards, and their usual spread."""
        centres, spreads = self._module.scale.numbers()
        return centres[team], spreads[team]

    def _run(self, team: int, part: str, inputs: np.ndarray) -> np.ndarray:
        return self._learner.run(self._module.mean_net[team][part], inputs)
