"""Whether several copies of an outside env can run side by side in one process."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from team_symmetric_envs.envs.outside.symmetry import random_actions
from team_symmetric_envs.envs.outside.view import GameView
from team_symmetric_envs.errors import GameError

EPISODES, STEPS = 6, 3
SHARED = "its copies disturb one another, as if they shared one simulator"
SAME_LUCK = "it ignores the seed given to reset, and its copies all draw the same numbers"


def check_distinct(first: Any, second: Any) -> None:
    if getattr(first, "unwrapped", first) is getattr(second, "unwrapped", second):
        raise GameError(
            "The function returned the same env twice, and training needs separate copies. "
            "Make a new env in each call, as in `lambda: MyEnv()`."
        )


def compare_copies(make_view: Callable[[], GameView]) -> tuple[str | None, bool]:
    """Why the env must run as one copy, if it must, and whether its seed fixes its episodes."""
    with ExitStack() as stack:
        stack.callback((first := make_view()).close)
        if getattr(first.env, "metadata", {}).get("one_copy"):
            return "its metadata says so", True
        alone = _played(first)
        repeats = alone == _played(first)
        try:
            second = make_view()
        except Exception as error:
            return f"making a second one failed with {type(error).__name__}: {error}", repeats
        check_distinct(first.env, second.env)
        stack.callback(second.close)
        if not repeats:
            return SAME_LUCK if alone == _played(second, first_seed=EPISODES) else None, False
        try:
            return None if alone == _played(first, second) else SHARED, True
        except Exception:  # The same steps went well while it was alone.
            return SHARED, True


def _played(view: GameView, other: GameView | None = None, first_seed: int = 0) -> list[int]:
    """A hash of each of a few seeded steps. Between them the `other` copy steps, or starts anew."""
    rng, hashes = np.random.default_rng(0), []
    for seed in range(EPISODES):
        step, its = view.reset(first_seed + seed), None
        for _ in range(STEPS):
            if other:
                with _global_generators_kept():
                    if its is None or its.done or seed % 2:
                        its = other.reset(EPISODES + seed)
                    its = other.step(random_actions(other, its, np.random.default_rng(seed)))
            step = view.step(random_actions(view, step, rng))
            hashes.append(hash(b"".join(x.tobytes() for x in (*step.obs, *step.rewards))))
            if step.done:
                break
    return hashes


@contextmanager
def _global_generators_kept() -> Iterator[None]:
    """Copies that share only these still play sound episodes."""
    plain, arrays = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(plain)
        np.random.set_state(arrays)
