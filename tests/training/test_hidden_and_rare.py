"""DelAC where players hide their cards, and where random play seldom earns anything."""

from functools import partial

import numpy as np
import pyspiel
import pytest

import team_symmetric_envs as tse
from rllib_delac import train
from tests.benchmarks.responses import exact_gains
from tests.changing_envs import Treasure
from tests.driver import STILL, STILL_CRITIC, scramble, set_outputs
from tests.inside import config_for
from tests.steps.test_pooled import stage_step
from tests.suites import SUITES, Suite, returns

pytestmark = pytest.mark.usefixtures("local_ray")
QUICK = {"estimate_budget": 0, "scoring_steps": 32}
KUHN = partial(pyspiel.load_game, "kuhn_poker")


def test_kuhn_poker_nears_its_equilibrium():
    """Uniform play has a NashConv of 0.92. Averaging the answers to open hands ends at 0.33."""
    policy = train(KUHN, steps=20_000, settings=QUICK).policy
    assert exact_gains(KUHN(), policy).sum() < 0.25


def test_a_rare_treasure_is_found():
    suite = Suite("tests.changing_envs:Treasure")
    policy = train(suite.source, steps=15_000, settings=QUICK).policy
    assert returns(suite, None, 100).mean() < 0.3 < 0.8 < returns(suite, policy, 100).mean()


def test_the_step_is_linear_in_the_gains_so_that_hidden_cards_average_out(drive):
    run = drive(KUHN, **STILL | STILL_CRITIC)
    for team in run.teams:
        set_outputs(team, 0)
    for _ in range(1000):
        run.critic.actors_fitted()  # The magnets become uniform too.
    targets, play = stage_step(run, lambda x: np.outer(np.arange(1.0, len(x) + 1) ** 2, [1, -1]))
    moved = (targets[0].probs[:, 0] - 0.5) / np.arange(1, len(play[0]) + 1) ** 2
    moved = moved[play[0][:, 0] == 0.5]  # A waiting player has no choice.
    assert len(moved) > 3 and moved[0] > 0 and moved == pytest.approx(moved[0], rel=0.02)


@pytest.mark.parametrize(("length", "gamma"), [(25, 0.95), (100, 0.975), (500, 0.99)])
def test_the_discount_of_a_search_follows_its_time_limit(length, gamma):
    config = config_for(Treasure, params={"length": length, "side": 12}).bound()
    assert config.gamma == gamma


@pytest.mark.parametrize(("wage", "rare"), [(-1, True), (0, True), (1, False)])
def test_a_steady_wage_is_no_rare_reward_but_a_steady_cost_may_hide_one(wage, rare):
    class Paid(Treasure):
        def pay(self, agent, actions):
            return wage + super().pay(agent, actions)

    reasons = [found.reason for found in config_for(Paid).bound().derived_settings().values()]
    assert any("seldom earns" in reason for reason in reasons) == rare


@pytest.mark.parametrize(
    ("name", "steps", "batch"),
    [
        ("foraging", 10_000, 256),
        ("foraging", 500_000, 1024),
        ("kuhn", 300_000, 1024),
        ("kuhn", 10**8, 2048),
        ("spread", 10**8, 256),
    ],
)
def test_long_runs_of_mirror_steps_take_larger_batches(name, steps, batch):
    suite = SUITES[name]
    source = lambda: tse.with_teams(suite.make(), rewards=suite.rewards)  # noqa: E731
    config = config_for(source, steps=steps).bound()
    assert config.total_train_batch_size == batch


def test_the_critic_reads_the_return_before_each_step(drive):
    run = drive(Treasure, train_batch_size=2048, **STILL | STILL_CRITIC)
    run.observe()
    found = run.batch.obs[0][:, 0, 4]  # The treasure pays 1, so its flag is the return so far.
    assert found.any()
    assert run.replay()["rows"]["state"][:, 0] == pytest.approx(found)


@pytest.mark.parametrize("algo", ["delac", "mappo", "qmix"])
def test_a_stored_policy_reads_a_grids_offsets_as_torch_does(algo, drive, tmp_path):
    run = drive(Treasure, algo, hidden_layers=[4], activation="tanh")
    run.update()
    scramble(run.teams[0])
    run.algorithm.export_policy().save(tmp_path / "policy.npz")
    policy, seen = tse.load_policy(tmp_path / "policy.npz"), run.batch.obs[0][:, 0]
    first = next(x for x in run.teams[0].parameters() if x.ndim == 2)
    assert first.shape[1] == seen.shape[1] + 2 * 6  # Four coordinates make six pairs.
    found = np.array([policy(row[:5], "crew_0") for row in seen])
    if algo == "qmix":
        assert (found.argmax(axis=1) == run.q_values(0, seen).argmax(axis=1)).all()
    else:
        assert found == pytest.approx(run.probs(0, seen), abs=1e-4)


@pytest.mark.parametrize("algo", ["delac", "mappo", "qmix"])
def test_a_recurrent_search_on_a_grid_resumes_and_plays(algo, tmp_path):
    suite, settings = Suite("tests.changing_envs:Treasure"), QUICK | {"recurrent": True}
    options = {"out": tmp_path, "settings": settings | {"train_batch_size": 64}}
    first = train(suite.source, algo, 64, **options)
    assert train(suite.source, algo, first.steps + 1, resume=True, **options).steps > first.steps
    assert returns(suite, tse.load_policy(tmp_path))[0, 0] in (0, 1)
