"""The part of a config that says what its networks read, and how its actors start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.utils.from_config import NotProvided

from rllib_delac.errors import SetupError
from rllib_delac.networks.inputs import Inputs
from rllib_delac.rllib.per_module import network_shape
from rllib_delac.rllib.recurrence import listed_agents
from rllib_delac.rllib.stock_env import INFO_KEY
from rllib_delac.sampling.fitting import network_of
from rllib_delac.sampling.info import EnvInfo
from team_symmetric_envs.envs.outside.observations import Span, spans_of, width_of
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.policies.trained import Policy


class NetworkConfig(AlgorithmConfig):
    env_config: dict[str, Any]
    initial_policy: Policy | None

    def rl_module(self, *, initial_policy: Any = NotProvided, **kwargs: Any) -> Self:
        """RLlib's `rl_module`. The actors start as `initial_policy`, a trained one of any size."""
        if initial_policy is not NotProvided:
            if not isinstance(initial_policy, Policy | None):
                raise SetupError("initial_policy is a trained policy. load_policy(DIR) reads one.")
            self.initial_policy = initial_policy
        return super().rl_module(**kwargs)

    @property
    def env_info(self) -> EnvInfo:
        return self.env_config[INFO_KEY]

    @property
    def normalises(self) -> bool:
        """Our own envs' observations are between 0 and 1 already."""
        spec, wanted = self.env_info.spec, self.normalise_observations
        return spec.layout > 1 and (not spec.built_in if wanted == "auto" else wanted)

    def inputs(self, spans: list[Span]) -> Inputs:
        convolves = self.encode_images and self.env_info.spec.layout > 1
        return Inputs(spans * self.normalises, [s for s in spans if s.image and convolves])

    def team_inputs(self, team: TeamSpec) -> Inputs:
        reads = self.env_info.spec.read_width(team)
        inputs = self.inputs(spans_of(team.observation))._replace(
            reads=reads * (reads < team.width), coordinates=team.coordinates * self.normalises
        )
        return self.recalling(inputs, {team.name: 1})

    def state_inputs(self, more: Sequence[Span] = ()) -> Inputs:
        """For a network that reads a Learner's `central` state, and any `more` after it."""
        spec = self.env_info.learner_spec
        agents = {team.name: listed_agents(team, spec) for team in spec.teams}
        return self.recalling(self.inputs([*spec.state_spans, *more]), agents)

    def recalling(self, inputs: Inputs, agents: Mapping[str, int]) -> Inputs:
        """With the memories of this many agents of each team, if the actors are recurrent."""
        if not self.recurrent:
            return inputs
        ids = dict(zip(self.env_info.roster.team_names, self.env_info.module_ids))
        recalled = [(ids[name], count) for name, count in agents.items()]
        return inputs._replace(recalled=recalled, memory_size=self.lstm_cell_size)

    def team_model_config(self, team: int) -> dict[str, Any]:
        own, more = self.env_info.spec.teams[team], dict[str, Any]()
        if self.recurrent:
            seen = {
                "width": width_of(own.observation),
                "inputs": self.inputs(spans_of(own.observation)),
            }
            more["memory"] = seen | {"size": self.lstm_cell_size, "span": self.max_seq_len}
        if self.initial_policy and team not in (self.env_info.opponents or ()):
            more["initial_network"] = network_of(self.initial_policy, own)
        return {
            **more,
            **network_shape(self, self.env_info.module_ids[team]),
            "inputs": self.team_inputs(own),
            "masked": own.masked,
            "initial_strategy": self.initial_strategies and self.initial_strategies[team],
        }
