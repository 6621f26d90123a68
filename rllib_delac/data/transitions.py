"""A batch of steps as arrays. This layout is all that learners see of an env."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch

from rllib_delac.data.keys import distinct_rows
from team_symmetric_envs.envs.spec import MANY_ACTIONS, EnvSpec
from team_symmetric_envs.envs.timestep import TimeStep, one_hot

CRITIC = "critic"  # The central critic's module id, which also holds what a batch's teams share.


class Columns:
    """A dataclass of arrays, and of lists with an array per team, whose first axis is the step."""

    state: np.ndarray

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, steps: Any) -> Self:
        return combine(lambda array: array[steps], self)

    @property
    def nbytes(self) -> int:
        columns = [c if isinstance(c, list) else [c] for c in vars(self).values()]
        return sum(array.nbytes for column in columns for array in column)


@dataclass
class States(Columns):
    """U states as a critic sees them (U, d), and each team's observations there (U, k, d_i)."""

    state: np.ndarray
    obs: list[np.ndarray]

    def flat(self) -> np.ndarray:
        return np.hstack([self.state, *(team.reshape(len(self), -1) for team in self.obs)])

    def distinct(self) -> tuple[States, np.ndarray]:
        """The distinct ones, in order of appearance, and which of them each one is (U,)."""
        _, which = distinct_rows(self.flat())
        return self[np.unique(which, return_index=True)[1]], which


@dataclass
class Transitions(Columns):
    """B steps. Each game's steps are consecutive, and `last` marks where such a run stops.

    A team is R rows. A row is an observation, with counts of the agents who saw it and played each
    action. Our envs have one row a team, or one for each own state. In an outside env each agent is
    a row, and one that is absent counts zero. The lists have one array per team.
    """

    state: np.ndarray  # (B, d): what a central critic sees.
    new_state: np.ndarray
    terminated: np.ndarray  # (B,): the game ended.
    done: np.ndarray  # (B,): the episode ended, by termination or by its time limit.
    last: np.ndarray  # (B,): the next step in the batch is not this one's successor.
    team_rewards: np.ndarray  # (B, m)
    returns: np.ndarray  # (B, m): each team's undiscounted sum so far in the episode.
    obs: list[np.ndarray]  # (B, R, d_i)
    new_obs: list[np.ndarray]
    counts: list[np.ndarray]  # (B, R, A_i)
    new_agents: list[np.ndarray]  # (B, R): those who act next, or would but for the time limit.
    ended: list[np.ndarray]  # (B, R): the row's agents terminated.
    rewards: list[np.ndarray]  # (B, R): what each of the row's agents was paid.
    # (B, R, A_i, R): how many went on to each new row. Empty where agents keep their rows.
    flows: list[np.ndarray] = field(default_factory=list)
    # (B,): the episode's steps so far. Only episodes of a fixed length have it, for `RewardUnits`.
    times: list[np.ndarray] = field(default_factory=list)
    # (B, R, A_i): each action's pay over `rewards`, where a row's agents are paid differently.
    relative_rewards: list[np.ndarray] = field(default_factory=list)
    # With recurrent actors, each row's state (B, R, 2 H) and its history's key (B, R, 3).
    memories: list[np.ndarray] = field(default_factory=list)
    histories: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def of(
        cls, spec: EnvSpec, before: TimeStep, counts: list[np.ndarray], after: TimeStep
    ) -> Transitions:
        """The caller, who knows which game each step is from, fills in `last` and `returns`."""
        return cls(
            state=spec.critic_state(before),
            new_state=spec.critic_state(after),
            terminated=after.terminated,
            done=(done := after.done),
            last=done,
            team_rewards=after.team_rewards,
            returns=after.team_rewards,
            obs=before.obs,
            new_obs=after.obs,
            counts=counts,
            new_agents=after.agents,
            ended=after.ended,
            rewards=after.rewards,
            flows=after.flows,
            relative_rewards=after.relative_rewards,
        )

    def distinct_states(self) -> States:
        """The states that these steps began in, each once."""
        return States(self.state, self.obs).distinct()[0]

    def by_agent(self, rng: np.random.Generator) -> Transitions:
        """With one row of `counts` per agent. A team's lone row of the other columns broadcasts.

        The agents of a row are interchangeable, so its counts are dealt out in random order.
        """
        dealt = [_deal(c[:, 0], rng) if c.shape[1] == 1 < c[0].sum() else c for c in self.counts]
        return replace(self, counts=dealt)

    def by_action(self) -> Transitions:
        """Like `by_agent`, but those of a row who played alike stay together, with their number.

        A mean over agents is then a mean over these few rows, times their `weights`.
        """
        if self.flows:
            rows = [c[..., None] * np.eye(c.shape[2], dtype=np.int32) for c in self.counts]
            return replace(self, counts=[c.reshape(len(c), -1, c.shape[3]) for c in rows])
        rows = [_group(c[:, 0]) if c.shape[1] == 1 < c[0].sum() else c for c in self.counts]
        return replace(self, counts=rows)

    def by_observation(self) -> Transitions:
        """The inverse of `by_agent`: one row of `counts` for each row of observations."""
        teams = zip(self.counts, self.obs)
        rows = [c.sum(axis=1, keepdims=True) if o.shape[1] == 1 else c for c, o in teams]
        return replace(self, counts=rows)

    def actions(self, team: int) -> np.ndarray:
        """Each row's action, once the batch is `by_agent` or `by_action`. Shape (B, R)."""
        return self.counts[team].argmax(axis=2)

    def agents_per_row(self, team: int) -> np.ndarray:
        """The agents in each row, as floats (B, R). NumPy's `sum` is slow along a short axis."""
        steps, rows, actions = self.counts[team].shape
        return self.counts[team].reshape(-1, actions).dot(_ones(actions)).reshape(steps, rows)

    def team_counts(self) -> list[np.ndarray]:
        """Each team's counts over all its rows. Shape (B, A_i)."""
        return [c[:, 0].astype(np.int64) if c.shape[1] == 1 else c.sum(axis=1) for c in self.counts]

    def weights(self, team: int) -> np.ndarray:
        """The agents in each row, over the mean of the rows that acted. Shape (B, R)."""
        row_sizes = self.agents_per_row(team)
        return row_sizes * (np.count_nonzero(row_sizes) / max(row_sizes.sum(), 1))

    def present(self, team: int) -> np.ndarray:
        """Which rows acted. Shape (B, R)."""
        return self.agents_per_row(team) > 0

    def seen(self, team: int) -> np.ndarray:
        """The observations of the rows that acted. Shape (N, d)."""
        return self.obs[team][self.present(team)]

    def team_ended(self, team: int) -> np.ndarray:
        """Where a team can be paid no more: the episode ended, and not by cutting it off. (B,)

        While an episode lasts, a team that has lost every agent may still get one back.
        """
        if self.terminated.all():
            return self.terminated
        fell = self.ended[team].any(axis=1) & ~self.new_agents[team].any(axis=1)
        return self.terminated | (self.done & fell)

    @property
    def _per_team(self) -> list[str]:
        return [name for name, column in vars(self).items() if isinstance(column, list) and column]

    def of_teams(self, teams: Sequence[int]) -> Transitions:
        """The steps with only these teams in them."""
        if len(teams) == len(self.obs):
            return self
        kept: dict[str, Any] = {
            n: [getattr(self, n)[team] for team in teams] for n in self._per_team
        }
        kept |= {name: getattr(self, name)[:, teams] for name in ("team_rewards", "returns")}
        return replace(self, **kept)

    def to_batch(self, module_ids: Sequence[str]) -> MultiAgentBatch:
        shared = {
            name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        batches = {
            module: SampleBatch({name: getattr(self, name)[team] for name in self._per_team})
            for team, module in enumerate(module_ids)
        }
        return MultiAgentBatch({**batches, CRITIC: SampleBatch(shared)}, len(self))

    @classmethod
    def from_batch(cls, batch: MultiAgentBatch, module_ids: Sequence[str]) -> Transitions:
        parts = batch.policy_batches
        per_team: dict[str, Any] = {
            name: [parts[module][name] for module in module_ids] for name in parts[module_ids[0]]
        }
        return cls(**parts[CRITIC], **per_team)


Batch = TypeVar("Batch", bound=Columns)


def combine(function: Callable[..., Any], *batches: Batch) -> Batch:
    """Apply `function` to each set of matching arrays."""
    names = vars(batches[0])
    parts = zip(*(map(vars(batch).__getitem__, names) for batch in batches))
    columns: dict[str, Any] = {
        name: list(map(function, *own)) if isinstance(own[0], list) else function(*own)
        for name, own in zip(names, parts)
    }
    return type(batches[0])(**columns)


def concatenate(batches: Sequence[Batch]) -> Batch:
    return batches[0] if len(batches) == 1 else combine(lambda *a: np.concatenate(a), *batches)


def draw_counts(sizes: np.ndarray, strategies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The counts (B, R, A) of rows of these `sizes` (B, R) that follow `strategies`."""
    if strategies.shape[-1] <= MANY_ACTIONS or sizes.max() > 2:
        return rng.multinomial(sizes, strategies / strategies.sum(-1, float, keepdims=True))
    # A multinomial makes a draw for each action. These few agents need only one each.
    bounds, counts = strategies.cumsum(axis=-1), np.zeros(strategies.shape, np.int32)
    for agent in range(sizes.max()):
        spots = (1 - rng.random((*sizes.shape, 1), np.float32)) * bounds[..., -1:]
        rows = np.nonzero(sizes > agent)
        counts[(*rows, (bounds >= spots).argmax(axis=-1)[rows])] += 1
    return counts


@cache
def _ones(length: int) -> np.ndarray:
    return np.ones(length)


def _group(counts: np.ndarray) -> np.ndarray:
    """Shape (B, A) -> (B, R, A). Rows left over share the commonest action, so none is empty."""
    order = np.argsort(-counts, axis=1, kind="stable")[
        :, : int(counts.dot(_ones(counts.shape[1])).max())
    ]
    row_sizes = counts.take(order + np.arange(0, counts.size, counts.shape[1])[:, None])
    sharing = row_sizes == 0
    sharing[:, 0] = True
    row_sizes = np.where(
        sharing, row_sizes[:, :1] / sharing.dot(_ones(order.shape[1]))[:, None], row_sizes
    )
    return one_hot(np.where(sharing, order[:, :1], order), counts.shape[1]) * row_sizes[..., None]


def _deal(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    games, actions = counts.shape
    ordered = np.repeat(np.tile(np.arange(actions), games), counts.ravel()).reshape(games, -1)
    return one_hot(rng.permuted(ordered, axis=1), actions)
