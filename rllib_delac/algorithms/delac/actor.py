"""The delegate actor, which all of a team's agents act by."""

from __future__ import annotations

from collections.abc import Sequence

from torch import nn

from rllib_delac.algorithms.base.modules import TeamModule, mlp


class DelegateActor(TeamModule):
    def setup(self) -> None:
        hidden = self.model_config["fcnet_hiddens"]
        self.net = mlp(
            self.observation_space.shape[0], hidden, self.model_config["fcnet_activation"]
        )
        self.net.append(nn.Linear(hidden[-1], int(self.action_space.n)))
        self.start_policy()

    def policy_parts(self) -> Sequence[nn.Module]:
        return [self.net]
