"""What all Learners share: updates, optimisers, metrics and saved state."""

import numpy as np
import pytest

from rllib_delac import ALGORITHMS
from tests.inside import learner_of
from tests.steps.test_learners import started


def test_an_update_hands_back_the_new_weights_only_when_asked(build):
    learner, steps = started(build, "random_stochastic", "ia2c")
    modules = learner.module_ids
    assert list(learner.update(steps.to_batch(modules))) == ["metrics"]
    weights = learner.update(steps.to_batch(modules), return_state=True)["weights"]
    np.testing.assert_equal(weights, {name: learner.module[name].get_state() for name in modules})


def test_a_step_of_the_critic_alone_is_not_logged_as_the_total_loss(build):
    learner, _ = started(build, "random_stochastic", "ca2c", compiled=False)
    name = learner.module_ids[0]
    for only in ("critic", None):
        learner.metrics.latest.clear()
        loss = sum(weights.sum() for weights in learner.module[name].parameters())
        learner.descend({name: loss}, only)
        assert list(learner.metrics.latest) == ([] if only else [(name, "total_loss")])


@pytest.mark.parametrize("config", ALGORITHMS.values())
def test_a_config_builds_its_own_algorithm(config):
    assert config().algo_class.CONFIG is config


def test_a_tensor_never_shares_the_memory_of_a_read_only_array(build):
    """Arrays from Ray's store are read-only, and torch would write to them all the same."""
    stored = np.zeros(3, np.float32)
    stored.flags.writeable = False
    learner_of(build("gmp")).tensor(stored).add_(1)
    assert not stored.any()


def test_a_saved_state_stays_as_it_was_while_training_goes_on(build):
    learner, batch = started(build, "gmp", "iql")
    state, held = learner.get_state(), len(learner.replay)
    learner.learn(batch)
    learner.set_state(state)
    assert len(learner.replay) == held


def test_a_users_metric_may_have_a_plain_name(build):
    metrics = learner_of(build("gmp")).metrics
    metrics.log_value("alone", 1)
    metrics.log_dict({"bare": 2})
    metrics.log_dict({"own": 3}, key="red")
    assert metrics.latest == {("alone",): 1, ("bare",): 2, ("red", "own"): 3}


def test_each_optimiser_has_its_own_betas(build):
    learner = learner_of(build("gmp", actor_betas=(0.1, 0.2), critic_betas=(0.3, 0.4)))
    found = {(group.name, *adam.param_groups[0]["betas"]) for group, adam in learner._groups}
    assert found == {("actor", 0.1, 0.2), ("critic", 0.3, 0.4)}


def test_statistics_are_a_plain_mean_of_the_first_updates_and_then_a_moving_one(build):
    learner, batch = started(build, "gmp", "ia2c")
    learner.updates, learner.learn, rates = 0, lambda _: None, []
    for _ in range(60):
        learner.update(batch.to_batch(learner.module_ids))
        rates.append(learner.tracking_rate)
    assert rates == pytest.approx(1 / np.minimum(np.arange(1, 61), 50))


def test_weights_alone_can_be_taken_and_put_back(build):
    learner, _ = started(build, "gmp", "iql")
    state, held = learner.get_state("rl_module"), len(learner.replay)
    assert "optimizer" not in state and "team_learner" not in state
    assert "optimizer" not in learner.get_state(not_components="optimizer")
    learner.set_state(state)
    assert len(learner.replay) == held > 0


@pytest.mark.parametrize("origin", [None, ("stock", (7, 7))])
def test_a_replay_is_restored_unless_it_is_known_to_have_another_layout(origin, build, caplog):
    state = started(build, "gmp", "iql")[0].get_state()
    del state["team_steps_origin"]  # A version 1 checkpoint has none.
    learner = learner_of(build("gmp", "iql"))
    learner.set_state(state | ({"team_steps_origin": origin} if origin else {}))
    assert (len(learner.replay) == 0) == bool(origin)
    assert ("(7, 7)" in caplog.text and "(2, 2)" in caplog.text) == bool(origin)


def test_a_step_of_the_critic_alone_moves_nothing_in_a_module_that_has_none(build):
    learner, _ = started(build, "gmp", "iql", compiled=False)
    weights = list(learner.module["red"].parameters())
    before = [x.detach().clone() for x in weights]
    learner.descend({"red": sum(x.sum() for x in weights)}, only="critic")
    assert all(now.equal(then) for now, then in zip(weights, before))
