"""The rounds of DelAC with the pooled critic."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from rllib_delac import Targets, TrainingError
from tests import changing_envs as changing
from tests.inside import learner_of, sampled
from tests.signal_games import SignalEnv, SignalGame
from tests.steps.test_learners import scramble
from tests.steps.test_pooled import agent_by_agent, remembered


def fresh(build, players=2, **settings):
    """An untrained Learner, and steps of a one-shot game."""
    rules = SignalGame("waves", players=players, signals=2, zero_sum=False, seed=0, actions=2)
    algorithm = build(partial(SignalEnv, rules), train_batch_size=64, gamma=0.5, **settings)
    return learner_of(algorithm), sampled(algorithm)


def first_round(learner, batch):
    learner.critic.observe(batch)
    learner.critic.fit()
    return learner.critic.minibatches


def going_on(learner, batch):
    batch.terminated[:] = batch.done[:] = False
    batch.new_obs = [obs[::-1] for obs in batch.obs]
    batch.new_agents = [np.ones_like(group) for group in batch.new_agents]
    return remembered(learner, batch)


@pytest.mark.parametrize("players", [2, 9])
def test_the_critic_is_fitted_to_the_reward_and_its_targets_next_value(players, build, monkeypatch):
    learner, batch = fresh(build, players, initial_strategies=[[1, 0], [0, 1]], standardise=False)
    critic, steps, given = learner.critic.module, going_on(learner, batch), []
    scramble(critic.net)
    critic.target.load_state_dict(critic.net.state_dict())
    actions = [[0] * players, [1] * players]
    v_t = [agent_by_agent(learner, seen, actions) for seen in zip(*batch.new_obs)]
    scramble(critic.net, seed=1)
    monkeypatch.setattr(
        learner.critic, "error", lambda _, wanted, rate: given.append(wanted) or 0.0
    )
    learner.critic.fit_values(steps)
    assert given[0] == pytest.approx(batch.team_rewards + 0.5 * np.array(v_t), abs=1e-3)


def test_the_scale_is_that_of_the_targets_so_far_and_the_target_network_trails(build):
    learner, batch = fresh(build)
    critic, steps = learner.critic.module, remembered(learner, batch)
    scramble(critic.net)
    learner.critic.fit_values(steps)
    assert np.allclose(critic.scale.numbers(), [steps.rewards.mean(0), steps.rewards.std(0)])
    online, target = (net.head[0].weight for net in (critic.net, critic.target))
    assert torch.allclose(online, target, atol=1e-6)
    online.data += 1
    first, steps.rewards = steps.rewards, steps.rewards + 4
    learner.critic.fit_values(steps)
    mean = first.mean(0) + 2
    assert np.allclose(
        critic.scale.numbers(), [mean, (first.std(0) + np.hypot(first.std(0), 2)) / 2]
    )
    assert (online - target).numpy(force=True) == pytest.approx(0.9, abs=1e-4)


def test_only_the_first_fit_moves_the_values_with_the_scale(build):
    learner, batch = fresh(build)
    steps = remembered(learner, batch)
    first, step = steps.rewards, ([obs[0] for obs in batch.obs], [[0, 0]] * 2)
    for more in (0, 4):
        steps.rewards = first + more
        learner.critic.fit_values(steps)
        assert agent_by_agent(learner, *step) == pytest.approx(first.mean(axis=0), abs=1e-5)


@pytest.mark.parametrize("capacity", [1000, 0])
def test_rounds_draw_on_old_steps_only_with_replay(capacity, build):
    algorithm = build(changing.Shifts, num_epochs=3, minibatch_size=50, replay_capacity=capacity)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    for paid in (1, 2):
        batch.team_rewards = np.full_like(batch.team_rewards, paid)
        steps = first_round(learner, batch)
    assert list(map(len, steps)) == [50, 50] and learner.critic.rounds == 3
    assert set(steps[0].rewards.ravel()) == ({1, 2} if capacity else {2})
    assert steps[0].discounts.any()


def test_monte_carlo_targets_are_whole_returns(build):
    algorithm = build(changing.Shifts, critic_targets="monte_carlo", gamma=1.0)
    batch = sampled(algorithm)
    batch.team_rewards = np.ones_like(batch.team_rewards)
    steps = first_round(learner_of(algorithm), batch)[0]
    assert set(steps.rewards.ravel()) == set(range(1, 1 + changing.Shifts.length))
    assert not steps.discounts.any()


def stage_step(learner, gains, magnet=0.5, progress=0.0):
    """The first action's target for actors who play evenly, and what the gains were asked about."""
    for net in learner.critic.solver.magnets:
        net[-1].bias.data.copy_(torch.tensor([magnet, 1 - magnet]).log())
    learner.steps, asked = progress * learner.config.schedule_steps, []
    groups = [
        SimpleNamespace(seen=np.ones((2, team.width)), agents=np.array([[3], [1]]))
        for team in learner.spec.teams
    ]
    games = SimpleNamespace(groups=groups, choices=[np.ones((2, 2), bool)] * len(groups))
    games.gains = lambda play: asked.append(play) or [np.outer(gains, [1, -1])] * len(groups)
    targets = learner.critic.solve(games)[0].probs
    assert targets.sum(axis=1) == pytest.approx(1)
    return targets[:, 0], asked[0][0][0, 0]


def test_a_stage_step_follows_the_gains_in_their_own_unit(build):
    learner, _ = fresh(build, stage_step=0.1)
    # The root mean square of 1 for three agents and -3 for one is the root of 3.
    step = 0.1 * np.array([1, -3]) / 3**0.5
    assert stage_step(learner, [100, -300])[0] == pytest.approx(0.5 + step, abs=1e-4)
    # That unit falls slowly, and rises a tenth of the way.
    assert stage_step(learner, [10, -30])[0] == pytest.approx(0.5 + step / 10, abs=1e-4)
    assert stage_step(learner, [200, -600])[0] == pytest.approx(0.5 + step * 2 / 1.1, abs=1e-3)
    late = stage_step(learner, [110, -330], progress=1)[0]
    assert late == pytest.approx(0.5 + 0.3 * step, abs=1e-3)
    assert stage_step(learner, [1e9, -1e9 / 3])[0][0] < 1
    learner.critic.solver.gain_scales[:] = 1e-9
    assert 0 < stage_step(learner, [0, -1])[0][1] < 1e-3


def test_a_stage_step_is_pulled_to_the_magnet_and_answers_where_play_is_heading(build):
    learner, _ = fresh(build, stage_step=0.1)
    targets, ahead = stage_step(learner, [0, 0], magnet=0.4)
    assert targets == pytest.approx(0.49, abs=1e-4) and ahead == pytest.approx(0.8)
    alone = learner_of(build(changing.Shifts))
    assert stage_step(alone, [0, 0], magnet=0.4)[1] == pytest.approx(0.5)


def test_where_resets_are_rare_play_is_at_first_pulled_toward_uniform(build):
    learner = learner_of(build(changing.Marathon, critic="pooled", initial_strategies=[[0.9, 0.1]]))
    found = [stage_step(learner, [0, 0], 0.9, progress)[0][0] for progress in (0, 0.25, 0.75)]
    assert found == pytest.approx([0.86, 0.9 - 0.0775 * 0.2, 0.9], abs=2e-4)


def test_actors_are_fitted_by_agent_and_their_magnets_trail(build):
    learner, batch = fresh(build)
    first_round(learner, batch)
    games = learner.critic.stage_games()
    scramble(learner.team_modules[0].net)
    probs = learner.critic.solver.play(games)[0]
    wanted = [np.tile([0.8, 0.2], (len(group.seen), 1)) for group in games.groups]
    learner.fit_actors(
        [Targets(g.seen[:, None], x, g.agents) for g, x in zip(games.groups, wanted)]
    )
    learner.critic.actors_fitted()
    each, agents = (wanted[0] * np.log(wanted[0] / probs)).sum(axis=1), games.groups[0].agents
    found = learner.metrics.latest[learner.module_ids[0], "actor_kl"]
    assert found == pytest.approx(np.average(each, weights=agents[:, 0]), rel=1e-4)
    actor = learner.team_modules[0].net[-1].bias
    assert torch.allclose(learner.critic.solver.magnets[0][-1].bias, 0.05 * actor)


@pytest.mark.parametrize(("progress", "played"), [(0.5, 32), (0.7, 128)])
def test_late_rounds_of_a_short_game_play_all_their_steps(progress, played, build):
    learner, batch = fresh(build)
    learner.steps = progress * learner.config.schedule_steps
    first_round(learner, batch)
    assert len(learner.critic.stage_games().groups[0].index) == played


@pytest.mark.parametrize(("players", "drawn"), [(8, True), (9, False)])
def test_only_a_small_teams_next_actions_are_drawn(players, drawn, build):
    learner, batch = fresh(build, players)
    scramble(learner.critic.module.target)
    steps = going_on(learner, batch)
    assert (
        np.array_equal(learner.critic.next_values(steps), learner.critic.next_values(steps))
        != drawn
    )


@pytest.mark.parametrize("checked", [True, False])
def test_teammates_who_are_paid_apart_stop_the_run_unless_the_check_is_off(checked, build):
    learner, batch = fresh(build, check_symmetry=checked)
    batch.rewards[1][5, 0] += 1
    with pytest.raises(TrainingError, match="'b' got different") if checked else nullcontext():
        learner.check_common_payoffs(batch)


@pytest.mark.parametrize(
    ("teams", "traits", "settles"),
    [
        (2, {}, True),
        (2, {"open_ended": True}, False),
        (2, {"long_episodes": True}, False),
        (1, {"open_ended": False, "long_episodes": False}, False),
    ],
)
def test_only_several_teams_in_a_short_game_settle(teams, traits, settles, build):
    lone = partial(build, changing.Marathon, critic="pooled")
    learner = fresh(build)[0] if teams == 2 else learner_of(lone())
    learner.spec = replace(learner.spec, traits=replace(learner.spec.traits, **traits))
    solver = type(learner.critic)(learner).solver
    assert len(solver.magnets) == teams and solver.pace.settles == settles


def test_a_restored_learner_has_its_own_magnets_and_runs_on_them(build):
    (learner, batch), (other, _) = fresh(build), fresh(build)
    scramble(other.critic.solver.magnets[0])
    seen, module, state = batch.seen(0), learner.team_modules[0], other.get_state()
    learner.scores(module, seen, learner.critic.solver.magnets[0])
    for restored in (learner, other):
        restored.set_state(state)
    wanted = other.critic.solver.magnets[0](torch.tensor(seen)).numpy()
    scramble(other.critic.solver.magnets[0], seed=1)
    assert learner.scores(module, seen, learner.critic.solver.magnets[0]) == pytest.approx(
        wanted, abs=1e-5
    )


def test_with_no_table_the_critics_regret_is_logged(build):
    learner, batch = fresh(build)
    learner.updates = 1
    scramble(learner.critic.module.net)
    learner.learn(batch)
    assert learner.metrics.latest["critic", "critic_regret"] > 0


def test_one_hidden_number_is_enough_to_keep_the_state(build):
    algorithm = build(changing.Blindfold)
    learner, batch = learner_of(algorithm), sampled(algorithm)
    unmasked = (replace(learner.spec.teams[0], masked=False),)  # A mask would widen the state.
    spec = learner.critic.spec = replace(learner.spec, teams=unmasked)
    learner.critic.observe(batch)
    assert spec.hidden_width == 1 and learner.critic.replay.sample(1, learner.rng).state.size
