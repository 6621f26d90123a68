"""What all Learners share: updates, optimisers, metrics and saved state."""

import numpy as np
import pytest

from rllib_delac import ALGORITHMS
from tests.driver import PLAIN, RAW, STILL, STILL_CRITIC, paying


def test_an_update_hands_back_the_new_weights_only_when_asked(drive):
    run = drive("random_stochastic", "ia2c")
    batch = run.batch.to_batch(run.names)
    assert list(run.learner.update(batch)) == ["metrics"]
    weights = run.learner.update(batch, return_state=True)["weights"]
    np.testing.assert_equal(weights, {name: run.modules[name].get_state() for name in run.names})


def test_a_step_of_the_critic_alone_is_not_logged_as_the_total_loss(drive):
    run = drive("gmp", "ca2c", num_epochs=2, extra_critic_epochs=3, **PLAIN)
    _, last = run.losses("red")
    assert last.metrics["red", "total_loss"] == last.loss.item()
    steps = {name: adam["steps"] for name, adam in run.optimisers("red").items()}
    assert steps == {"actor": 2, "critic": 5}


@pytest.mark.parametrize("config", ALGORITHMS.values())
def test_a_config_builds_its_own_algorithm(config):
    assert type(config().algo_class.get_default_config()) is config


def test_a_tensor_never_shares_the_memory_of_a_read_only_array(drive):
    """Arrays from Ray's store are read-only, and torch would write to them all the same."""
    stored = np.zeros(3, np.float32)
    stored.flags.writeable = False
    drive("gmp").learner.tensor(stored).add_(1)
    assert not stored.any()


def test_a_saved_state_stays_as_it_was_while_training_goes_on(drive):
    run = drive("gmp", "iql")
    run.update()
    state, following = run.learner.get_state(), run.update(paying(run.batch, 3))
    run.learner.set_state(state)
    assert run.update(paying(run.batch, 3)) == following


def test_a_users_metric_may_have_a_plain_name(drive):
    run = drive("gmp")

    def learn(batch):
        run.learner.metrics.log_value("alone", 1)
        run.learner.metrics.log_dict({"bare": 2})
        run.learner.metrics.log_dict({"own": 3}, key="red")

    assert run.instead(learn)[1].items() >= {(("alone",), 1), (("bare",), 2), (("red", "own"), 3)}


def test_each_optimiser_has_its_own_betas(drive):
    run = drive("gmp", actor_betas=(0.1, 0.2), critic_betas=(0.3, 0.4))
    assert run.optimisers("red")["actor"]["betas"] == (0.1, 0.2)
    assert run.optimisers("critic")["critic"]["betas"] == (0.3, 0.4)


def test_statistics_are_a_plain_mean_of_the_first_updates_and_then_a_moving_one(drive):
    run, means = drive("gmp", "ia2c", **STILL | STILL_CRITIC), []
    for update in range(100):
        run.update(paying(run.batch[:2], update + np.array([-1, 1])))
        means.append(run.scale("red")[0, 0])
    assert means[:20] == pytest.approx(np.arange(20) / 2, abs=1e-4)
    assert means[-1] > 99 / 2 + 5


def test_weights_alone_can_be_taken_and_put_back(drive):
    run = drive("gmp", "iql")
    run.update()
    state = run.learner.get_state("rl_module")
    assert "optimizer" not in state and "team_learner" not in state
    assert "optimizer" not in run.learner.get_state(not_components="optimizer")
    run.learner.set_state(state)
    assert run.replay()["size"] == len(run.batch)


@pytest.mark.parametrize("origin", [None, ("stock", (7, 7))])
def test_a_replay_is_restored_unless_it_is_known_to_have_another_layout(origin, drive, caplog):
    old, new = (drive("gmp", "iql", **PLAIN | RAW) for _ in range(2))
    old.update(paying(old.batch, 5))
    state = old.learner.get_state()
    del state["team_steps_origin"]  # A version 1 checkpoint has none.
    new.learner.set_state(state | ({"team_steps_origin": origin} if origin else {}))
    assert (5 in new.losses("red")[0].batch["rewards"]) == (not origin)
    assert ("(7, 7)" in caplog.text and "(2, 2)" in caplog.text) == bool(origin)


def test_a_step_of_the_critic_alone_moves_nothing_in_a_module_that_has_none(drive):
    run = drive("gmp", "iql", **PLAIN)
    before, loss = run.teams[0].get_state(), sum(x.sum() for x in run.teams[0].parameters())
    before = {name: x.copy() for name, x in before.items()}
    run.instead(lambda _: run.learner.descend({"red": loss}, only="critic"))
    np.testing.assert_equal(run.teams[0].get_state(), before)
