"""Rewrites each env's picture, and the part of its page below the marker, from the env itself."""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
from PIL import Image

import team_symmetric_envs as tse
from team_symmetric_envs.envs.registry import MAKERS
from team_symmetric_envs.games.tables import uniform_profile

MARKER = "<!-- `make env-pages` writes the rest from the env itself. -->"
MEANINGS = {
    "team_sizes": "players in each team",
    "num_actions": "actions of every team, or a list with one count per team",
    "game_seed": "picks the game; training and reset seeds never change it",
    "num_states": "how many states there are",
    "discount": "weight of the next step's value, from 0 to below 1",
    "zero_sum": "pay the second team the negative of the first",
    "omega": "the payoff when one team splits, from 0 to 1",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def parameters(maker):
    meanings = dict(MEANINGS)
    for field in fields(maker) if is_dataclass(maker) else []:
        if field.metadata:
            low, high = field.metadata["range"]
            meanings[field.name] = f"{field.metadata['meaning']}, from {low} to {high}"
    listed = inspect.signature(maker).parameters.values()
    return [(f"`{p.name}`", p.default, meanings[p.name]) for p in listed]


def generated(name):
    env = tse.parallel_env(name)
    game, found = env.game, tse.solve(env.game)
    teams = zip(game.team_names, game.team_sizes, game.action_names)
    spaces = [
        (f"`{t}_0` to `{t}_{n - 1}`", f"Discrete({len(a)}): {', '.join(a)}") for t, n, a in teams
    ]
    rows = []
    for state, label in enumerate(env.dynamics.state_labels()):
        mixes = [
            ", ".join(f"{a} {p:.2f}" for a, p in zip(actions, np.atleast_2d(x)[state]) if p > 0.005)
            for actions, x in zip(game.action_names, found.strategies)
        ]
        rows.append([label or "the only one", *mixes])
    uniform = tse.regret(game, uniform_profile(game)).max()
    sections = [
        "## Spaces",
        table(["agents", "actions"], spaces),
        f"Observations and `state()` are `Box(0, 1, {env.state_space.shape}, float32)`.",
        "## Parameters",
        table(["name", "default", "meaning"], parameters(MAKERS[name])),
        "The [options of every env](README.md#options) apply too.",
        "## Equilibrium",
        f"What `solve` selects with the defaults. Uniform play has regret {uniform:.2f}.",
        table(["state", *game.team_names], rows),
    ]
    return "\n\n" + "\n\n".join(sections) + "\n"


def picture(name):
    env, rng = tse.parallel_env(name, render_mode="rgb_array"), np.random.default_rng(4)
    env.reset(seed=0)
    env.step({agent: rng.integers(env.action_space(agent).n) for agent in env.agents})
    return Image.fromarray(env.render())


if __name__ == "__main__":
    for name in tse.list_envs():
        page = Path(__file__).with_name(f"{name}.md")
        page.write_text(page.read_text().partition(MARKER)[0] + MARKER + generated(name))
        picture(name).save(page.with_suffix(".png"), optimize=True)
