"""What a stretch of random play shows about an outside env."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from team_symmetric_envs.envs.outside.observations import spans_of, width_of
from team_symmetric_envs.envs.outside.symmetry import random_actions, search, unequal_rewards
from team_symmetric_envs.envs.outside.view import GameView
from team_symmetric_envs.envs.spec import EnvSpec, TeamSpec, Traits
from team_symmetric_envs.envs.timestep import TimeStep

logger = logging.getLogger(__name__)

UNSHARED = "teammates see different things"
COME_AND_GO = "agents come and go"
HIDDEN = "the critic sees what a team cannot"
TURNS = "agents take turns"
AXES = "an action has several axes"
LARGE = "its observations are too large to replay"
IMAGES = "agents see images that seldom repeat"
SHORT_EPISODE = 32
STEPS, STEPS_TO_AN_END = 256, 1024
# An env that is a batch, or shows more numbers than this, gets a quarter of both.
_LARGE_STEP = 2**15
_SHORTEST_SEARCH = 16  # In shorter episodes no reward counts as rare.
MOST_COORDINATES, _WIDEST_GRID_VIEW = 16, 256


class _Findings:
    """What held at every step so far, for the teams that are `judged`."""

    def __init__(self, view: GameView, judged: Sequence[int]) -> None:
        self._view, self._judged = view, judged
        self.shared = True  # Teammates see the same thing.
        self.whole_teams = True  # Teammates are all present, or all absent.
        self.everyone_present = True
        self.transparent = True  # Each team's observation is the state.
        self.state_repeats_observations = True
        self.long_episodes = True
        self.takes_turns = False
        self.still = True  # No step changed an observation.
        self.endings = 0
        self.rewards: list[tuple[float, ...]] = []
        self.seen: list[list[np.ndarray]] = [[] for _ in view.teams]  # Unless they are wide.
        self.views: dict[int, set[int]] = {}  # The observations' hashes, by the state's.
        self.unequal_rewards: dict[int, str] = {}
        self.hashes: list[tuple[int, ...]] = []  # Of the state, then of each team's observation.
        self.outcomes: dict[tuple, set[tuple]] = {}  # By the counts that led to them.

    def add(self, before: TimeStep, actions: list[np.ndarray], after: TimeStep) -> None:
        teams, judged = self._view.teams, self._judged
        counts = tuple(tuple(sorted(team.tolist())) for team in actions)
        self.outcomes.setdefault(counts, set()).add((after.terminated, *after.team_rewards))
        features = [obs[:, : width_of(team.observation)] for team, obs in zip(teams, before.obs)]
        for kept, own, present in zip(self.seen, features, before.agents):
            kept += [own[present > 0]] if own.shape[1] <= _WIDEST_GRID_VIEW else []
        if self.state_repeats_observations:
            self.state_repeats_observations = np.array_equal(before.state, self._in_a_row(features))
        everything = before.state if before.state.size else features[0][0]
        self.transparent &= all(np.array_equal(features[team][0], everything) for team in judged)
        for team, (obs, present) in enumerate(zip(before.obs, before.agents)):
            alike = bool((obs == obs[0]).all())
            if team not in judged:  # With no state, a critic is shown this team's observations.
                same = alike and np.array_equal(features[team][0], everything)
                self.transparent &= same or before.state.size > 0
                continue
            self.shared &= alike
            self.whole_teams &= bool(present.all() or not present.any())
            self.everyone_present &= bool(present.all())
            unknown = [] if team in self.unequal_rewards else [team]
            if reason := unequal_rewards(self._view, before, after, unknown):
                self.unequal_rewards[team] = reason
        self.takes_turns |= any(team.waiting(obs).any() for team, obs in zip(teams, before.obs))
        self.still = self.still and all(map(np.array_equal, before.obs, after.obs))
        self.rewards.append(tuple(after.team_rewards))
        seen = hash(b"".join(own.tobytes() for own in features))
        self.views.setdefault(hash(before.state.tobytes()), set()).add(seen)
        self.endings += after.terminated
        self.long_episodes &= not after.done
        others = [obs for team, obs in enumerate(before.obs) if team not in judged]
        state = b"".join(x.tobytes() for x in ([before.state] if before.state.size else others))
        self.hashes.append((hash(state), *(hash(before.obs[t][0].tobytes()) for t in judged)))

    def _in_a_row(self, features: list[np.ndarray]) -> np.ndarray:
        """All agents' observations, in the env's order."""
        rows = {
            agent: row
            for team, own in zip(self._view.teams, features)
            for agent, row in zip(team.agents, own[:: team.rows_each])
        }
        return np.concatenate([rows[agent] for agent in self._view.agents])

    @property
    def seldom_repeats(self) -> bool:
        return len(set(self.hashes)) > len(self.hashes) / 2

    @property
    def own_views(self) -> str | None:
        if self.takes_turns:
            return TURNS
        if not self.everyone_present:
            return COME_AND_GO
        if not self.shared:
            return UNSHARED
        # Where observations seldom repeat, nothing shows that they give the state away.
        distinct = len(set(self.hashes))
        told_apart = all(len(set(team)) == distinct for team in list(zip(*self.hashes))[1:])
        inferred = not self.seldom_repeats and (told_apart or self._is_repeated_game)
        return None if self.transparent or inferred else HIDDEN

    @property
    def _is_repeated_game(self) -> bool:
        """Whether the counts alone, often repeated, decided each step. No state then matters."""
        outcomes = self.outcomes.values()
        decided = all(len(seen) == 1 for seen in outcomes)
        return decided and len(outcomes) <= len(self.hashes) / 8 and len(set.union(*outcomes)) > 1


def probe(view: GameView, spec: EnvSpec, judged: Sequence[int]) -> EnvSpec:
    """`spec`, with the traits of the `judged` teams, and without a state that adds nothing."""
    large = spec.layout > 4 and sum(team.rows * team.width for team in spec.teams) > _LARGE_STEP
    thrift = 4 if large or spec.worlds else 1
    found, steps = _Findings(view, judged), 64 if spec.layout == 1 else STEPS // thrift
    episodes: list[tuple[int, bool]] = []  # Each one's length, and whether it terminated.
    for number, (before, actions, after) in enumerate(random_play(view, STEPS_TO_AN_END // thrift)):
        if number < steps:
            found.add(before, actions, after)
        if after.done:
            episodes.append((number + 1 - sum(length for length, _ in episodes), after.terminated))
        if number + 1 >= steps and (episodes or spec.layout < 5):
            break
    several = any(spec.teams[team].rows_each > 1 for team in judged)
    alone = all(spec.teams[team].size == 1 for team in judged) and spec.layout > 4
    unsearched = AXES if several else LARGE if large else None
    fault = None if alone or unsearched else search(view, judged, 64 // thrift**2).counterexample
    unequal = found.unequal_rewards
    for team in judged if fault else ():
        if fault and f"{spec.teams[team].name!r} get different rewards" in fault.reason:
            unequal.setdefault(team, fault.reason)
    endless = found.seldom_repeats and found.endings < steps / SHORT_EPISODE
    apart, images = None if found.whole_teams else COME_AND_GO, spec.has_images and spec.layout > 4
    if images and found.still and found.endings < steps / 2:
        logger.warning(
            "No step of random play changed an agent's image, so the agents may be blind. Some "
            "envs, such as pistonball, draw only with the parameter render_mode=rgb_array."
        )
    varied = IMAGES if images and found.seldom_repeats else None
    changes = sum(a != b for a, b in pairwise(found.rewards))
    fixed = len(set(episodes)) == 1 and episodes[0][1]
    length = float(np.mean([length for length, _ in episodes] or steps))
    rare = spec.layout > 5 and not fixed and _seldom_pays(found.rewards, length)
    traits = Traits(
        shared_observations=found.shared,
        asymmetry=unsearched or (str(fault) if fault else apart),
        own_views=AXES if several else found.own_views or varied,
        unequal_rewards=next(iter(unequal.values()), None),
        open_ended=endless and spec.discount is None,
        long_episodes=found.long_episodes,
        terminates_after=max((length for length, ended in episodes if ended), default=0),
        fixed_length=fixed,
        dense_rewards=changes > steps / 2,
        rare_rewards=rare,
        cut_after=max((length for length, ended in episodes if not ended), default=0),
        takes_turns=found.takes_turns,
        come_and_go=not (found.everyone_present or found.takes_turns),
    )
    teams = tuple(
        replace(team, common_reward=not unequal if spec.layout < 4 else index not in unequal)
        for index, team in enumerate(spec.teams)
    )
    if rare:
        teams = tuple(map(_with_coordinates, teams, found.seen))
    state = None if found.state_repeats_observations and spec.layout > 1 else spec.state
    omits = bool(state) and spec.layout > 4 and max(map(len, found.views.values())) > 1
    return replace(spec, teams=teams, state=state, traits=traits, state_omits=omits)


def _seldom_pays(rewards: list[tuple[float, ...]], episode_length: float) -> bool:
    """Less than once an episode. A steady cost is no pay, but a steady wage for surviving is."""
    ((usual, count),) = Counter(rewards).most_common(1)
    seldom = (len(rewards) - count) * episode_length < len(rewards)
    return seldom and episode_length >= _SHORTEST_SEARCH and max(usual) <= 0


def _with_coordinates(team: TeamSpec, seen: list[np.ndarray]) -> TeamSpec:
    """A grid shows only whole numbers. Its coordinates are those that range furthest."""
    rows, spans = np.vstack(seen or [np.zeros(0)]), spans_of(team.observation)
    if not rows.size or (rows != rows.round()).any() or any(span.image for span in spans):
        return team
    ranges = np.ptp(rows, axis=0)
    widest = [int(k) for k in np.argsort(-ranges, kind="stable") if ranges[k] > 1]
    return (
        replace(team, coordinates=tuple(sorted(widest[:MOST_COORDINATES]))) if widest[1:] else team
    )


def random_play(
    view: GameView, steps: int
) -> Iterator[tuple[TimeStep, list[np.ndarray], TimeStep]]:
    rng, before = np.random.default_rng(0), view.reset(0)
    for number in range(steps):
        actions = random_actions(view, before, rng)
        after = view.step(actions)
        yield before, actions, after
        before = view.reset(number + 1) if after.done else after
