"""The targets, losses and replay of IQL, QMIX and NWQMIX."""

import numpy as np
import pytest
import torch

from rllib_delac import SetupError, train
from tests import changing_envs as changing
from tests import driver, small_envs
from tests.driver import PLAIN, RAW, Driver, numbers, paying, rows, scramble, set_outputs
from tests.inside import config_for

STILL = driver.STILL | {"gamma": 0.5, "normalise_observations": False}
LARGE = {"team_sizes": (70, 5)}


def each_alone(run, batch, metric):
    """The metric of an update on each of the steps, by a Learner that has seen no other."""
    start, found = run.learner.get_state(), []
    for step in range(len(batch)):
        run.learner.set_state(start)
        found.append(run.update(batch[[step]])[metric])
    return found


def next_values(run, team, batch, double_q):
    target = run.q_values(team, batch.new_obs[team], target=True)
    chosen = (run.q_values(team, batch.new_obs[team]) if double_q else target).argmax(axis=2)
    return np.take_along_axis(target, chosen[..., None], axis=2)[..., 0]


def numbered(batch, first=0):
    return paying(batch, first + np.arange(len(batch)))


def paid_in(run, batch, team=0):
    """The rewards of an update's samples, with repeats."""
    return np.concatenate([numbers(call.batch["rewards"]) for call in run.losses(team, batch)])


@pytest.mark.parametrize("algo", ["iql", "qmix"])
def test_values_are_standardised_by_the_mean_of_all_batches_returns(algo, drive):
    run = drive("random_stochastic", algo, gamma=0.8)
    batch, horizon = run.batch, sum((0.8 * 0.75) ** np.arange(200))
    batch.terminated[::4] = batch.ended[0][::4] = True
    r_t = batch.team_rewards[:, 0]
    for factor in (1, 3):
        run.update(paying(batch, factor * r_t))
    wanted = 2 * r_t.mean() * horizon, 2 * r_t.std() * horizon**0.5
    assert run.scale("team0").ravel() == pytest.approx(wanted, rel=1e-5)


def test_standardised_values_obey_the_bellman_equation(drive):
    run = drive("random_stochastic", "iql", gamma=0.8, **PLAIN)
    ends = np.arange(len(run.batch)) % 4 == 0
    run.batch.terminated[:] = run.batch.ended[0][:, 0] = ends
    given = run.losses(0, paying(run.batch, np.where(ends, 7, -2)))[0].batch
    (mean,), (deviation,) = run.scale("team0")
    ended = given["terminateds"].numpy()
    v_t, discount_t = np.linspace(-2, 2, len(ended)), 0.8 * ~ended
    backed_up = mean + deviation * (numbers(given["rewards"]) + discount_t * v_t)
    wanted = np.where(ended, 7, -2) + discount_t * (mean + deviation * v_t)
    assert backed_up == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("period", [257, 512])
def test_a_target_network_is_copied_on_schedule_and_not_before(period, drive):
    run = drive("random_stochastic", "iql", target_network_update_freq=period, num_epochs=3)
    copied, seen = [], run.batch.obs[0]
    for _ in range(4):
        run.update()
        copied.append(np.allclose(run.q_values(0, seen), run.q_values(0, seen, target=True)))
    assert copied == [False, True, False, True] and run.optimisers("team0")["q"]["steps"] == 12


@pytest.mark.parametrize("double_q", [True, False])
def test_iqls_loss_is_the_mean_td_error_over_agents(double_q, drive):
    run = drive(changing.Shifts, "iql", double_q=double_q, **STILL | RAW)
    scramble(run.teams[0])
    batch, counts = run.batch[:12], run.batch.counts[0][:12]
    targets = batch.rewards[0] + 0.5 * ~batch.ended[0] * next_values(run, 0, batch, double_q)
    errors = np.square(run.q_values(0, batch.obs[0]) - targets[..., None])
    wanted = (counts * errors).sum(axis=(1, 2)) / counts.sum(axis=(1, 2))
    assert each_alone(run, batch, ("crew", "total_loss")) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("source", ["random_stochastic", changing.Gauge, changing.Sorters])
def test_a_users_dqn_loss_sees_what_rllibs_module_interface_gives(source, drive):
    run = drive(source, "iql", **driver.STILL | PLAIN)
    run.update()  # Its inputs are normalised from now on.
    scramble(run.teams[0])
    batch = run.batch[[0]]
    batch.terminated[:], batch.new_obs = False, batch.obs
    run.learner.set_state(emptied(run.learner.get_state()))
    (call,) = run.losses(0, batch)
    for name, target in (
        ("qf_preds", False),
        ("qf_next_preds", False),
        ("qf_target_next_preds", True),
    ):
        wanted = run.q_values(0, batch.obs[0][0], target)
        gaps = np.abs(numbers(call.fwd_out[name])[:, None] - wanted).max(axis=2)
        assert gaps.min(axis=1).max() < 1e-4


def emptied(state):
    state["team_learner"]["replay"]["rows"] = None
    return state


@pytest.mark.parametrize("source", ["constrained_rps", "delivery_fleets"])
def test_with_own_states_iql_has_a_sample_for_each_state_and_action(source, drive):
    """Each has its own step's reward, a state that its agents reached, and their number."""
    run = drive(source, "iql", params={"team_sizes": (60, 60)}, **STILL | PLAIN | RAW)
    scramble(run.teams[0])
    batch = numbered(run.batch)
    (call,) = run.losses(0, batch)
    steps, actions = (call.batch[name].long().numpy() for name in ("rewards", "actions"))
    now, then = (
        np.abs(run.q_values(0, obs[0])[steps] - numbers(call.fwd_out[name])[:, None]).max(axis=2)
        for obs, name in ((batch.obs, "qf_preds"), (batch.new_obs, "qf_next_preds"))
    )
    assert max(now.min(axis=1).max(), then.min(axis=1).max()) < 1e-4
    cells = steps, now.argmin(axis=1), actions
    assert batch.flows[0][*cells, then.argmin(axis=1)].all()
    agents = batch.counts[0][cells]
    assert numbers(call.batch["weights"]) == pytest.approx(agents / agents.mean())


def test_a_large_teams_td_errors_count_once_for_each_agent(drive):
    run = drive("random_general_sum", "iql", params={"team_sizes": (7, 2)}, **STILL | RAW)
    scramble(run.teams[0])
    batch = run.batch[:8]
    errors = np.square(run.q_values(0, batch.obs[0]) - batch.rewards[0][..., None])
    wanted = (batch.counts[0] * errors).sum(axis=(1, 2)) / 7
    assert each_alone(run, batch, ("team0", "total_loss")) == pytest.approx(wanted, rel=1e-4)


def test_a_team_that_is_away_keeps_no_other_from_learning(drive):
    run = drive("gmp", "iql")
    run.batch.counts[0][:] = 0
    assert [module for module, name in run.update() if name == "total_loss"] == ["blue"]


def test_replay_keeps_the_latest_steps(drive):
    run = drive("gmp", "iql", replay_capacity=600, num_epochs=30, **PLAIN | RAW)
    for number in range(4):
        run.instead(run.learner.learn, numbered(run.batch, 256 * number))
    assert set(paid_in(run, numbered(run.batch, 1024))) == set(range(680, 1280))


def test_replay_keeps_to_its_budget_in_bytes(drive):
    run = drive(changing.Lamp, "iql", replay_bytes=2**18, train_batch_size=64, **driver.STILL)
    for _ in range(3):
        run.update()
    held = run.replay()["size"] * run.batch[:1].nbytes
    assert 2**18 - run.batch[:1].nbytes < held <= 2**18
    with pytest.raises(SetupError, match="replay_bytes"):
        train(changing.Lamp, "iql", 64, settings={"replay_bytes": 1000, "train_batch_size": 64})


def test_replay_compresses_large_frames_and_gives_them_back_whole(drive):
    settings = {"replay_bytes": 2**16, "frame_pixels": 10**5, "hidden_layers": [4]}
    settings |= {"train_batch_size": 8, "minibatch_size": 8, **STILL, **RAW, **PLAIN}
    run, restored = (drive(small_envs.Lamps, "iql", **settings) for _ in range(2))
    scramble(run.teams[0])
    for number in range(8):
        run.update(numbered(run.batch, 8 * number))
    held = run.replay()["steps"]
    assert run.batch[:1].nbytes > 2**16 and 2**15 < sum(map(len, held)) <= 2**16 and len(held) > 2
    restored.learner.set_state(run.learner.get_state())
    (call,) = restored.losses(0, numbered(run.batch[:1], 64))
    steps = call.batch["rewards"].long().numpy()
    assert 64 - len(held) <= steps.min() < 64
    wanted = run.q_values(0, run.batch.obs[0])[steps % 8, np.arange(len(steps)) % 2]
    assert numbers(call.fwd_out["qf_preds"]) == pytest.approx(wanted, rel=1e-3)


def mixed(mixer, q, state, target=False):
    given = {"q": rows(np.hstack(q)), "state": rows(state)}
    return numbers((mixer.forward_target if target else mixer.forward_train)(given)["value"])


@pytest.mark.parametrize("double_q", [True, False])
@pytest.mark.parametrize(
    ("source", "algo", "params"),
    [("random_stochastic", "nwqmix", {"team_sizes": (1, 1)}), (changing.Shifts, "qmix", {})],
)
def test_qmixs_loss_is_the_td_error_of_the_mixed_values(source, algo, params, double_q, drive):
    run = drive(source, algo, params=params, double_q=double_q, **STILL | RAW)
    run.update(paying(run.batch[:2], [-1e3, 1e3]))  # Any value is possible after these.
    run.learner.set_state(emptied(run.learner.get_state()))
    for seed, module in enumerate(run.modules.values()):
        scramble(module, seed)
    batch, teams, name = run.batch[:12], range(len(run.teams)), run.names[-1]
    batch.terminated[::3], mixer = True, run.modules[f"{name}-mixer"]
    now = [(run.q_values(t, batch.obs[t]) * batch.counts[t]).sum(axis=2) for t in teams]
    ahead = [next_values(run, t, batch, double_q) * (batch.new_agents[t] > 0) for t in teams]
    v_t = mixed(mixer, ahead, batch.new_state, target=True)
    targets = batch.team_rewards[:, -1] + 0.5 * ~batch.terminated * v_t
    wanted = np.square(mixed(mixer, now, batch.state) - targets)
    assert each_alone(run, batch, (name, "qf_loss")) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(("said", "backed_up"), [(-1e9, 0), (1e9, 4 / (1 - 0.5))])
def test_qmix_never_backs_up_a_value_that_no_rewards_could_give(said, backed_up, drive):
    run = drive(changing.Shifts, "qmix", **STILL | RAW)
    ((online, target),) = run.modules["crew-mixer"].get_target_network_pairs()
    set_outputs(online, 0)
    set_outputs(target, 0)
    list(target.parameters())[-1].data[-1] = said  # The last output is added to the mix.
    loss = run.update(paying(run.batch[:1], 4))["crew", "qf_loss"]
    assert loss == pytest.approx((4 + 0.5 * backed_up) ** 2)


@pytest.mark.parametrize("compiled", [True, False])
def test_an_opponents_runaway_values_do_not_drag_a_teams_along(compiled, drive):
    run = drive("random_stochastic", "nwqmix", compiled=compiled, **STILL | RAW)
    losses = []
    for level in (-1, -1e3, -1e6):
        for network in run.teams[0].get_target_network_pairs()[-1]:
            set_outputs(network, level)
        losses.append(run.update(run.batch[:1])["team1", "qf_loss"])
    assert losses[0] != pytest.approx(losses[1]) and losses[1] == pytest.approx(losses[2])


@pytest.mark.parametrize(("algo", "signs"), [("qmix", [1, 1, 1]), ("nwqmix", [-1, -1, 1, 1, 1])])
def test_mixers_are_monotonic_and_stay_with_the_learner(algo, signs, drive):
    run = drive("random_stochastic", algo, params={"team_sizes": (2, 3)})
    torch.manual_seed(0)
    q = torch.randn(500, len(signs), requires_grad=True)
    value = run.modules["team1-mixer"].forward_train({"q": q, "state": torch.randn(500, 5)})
    assert (torch.autograd.grad(value["value"].sum(), q)[0] * torch.tensor(signs) > 0).all()
    assert set(run.algorithm.env_runner.module.keys()) == {"team0", "team1"}


@pytest.mark.parametrize(
    ("players", "shares"), [(3, [-0.2, -0.2, 0.2, 0.2, 0.2]), (98, [-0.02, 0.98])]
)
def test_a_mixer_takes_the_mean_over_agents(players, shares, drive):
    run = drive("delivery_fleets", "nwqmix", params={"team_sizes": (2, players)}, mixer_width=1)
    mixer = run.modules[f"{run.names[1]}-mixer"]
    set_outputs(mixer.get_target_network_pairs()[0][0], [*[1] * len(shares), 1, 1, 0])
    found = mixed(mixer, [np.eye(len(shares))], run.batch.state[: len(shares)])
    assert found - 1 == pytest.approx(shares, abs=1e-6)


@pytest.mark.parametrize("algo", ["qmix", "nwqmix"])
def test_a_mixer_by_counts_is_one_by_agent_whose_teammates_share_weights(algo, drive):
    config = config_for("botnet_defense", algo, params=LARGE, **STILL | RAW)
    config.env_layout = 2  # As in a run that an earlier release began.
    tied = drive("botnet_defense", algo, params=LARGE, **STILL | RAW)
    per_agent = Driver(config.build_algo())
    for name, module in tied.modules.items():
        scramble(module)
        weights = module.state_dict()
        if "signs" in weights:
            own = [tied.names.index(name.removesuffix("-mixer"))]
            sizes = np.take(LARGE["team_sizes"], own if algo == "qmix" else [0, 1])
            units = np.arange(len(sizes) * 32).reshape(-1, 32).repeat(sizes, axis=0)
            picked = [*units.ravel(), *range(-2 * 32 - 1, 0)]
            weights = {key: x[picked] if "hyper.2" in key else x for key, x in weights.items()}
            weights["signs"] = per_agent.modules[name].signs
        per_agent.modules[name].load_state_dict(weights)
    for name in tied.names:
        found, wanted = (
            each_alone(x, tied.batch[:1], (name, "qf_loss")) for x in (tied, per_agent)
        )
        assert found == pytest.approx(wanted, rel=1e-4)
    per_agent.algorithm.stop()
