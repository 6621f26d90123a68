"""One network from state and counts to every team's value, in three forms."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import TargetNetworkAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from scipy.special import comb
from torch import Tensor, nn

from rllib_delac.fast.losses import squared_error
from rllib_delac.fast.polynomials import polynomial_error
from rllib_delac.networks.custom import Values
from rllib_delac.networks.modules import TargetScale, configured_mlp, run_layers, zeroed
from team_symmetric_envs.games.counts import cell_counts, count_vectors, num_counts
from team_symmetric_envs.games.roster import Roster

MAX_TABLE_OUTPUTS = 10_000
MAX_DEGREE = 12
MAX_COEFFICIENTS = 512
DAMPING = 0.15
_CHUNK = 65_536

Run = Callable[[np.ndarray], np.ndarray]  # A network, with no gradient.
# From the network's outputs, the targets and their weights, to the loss and its gradients.
Error = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[float, np.ndarray]]


class CountsModule(TorchRLModule, TargetNetworkAPI):
    """Outputs are standardised, and start at zero. `scale` turns them into values."""

    stage_sizes: tuple[int, ...]  # The team sizes of the games that `stage_games` returns.
    MAX_ROWS = math.inf  # The most cells that one update fits.

    def setup(self) -> None:
        settings = self.model_config
        self.roster = Roster(settings["team_sizes"], settings["num_actions"])
        self.stage_sizes = self.choose_stage_sizes()
        self.stage = Roster(self.stage_sizes, self.roster.num_actions)
        inputs, outputs = self.widths(self.observation_space.shape[0])
        self.net, self.scale = self.new_net(inputs, outputs), TargetScale(self.roster.num_teams)

    def new_net(self, inputs: int, outputs: int) -> nn.Sequential:
        net = configured_mlp(inputs, self.model_config)
        return net.append(zeroed(nn.Linear(self.model_config["fcnet_hiddens"][-1], outputs)))

    def choose_stage_sizes(self) -> tuple[int, ...]:
        return self.roster.team_sizes

    def widths(self, state: int) -> tuple[int, int]:
        return state, self.stage.num_cells * self.stage.num_teams

    def encode(self, states: np.ndarray, origin: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """The inputs of `predict` for K pairs: row `origin[k]` of `states`, and `cells[k]`."""
        raise NotImplementedError

    def predict(self, *inputs: Tensor) -> Tensor:
        """Shape (K, m)."""
        raise NotImplementedError

    def compiled_error(self, *inputs: np.ndarray) -> Error:
        """The weighted squared error of `predict`, given the network's outputs for `inputs[0]`."""
        raise NotImplementedError

    def _tables(self, run: Run, states: np.ndarray) -> np.ndarray:
        """Shape (U, cells, m)."""
        return run(states).reshape(len(states), -1, self.stage.num_teams)

    @torch.no_grad()
    def stage_games(self, states: Tensor, target: bool = False) -> np.ndarray:
        """`tables`, from the network or its target."""
        net = self.target_net if target else self.net
        return self.tables(
            lambda x: net(torch.as_tensor(x).to(states)).numpy(force=True), states.numpy(force=True)
        )

    def tables(self, run: Run, states: np.ndarray) -> np.ndarray:
        """The values in each state, as payoff tables. Shape (U, m, C_1, ..., C_m)."""
        tables = self._tables(run, states).swapaxes(1, 2)
        mean, deviation = self.scale.numbers()
        values = mean[:, None] + deviation[:, None] * np.ascontiguousarray(tables)
        return values.reshape(len(states), -1, *self.stage.table_shape)

    def make_target_networks(self) -> None:
        self.target_net = make_target_network(self.net)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.net, self.target_net)]

    def forward_target(self, batch: dict[str, Tensor]) -> dict[str, np.ndarray]:
        return {"stage_games": self.stage_games(batch["state"], target=True)}


class TableModule(CountsModule):
    """Outputs a state's whole table in one pass. The most accurate form, if every cell is seen."""

    def encode(self, states: np.ndarray, origin: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        return [states, origin * self.roster.num_cells + cells]

    def predict(self, *inputs: Tensor) -> Tensor:
        states, rows = inputs
        return run_layers(self.net, states).view(-1, self.roster.num_teams).index_select(0, rows)

    def compiled_error(self, *inputs: np.ndarray) -> Error:
        teams = self.roster.num_teams
        return lambda outputs, *wanted: squared_error(
            outputs.reshape(-1, teams), inputs[1], *wanted
        )


class PaperModule(CountsModule):
    """The paper's form: counts are inputs, so a stage game takes one pass per cell."""

    MAX_ROWS = 2048

    def widths(self, state: int) -> tuple[int, int]:
        return state + sum(self.roster.num_actions), self.roster.num_teams

    def encode(self, states: np.ndarray, origin: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        sizes = self.roster.team_sizes
        counts = cell_counts(cells, sizes, self.roster.num_actions)
        return [np.hstack([states[origin], *(team / n for team, n in zip(counts, sizes))])]

    def predict(self, *inputs: Tensor) -> Tensor:
        return run_layers(self.net, inputs[0])

    def compiled_error(self, *inputs: np.ndarray) -> Error:
        return lambda outputs, *wanted: squared_error(outputs, np.arange(len(outputs)), *wanted)

    def _tables(self, run: Run, states: np.ndarray) -> np.ndarray:
        cells, parts = self.roster.num_cells, []
        for start in range(0, len(states) * cells, _CHUNK):
            pairs = np.divmod(np.arange(start, min(start + _CHUNK, len(states) * cells)), cells)
            parts.append(run(self.encode(states, *pairs)[0]))
        return np.concatenate(parts).reshape(len(states), cells, -1)


class CustomModule(PaperModule):
    """The paper's form, with a user's RLModule for its network."""

    def new_net(self, inputs: int, outputs: int) -> nn.Sequential:
        return nn.Sequential(Values(self.model_config["custom"], inputs, outputs))


class SmoothModule(CountsModule):
    """Outputs the coefficients of a polynomial in the action shares, for tables too large to see.

    A polynomial of degree k in a team's counts is the mean payoff of some k-player game, over k of
    the team's players picked at random. That small game has the same equilibria and values, so it
    is the one that gets solved, and the cost does not grow with the team.
    """

    MAX_ROWS = 2048

    def choose_stage_sizes(self) -> tuple[int, ...]:
        return reduced_sizes(self.roster)

    def _bases(self) -> list[tuple[int, int, int]]:
        return list(zip(self.roster.team_sizes, self.stage_sizes, self.roster.num_actions))

    def encode(self, states: np.ndarray, origin: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        positions = np.unravel_index(cells, self.roster.table_shape)
        features = [_basis(*team)[0][at] for team, at in zip(self._bases(), positions)]
        return [states, origin, *features]

    def predict(self, *inputs: Tensor) -> Tensor:
        states, origin, first, *others = inputs
        coefficients = run_layers(self.net, states).view(len(states), first.shape[1], -1)
        if len(states) == 1:
            values = first @ coefficients[0]
        else:
            values = (first[:, :, None] * coefficients.index_select(0, origin)).sum(dim=1)
        for features in others:
            values = (features[:, :, None] * values.view(*features.shape, -1)).sum(dim=1)
        return values

    def compiled_error(self, *inputs: np.ndarray) -> Error:
        states, origin, terms, *others = inputs
        for features in others:
            terms = np.einsum("ka,kb->kab", terms, features).reshape(len(terms), -1)

        def error(outputs: np.ndarray, *wanted: np.ndarray) -> tuple[float, np.ndarray]:
            by_team = outputs.reshape(len(states), terms.shape[1], -1).swapaxes(1, 2).copy()
            loss, grads = polynomial_error(by_team, origin, terms, *wanted)
            return loss, grads.swapaxes(1, 2)

        return error

    def _tables(self, run: Run, states: np.ndarray) -> np.ndarray:
        tables = super()._tables(run, states).reshape(len(states), *self.stage.table_shape, -1)
        for axis, team in enumerate(self._bases(), 1):
            tables = (tables.swapaxes(axis, -1) @ _basis(*team)[1].T).swapaxes(axis, -1)
        return tables.reshape(len(states), self.stage.num_cells, -1)


def reduced_sizes(roster: Roster) -> tuple[int, ...]:
    """The team sizes of the smooth critic's small game: the highest degree that stays small."""
    for degree in range(MAX_DEGREE, 0, -1):
        sizes = tuple(min(degree, n) for n in roster.team_sizes)
        if math.prod(map(num_counts, sizes, roster.num_actions)) <= MAX_COEFFICIENTS:
            break
    return sizes


@lru_cache(maxsize=8)
def _basis(players: int, degree: int, actions: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal polynomials at each count vector (C, K), and as small-game payoffs (K, K)."""
    counts, picked = count_vectors(players, actions), count_vectors(degree, actions)
    probs = np.ones((len(counts), len(picked))) / comb(players, degree)
    for action in range(actions):
        probs *= comb(counts[:, action, None], picked[:, action])
    # The eigenvalues fall with the polynomials' degree. Damping the wiggly ones a little makes
    # gradient descent fit the smooth ones first.
    spectrum, vectors = np.linalg.eigh(probs.T @ probs / len(counts))
    payoffs = vectors * (spectrum / spectrum[-1]) ** DAMPING / np.sqrt(spectrum * len(picked))
    return (probs @ payoffs).astype(np.float32), payoffs


FORMS: dict[str, type[CountsModule]] = {
    "table": TableModule,
    "smooth": SmoothModule,
    "counts": PaperModule,
}


def default_form(roster: Roster) -> str:
    return "table" if roster.num_cells * roster.num_teams <= MAX_TABLE_OUTPUTS else "smooth"
