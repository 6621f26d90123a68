"""The field's envs, as a user would name them, and a plain loop that plays each in its own API."""

import importlib
from typing import Any, NamedTuple

import numpy as np

import team_symmetric_envs as tse


class Suite(NamedTuple):
    source: str
    params: dict[str, Any] = {}
    rewards: str | None = None

    @property
    def options(self):
        return {"env_config": self.params, "rewards": self.rewards}

    def with_params(self, **params):
        return self._replace(params=self.params | params)

    def make(self):
        module, _, name = self.source.partition(":")
        maker = getattr(importlib.import_module(module), name)
        if module == "pyspiel":
            return maker(*self.params.values())
        return maker(self.params) if module.startswith("ray.") else maker(**self.params)


def vmas(scenario, rewards=None):
    params = {"scenario": scenario, "num_envs": 128, "max_steps": 100}
    return Suite("vmas:make_env", params, rewards)


DRAWN = {"render_mode": "rgb_array"}  # Without it, pistonball and pong never draw their ball.
SUITES = {
    "foraging": Suite("gymnasium:make", {"id": "lbforaging:Foraging-8x8-2p-2f-coop-v3"}, "sum"),
    "rware": Suite("gymnasium:make", {"id": "rware:rware-tiny-2ag-v2"}, "sum"),
    "balance": vmas("balance"),
    "navigation": vmas("navigation", "mean"),
    "multiwalker": Suite("pettingzoo.sisl.multiwalker_v10:parallel_env", {}, "mean"),
    "pistonball": Suite("pettingzoo.butterfly.pistonball_v6:parallel_env", DRAWN),
    "pong": Suite("pettingzoo.butterfly.cooperative_pong_v6:parallel_env", DRAWN),
    "spread": Suite("mpe2.simple_spread_v4:parallel_env", {"continuous_actions": True}, "mean"),
    "two_step": Suite("ray.rllib.examples.envs.classes.multi_agent.two_step_game:TwoStepGame"),
    "tictactoe": Suite("pettingzoo.classic.tictactoe_v3:env"),
    "kuhn": Suite("pyspiel:load_game", {"name": "kuhn_poker"}),
    "shimmy": Suite("shimmy:OpenSpielCompatibilityV0", {"game_name": "kuhn_poker"}),
}
GREY = Suite("tests.suites:grey_pistonball")


def grey_pistonball(**params):
    """With SuperSuit's usual 84x84 grey frames."""
    import supersuit

    env = supersuit.color_reduction_v0(SUITES["pistonball"].with_params(**params).make(), "B")
    return supersuit.resize_v1(env, 84, 84)


def returns(suite, policy=None, episodes=1, seed=0):
    """Each episode's return for each team (E, m). With no policy, actions are uniform."""
    if suite.source.startswith("vmas"):
        return _vmas_returns(suite, policy, seed)[:episodes]
    env, rng = tse.with_teams(suite.make(), rewards=suite.rewards), np.random.default_rng(seed)
    for k, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(seed + k)
    totals = np.zeros((episodes, len(env.teams)))
    for episode, total in enumerate(totals):
        observations, infos = env.reset(seed=seed + episode)
        playing = policy and policy.start()
        while env.agents:
            if playing:
                actions = playing.act(observations, infos, rng)
                assert all(env.action_space(a).contains(x) for a, x in actions.items())
            else:
                actions = {a: _uniform(env, a, observations[a], infos.get(a)) for a in env.agents}
            observations, rewards, _, _, infos = env.step(actions)
            paid = ([rewards[a] for a in team if a in rewards] for team in env.teams.values())
            total += [np.mean(team) if team else 0 for team in paid]
    env.close()
    return totals


def _uniform(env, agent, observation, info):
    holder = observation if isinstance(observation, dict) else info or {}
    mask, space = holder.get("action_mask"), env.action_space(agent)
    return space.sample() if mask is None else space.sample(np.int8(mask))


def _vmas_returns(suite, policy, seed):
    env, rng = suite.make(), np.random.default_rng(seed)
    observations, going = env.reset(seed=seed), np.ones(env.num_envs, bool)
    totals = np.zeros(env.num_envs)
    while going.any():
        actions = policy.act(observations, None, rng) if policy else env.get_random_actions()
        observations, rewards, done, _ = env.step(actions)
        totals += going * np.mean([paid.numpy() for paid in rewards], axis=0)
        going &= ~done.numpy()
    return totals[:, None]
