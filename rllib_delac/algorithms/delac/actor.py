"""The delegate actor, which all of a team's agents act by."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn

from rllib_delac.algorithms.base.modules import TeamModule, configured_mlp


class DelegateActor(TeamModule):
    def setup(self) -> None:
        self.net = configured_mlp(self.observation_space.shape[0], self.model_config)
        self.net.append(nn.Linear(self.model_config["fcnet_hiddens"][-1], int(self.action_space.n)))
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.net]
