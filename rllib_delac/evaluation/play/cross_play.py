"""`cross_play`: labelled policies against each other, as each team."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from rllib_delac.errors import SetupError
from rllib_delac.evaluation.play.episodes import PairedEpisodes, mean_and_error
from rllib_delac.progress import progress_bar
from rllib_delac.sampling.actors import Actor, PolicyFunction
from rllib_delac.sampling.fitting import actors_for, resolution_for
from rllib_delac.sampling.info import EnvInfo, describe
from rllib_delac.sampling.source import EnvSource
from team_symmetric_envs.games import checks
from team_symmetric_envs.games.counts import Floats

LONGEST_EPISODE, MAX_RETURNS = 100_000, 10**7


@dataclass(frozen=True, eq=False)
class CrossPlay:
    """`returns[i, j, k]` is team k's mean return when `labels[i]` meets `labels[j]`.

    There is one axis of labels for each team, in order. `errors` holds half each 95% interval.
    Iterating gives the same table as one dictionary for each profile, ready for a DataFrame.
    """

    teams: tuple[str, ...]
    labels: tuple[str, ...]
    returns: Floats
    errors: Floats
    episodes: int

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for cell in np.ndindex(self.returns.shape[:-1]):
            row: dict[str, Any] = {}
            for name, column in (
                ("policy", [self.labels[k] for k in cell]),
                ("return", self.returns[cell].tolist()),
                ("error", self.errors[cell].tolist()),
            ):
                row |= {f"{name}/{team}": value for team, value in zip(self.teams, column)}
            yield row


def cross_play(
    source: Any,
    policies: Mapping[str, PolicyFunction],
    episodes: int = 200,
    seed: int = 0,
    env_config: Mapping[str, Any] | None = None,
    *,
    rewards: str | None = None,
    progress: bool | None = None,
) -> CrossPlay:
    """Play every profile of these policies, one for each team, on the same `episodes` seeds.

    Returns are undiscounted. The other arguments are as in `train`. It starts no Ray.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise SetupError(
            "policies must map at least one label to a policy, as in {'ours': policy}."
        )
    episodes = checks.whole_number("episodes", episodes, 2)
    seed = checks.whole_number("seed", seed)
    source, resolution = EnvSource.of(source).pooling(rewards), resolution_for([*policies.values()])
    info = describe(source, env_config or {}, resolution=resolution)
    total = len(policies) ** info.roster.num_teams * episodes
    if total * info.roster.num_teams > MAX_RETURNS:
        raise SetupError(
            f"{total:,} episodes are past the size limit of {MAX_RETURNS:,} returns. "
            "Use fewer policies or episodes."
        )
    entrants = []
    for label, policy in policies.items():
        try:
            entrants.append(actors_for(policy, info))
        except SetupError as error:
            raise SetupError(f"In policy {label!r}: {error}") from None
    with progress_bar("play", total, shown=progress) as update:
        played = profile_returns(info, entrants, episodes, seed, lambda n: update(n, "episodes"))
    labels = tuple(map(str, policies))
    return CrossPlay(info.roster.team_names, labels, *mean_and_error(played), episodes)


def profile_returns(
    info: EnvInfo,
    entrants: Sequence[Sequence[Actor]],
    episodes: int,
    seed: int,
    report: Callable[[int], None] = lambda episodes: None,
) -> Floats:
    """Shape (E, L, ..., L, m), from each entrant's player for each team."""
    teams, cells = info.roster.num_teams, list[Floats]()
    with PairedEpisodes(info, LONGEST_EPISODE, *entrants) as play:
        play.discount, play.report = 1.0, lambda steps: report(max(play.episodes - 1, 0))
        for chosen in product(entrants, repeat=teams):
            actors = [entrant[team] for team, entrant in enumerate(chosen)]
            if not cells:  # One episode alone shows soonest that they never end.
                play.returns(actors, seed, 1)
            if not play.cut:
                cells.append(play.returns(actors, seed, episodes))
            if play.cut:
                raise SetupError(
                    f"An episode had not ended after {LONGEST_EPISODE:,} steps, so it has no "
                    "return. Give the env a time limit."
                )
            report(len(cells) * episodes)
    return np.stack(cells, axis=1).reshape(episodes, *[len(entrants)] * teams, teams)
