"""Input layers: their statistics, and the NumPy policy against the torch module."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from tests import changing_envs as changing
from tests.driver import PLAIN, made_up, numbers, rows, scramble
from tests.own_state_games import Workshop


def seeing(space):
    class Sees(changing.Clocked):
        length = 1

        def make_space(self):
            self.seen = space.sample()
            return space

        def observe(self, agent):
            return self.seen

    return Sees


def shifts(module):
    """What each of a module's input layers subtracts, as a checkpoint holds it."""
    return [x for key, x in module.get_state().items() if "shift" in key and "target" not in key]


@pytest.fixture
def measuring(drive):
    run = drive(seeing(spaces.Tuple([spaces.Box(0, 1, (3,)), spaces.Discrete(2)])), "iql")
    run.start = run.learner.get_state()
    return run


@given(st.integers(0, 999), st.lists(st.integers(1, 30), min_size=1, max_size=5))
def test_a_network_reads_real_numbers_standardised_by_all_rows_so_far(measuring, seed, sizes):
    run, rng = measuring, np.random.default_rng(seed)
    run.learner.set_state(run.start)
    scramble(run.teams[0])
    spread, centre = [1e-3, 50, 0, 1, 1, 1, 1], [0, 900, 7, 0, 0, 0, 0]
    parts = [np.float32(rng.normal(size=(n, 2, 7)) * spread + centre) for n in [9, *sizes]]
    seen = np.vstack(parts).reshape(-1, 7)
    standard = seen.astype(float)
    standard[:, :3] = (standard - standard.mean(axis=0))[:, :3] / (standard.std(axis=0) + 1e-30)[:3]
    wanted = run.q_values(0, standard)  # Before any row, it changes nothing.
    for part in parts:
        run.instead(len, made_up(run.batch, len(part), obs=[part]))
    assert run.q_values(0, seen) == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("algo", ["ippo", "mappo"])
def test_a_value_function_is_normalised_by_what_it_reads(algo, drive):
    run = drive(Workshop, algo, params={"team_sizes": (3, 2)}, normalise_observations=True)
    run.update()
    seen = run.batch.obs[0][run.batch.counts[0].any(axis=2)]
    actors, critics = shifts(run.teams[0])
    assert actors == pytest.approx(seen.mean(axis=0), abs=1e-5)
    read = seen if algo == "ippo" else run.batch.state
    assert critics == pytest.approx(read.mean(axis=0), abs=1e-5)


@pytest.mark.parametrize(
    ("algo", "module", "settings"),
    [
        ("qmix", "team0", {}),
        ("qmix", "team0-mixer", {}),
        ("delac", "critic", {"critic": "table"}),
        ("delac", "critic", {"critic": "counts"}),
    ],
)
def test_the_state_is_normalised_and_counts_are_not(algo, module, settings, drive):
    run = drive("random_stochastic", algo, normalise_observations=True, **settings)
    run.update()
    (shift,) = shifts(run.modules[module])
    assert shift[:5] == pytest.approx(run.batch.state.mean(axis=0)) and not shift[5:].any()


def test_one_hidden_number_is_enough_for_the_pooled_critic_to_read_the_state(drive):
    run = drive(changing.Blindfold, critic="pooled", **PLAIN)
    scramble(run.modules["critic"])
    state = run.batch.state[[0, 0]]
    state[:, 0] = 0, 1
    outputs = run.fits(replace(run.batch[[0, 0]], state=state))[0].outputs
    assert len(np.unique(outputs.round(4))) == 2


@pytest.mark.parametrize("shape", [(13, 13, 5), (3, 20, 31), (84, 60, 3), (17, 16), (5, 5, 1)])
def test_numpy_normalises_and_convolves_as_torch_does(shape, drive):
    picture = spaces.Box(0, 1, shape)
    space = spaces.Dict({"a": picture, "b": spaces.Box(0, 1, (2,)), "c": picture})
    env = seeing(space)
    run = drive(env, "ippo", train_batch_size=4, hidden_layers=[4], activation="tanh")
    run.update()
    scramble(run.teams[0])
    policy, seen = run.algorithm.export_policy(), run.batch.obs[0][:, 0]
    assert policy.networks[0].layers[:2] == ["Normaliser", "ImageEncoder"]
    logits = run.teams[0].forward_train({"obs": rows(seen)})["action_dist_inputs"]
    wanted = numbers(logits.softmax(dim=1))
    found = [policy(spaces.unflatten(space, row[:-2]), "crew_0") for row in seen]
    assert np.ptp(wanted) > 0 and np.array(found) == pytest.approx(wanted, abs=1e-4)
