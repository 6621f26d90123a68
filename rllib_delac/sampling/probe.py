"""What a stretch of random play shows about an outside env."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from team_symmetric_envs.envs.outside.observations import width_of
from team_symmetric_envs.envs.outside.symmetry import random_actions, unequal_rewards
from team_symmetric_envs.envs.outside.view import Sight, Step, TeamView

UNSHARED = "teammates see different things"
COME_AND_GO = "agents come and go"
HIDDEN = "the critic sees what a team cannot"
SHORT_EPISODE = 32


@dataclass
class Traits:
    shared_sight: bool = True  # Teammates see the same thing.
    whole_teams: bool = True  # Teammates are all present, or all absent.
    everyone_present: bool = True
    sees_all: bool = True  # Each team's observation gives away all that matters to a critic.
    state_repeats_observations: bool = True  # `state()` is the observations side by side.
    unequal_rewards: str | None = None
    open_ended: bool = False  # Moments seldom repeat, and episodes do not soon end by themselves.
    long_episodes: bool = False

    @property
    def own_views(self) -> str | None:
        """Why one strategy a team in each state would not do."""
        if not self.everyone_present:
            return COME_AND_GO
        return UNSHARED if not self.shared_sight else None if self.sees_all else HIDDEN


def probe(view: TeamView, steps: int) -> Traits:
    traits, transparent, moments, endings = Traits(long_episodes=True), True, [], 0
    widths = list(map(width_of, view.recipes))
    outcomes: dict[tuple, set[tuple]] = {}
    for sight, actions, step in _random_play(view, steps):
        counts = tuple(tuple(sorted(team.tolist())) for team in actions)
        outcomes.setdefault(counts, set()).add((step.terminated, *step.team_rewards))
        features = [team[:, :width] for team, width in zip(sight.observations, widths)]
        traits.shared_sight &= sight.shared()
        traits.whole_teams &= all(team.all() or not team.any() for team in sight.present)
        traits.everyone_present &= all(team.all() for team in sight.present)
        traits.unequal_rewards = traits.unequal_rewards or unequal_rewards(view, sight, step)
        rows = {
            a: row
            for team, seen in zip(view.teams.values(), features)
            for a, row in zip(team, seen)
        }
        side_by_side = np.concatenate([rows[agent] for agent in view.env.possible_agents])
        traits.state_repeats_observations &= np.array_equal(sight.state, side_by_side)
        everything = sight.state if sight.state.size else features[0][0]
        transparent &= all(np.array_equal(team[0], everything) for team in features)
        seen = [hash(team[0].tobytes()) for team in sight.observations]
        endings += step.terminated
        traits.long_episodes &= not (step.terminated or step.truncated)
        moments.append((hash(sight.state.tobytes()), *seen))
    # Where observations seldom repeat, nothing shows that they give the state away.
    distinct = len(set(moments))
    told_apart = all(len(set(team)) == distinct for team in list(zip(*moments))[1:])
    traits.sees_all = transparent or (
        distinct <= steps / 2 and (told_apart or _is_repeated_game(outcomes, steps))
    )
    traits.open_ended = distinct > steps / 2 and endings < steps / SHORT_EPISODE
    return traits


def _is_repeated_game(outcomes: dict[tuple, set[tuple]], steps: int) -> bool:
    """Whether the counts alone, often repeated, decided each step. No hidden state then matters."""
    decided = all(len(seen) == 1 for seen in outcomes.values())
    return decided and len(outcomes) <= steps / 8 and len(set.union(*outcomes.values())) > 1


def _random_play(view: TeamView, steps: int) -> Iterator[tuple[Sight, list[np.ndarray], Step]]:
    rng, sight = np.random.default_rng(0), view.reset(0)
    for number in range(steps):
        actions = random_actions(view, sight, rng)
        step = view.step(actions)
        yield sight, actions, step
        sight = view.reset(number + 1) if step.terminated or step.truncated else step.sight
