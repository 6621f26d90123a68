"""DelAC with the flow critic, whose stage games have a strategy for each own state.

A large team's shares are all but fixed by the time. So the actors are not shown them, and the
equilibrium is one in which agents act on their own state and the time.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import torch

from rllib_delac.algorithms.delac.learner import TrailingActors
from rllib_delac.algorithms.flows.games import FlowGames
from rllib_delac.algorithms.flows.learner import FlowLearner
from rllib_delac.algorithms.flows.stages import FlowEquilibria
from rllib_delac.sampling.transitions import Transitions


class FlowDelACLearner(TrailingActors, FlowLearner):
    SAVED = (*FlowLearner.SAVED, "stages")

    def build(self) -> None:
        super().build()
        horizon, self._seen, start = self.critic.horizon, [], []
        for module, states, width in zip(self.team_modules, self.info.own_states, self.info.widths):
            time, state = np.divmod(np.arange(horizon * states), states)
            self._seen.append(np.eye(width, dtype=np.float32)[[state, states + time]].sum(axis=0))
            start.append(module.network().strategies(self._seen[-1]).reshape(horizon, -1))
        self.stages = FlowEquilibria(np.hstack(start))

    def recall(self, batch: Transitions) -> Iterable[Transitions]:
        self.remember(batch)
        return [batch]

    def fit_critic(self, steps: Transitions) -> None:
        self.fit_flows()

    def critic_games(self, steps: Transitions) -> FlowGames:
        flows = self.view(self.critic.mean_net)
        return FlowGames(self.critic, flows, self.info, self.config.gamma, self.starts)

    def equilibria(self, games: FlowGames, steps: Transitions) -> Sequence[np.ndarray]:
        self.stages.advance(games, self.config.progress(self.steps), self.rng)
        return [x.reshape(-1, x.shape[2]) for x in games.by_team(self.stages.strategies)]

    def critic_regret(self, games: FlowGames, steps: Transitions) -> float:
        return float(self.stages.regret)

    def fit_actors(
        self, games: FlowGames, equilibria: Sequence[np.ndarray], steps: Transitions
    ) -> None:
        with torch.no_grad():  # The shares' weights get no gradient, and so stay zero.
            for module, states in zip(self.team_modules, self.info.own_states):
                module.net[0].weight[:, states + self.critic.horizon :] = 0
        weights = [np.full((len(seen), 1), 1 / len(seen)) for seen in self._seen]
        self.imitate([seen[:, None] for seen in self._seen], equilibria, weights)
