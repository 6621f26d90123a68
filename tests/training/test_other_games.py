"""A run's folder refuses another game, whatever tells the two apart."""

from functools import partial

import pytest

from rllib_delac import SetupError, train
from tests import outside_envs as outside
from tests.hidden_games import hidden
from tests.own_scenarios import Duel
from tests.own_state_games import Workshop

pytestmark = pytest.mark.usefixtures("local_ray")
OPTIONS = {"algo": "ia2c", "resume": True, "settings": {"estimate_budget": 0}}
SMALL = {"team_sizes": (2, 2)}


def paying(factor):
    class Edited(Duel):
        def play(self, state, counts):
            rewards, following = super().play(state, counts)
            return [factor * paid for paid in rewards], following

    return Edited(**SMALL)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (Duel(**SMALL, discount=0.9), Duel(**SMALL, discount=0.8), "fields.*0.9.*0.8"),
        (Workshop(horizon=2), Workshop(horizon=3), "fields"),
        (paying(1), paying(-1), "another game"),
        (lambda: outside.HandWritten(), lambda: outside.Captain(), "another game"),
        (partial(outside.HandWritten), partial(outside.Contextual), "another game"),
    ],
)
def test_it_is_refused_and_left_as_it_was(first, second, cause, tmp_path):
    train(first, steps=256, out=tmp_path, **OPTIONS)
    (tmp_path / ".lock").unlink(missing_ok=True)
    (tmp_path / ".partial-file").touch()
    before = contents(tmp_path)
    with pytest.raises(SetupError, match=f"Cannot resume.*{cause}"):
        train(second, steps=512, out=tmp_path, **OPTIONS)
    assert contents(tmp_path) == before
    assert train(first, steps=512, out=tmp_path, **OPTIONS).steps > 256


def test_an_env_that_ignores_its_seed_still_resumes(tmp_path):
    noisy = hidden("gmp", seeded=False, reward_noise=1.0)
    train(noisy, steps=256, out=tmp_path, **OPTIONS)
    assert train(noisy, steps=512, out=tmp_path, **OPTIONS).steps > 256
