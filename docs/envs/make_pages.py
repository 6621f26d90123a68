"""Rewrites each env's picture, and the part of its page below the marker, from the env itself."""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
from PIL import Image

import team_symmetric_envs as tse
from docs.tables import table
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
    "horizon": "steps in an episode",
    "sees_teams": "agents also observe every team's shares by state",
    "new_road": "whether drivers can go across",
    "size": "places on the ring",
    "omega": "the payoff when one team splits, from 0 to 1",
}


def parameters(maker):
    meanings = dict(MEANINGS)
    if isinstance(maker, type) and issubclass(maker, tse.OwnStateScenario):
        meanings["discount"] = "weight of the next step's value, from 0 to 1"
    for field in fields(maker) if is_dataclass(maker) else []:
        if field.metadata:
            low, high = field.metadata["range"]
            meanings[field.name] = f"{field.metadata['meaning']}, from {low} to {high}"
    listed = inspect.signature(maker).parameters.values()
    return [(f"`{p.name}`", p.default, meanings[p.name]) for p in listed]


def generated(name):
    env = tse.parallel_env(name)
    roster = env.game or env.scenario.roster
    teams = zip(roster.team_names, roster.team_sizes, roster.action_names)
    spaces = [
        (f"`{t}_0` to `{t}_{n - 1}`", f"Discrete({len(a)}): {', '.join(a)}") for t, n, a in teams
    ]
    seen = f"Observations and `state()` are `Box(0, 1, {env.state_space.shape}, float32)`."
    if env.game is None:
        shape = env.observation_space(env.possible_agents[0]).shape
        seen = (
            f"Own states: {'; '.join(env.scenario.states()[0])}.\n\n"
            f"[Observations](../own-states.md#observations) are `Box(0, 1, {shape}, float32)`."
        )
    sections = [
        "## Spaces",
        table(["agents", "actions"], spaces),
        seen,
        "## Parameters",
        table(["name", "default", "meaning"], parameters(MAKERS[name])),
        "The [options of every env](README.md#options) apply too.",
        *(equilibrium(env) if env.game else ()),
    ]
    return "\n\n" + "\n\n".join(sections) + "\n"


def equilibrium(env):
    game, found, rows = env.game, tse.solve(env.game), []
    for state, label in enumerate(env.dynamics.state_labels()):
        mixes = [
            ", ".join(f"{a} {p:.2f}" for a, p in zip(actions, np.atleast_2d(x)[state]) if p > 0.005)
            for actions, x in zip(game.action_names, found.strategies)
        ]
        rows.append([label or "the only one", *mixes])
    uniform = tse.regret(game, uniform_profile(game)).max()
    return [
        "## Equilibrium",
        f"What `solve` selects with the defaults. Uniform play has regret {uniform:.2f}.",
        table(["state", *game.team_names], rows),
    ]


def picture(name):
    env, rng = tse.parallel_env(name, render_mode="rgb_array"), np.random.default_rng(4)
    env.reset(seed=0)
    for _ in range(1 if env.game else 3):
        env.step({agent: rng.integers(env.action_space(agent).n) for agent in env.agents})
    return Image.fromarray(env.render())


if __name__ == "__main__":
    for name in tse.list_envs():
        page = Path(__file__).with_name(f"{name}.md")
        page.write_text(page.read_text().partition(MARKER)[0] + MARKER + generated(name))
        picture(name).save(page.with_suffix(".png"), optimize=True)
