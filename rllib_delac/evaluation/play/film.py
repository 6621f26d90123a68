"""A GIF of play, from the env's own rendering."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from rllib_delac.errors import SetupError
from rllib_delac.sampling.actors import Actor, ContinuousActor
from rllib_delac.sampling.info import EnvInfo
from rllib_delac.sampling.memories import Memories, memory_of
from team_symmetric_envs.envs.dynamics import draw
from team_symmetric_envs.envs.outside.view import episode_seed
from team_symmetric_envs.envs.spec import TeamSpec
from team_symmetric_envs.envs.timestep import TimeStep, stack_observations, stack_steps
from team_symmetric_envs.formats.disk import atomic_file

EPISODES, MAX_FRAMES, MAX_SIDE = 4, 300, 400
_CANNOT_RENDER = (
    "The env cannot render: {cause}. For a GIF, its function must take render_mode='rgb_array', "
    "and its render() must then return an image."
)


def write_gif(
    info: EnvInfo, actors: Sequence[Actor], seed: int, path: str | os.PathLike[str]
) -> None:
    """A few episodes, up to MAX_FRAMES frames of at most MAX_SIDE pixels a side."""
    try:
        view = replace(info, params=info.params | {"render_mode": "rgb_array"}).make_view()
    except Exception as error:  # The same env was made without `render_mode`.
        raise SetupError(_CANNOT_RENDER.format(cause=str(error).rstrip("."))) from None
    rng, frames = np.random.default_rng(seed), list[Image.Image]()
    try:
        for _ in range(EPISODES):
            step, over = view.reset(episode_seed(rng)), False
            frames.append(_frame(view.env))
            memories, game = Memories(info.spec, 1), np.arange(1)
            while not over and len(frames) < MAX_FRAMES:
                seen = stack_observations([step])
                seen.memories = memories.read(list(map(memory_of, actors)), game, seen)
                teams = enumerate(zip(actors, info.spec.teams))
                step = view.step([_indices(*own, seen, i, rng) for i, own in teams])
                memories.forget(game, after := stack_steps([step]), after.done)
                over = step.done
                frames.append(_frame(view.env))
            if len(frames) >= MAX_FRAMES:
                break
    finally:
        view.close()
    rate = getattr(view.env, "metadata", {}).get("render_fps") or 10
    with atomic_file(path) as file:
        # Browsers slow down frames shorter than 20 ms.
        duration = max(20, round(1000 / rate))
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
        )


def _indices(
    actor: Actor, own: TeamSpec, seen: TimeStep, team: int, rng: np.random.Generator
) -> np.ndarray:
    if isinstance(actor, ContinuousActor):
        return own.indices(actor.counts(seen, team, rng.random((1, own.rows)))[0])
    return draw(actor.probs(seen, team)[0], rng)


def _frame(env: Any) -> Image.Image:
    try:
        picture = Image.fromarray(np.asarray(env.render(), dtype=np.uint8)).convert("RGB")
    except Exception as error:  # Envs without pictures fail in many ways.
        cause = f"render() gave no image ({type(error).__name__}: {error})"
        raise SetupError(_CANNOT_RENDER.format(cause=cause)) from None
    picture.thumbnail((MAX_SIDE, MAX_SIDE))
    return picture
