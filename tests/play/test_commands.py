"""`delac exploit`, `delac play`, and studies of envs with no model."""

import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import team_symmetric_envs as tse
from rllib_delac import train
from tests import outside_envs
from tests.hidden_games import Hidden
from tests.inside import delac as main
from tests.test_stored_formats import OUTSIDE

pytestmark = pytest.mark.usefixtures("local_ray")
HIDDEN, SPREAD = "tests.hidden_games:Hidden", "mpe2.simple_spread_v4:parallel_env"
PARAMS = {"source": "random_general_sum", "game_seed": 5, "team_sizes": [3, 2]}


@pytest.fixture
def delac(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        capsys.readouterr()
        assert main(arguments) == status
        return capsys.readouterr()

    return command


def test_exploit_and_play_take_the_runs_parameters(delac):
    game = tse.parallel_env(**PARAMS).game
    runs = [train(Hidden, a, 256, out=a, env_config=PARAMS).strategies for a in ("ippo", "iql")]
    shown = delac("exploit", HIDDEN, "ippo", "--steps", "5000", "--json")
    found = json.loads(shown.out)
    assert "exploit 5000/5000" in shown.err and found["lower_bound"]
    assert (
        abs(found["regret"] - tse.regret(game, runs[0])) < 2 * np.array(found["regret_error"])
    ).all()
    assert "lower bound" in delac("exploit", HIDDEN, "iql/policy.npz", "--steps", "200").out

    shown = delac("play", HIDDEN, "ippo", "iql/checkpoint_000000256", "--json")
    table = json.loads(shown.out)
    exact = [[tse.values(game, [a[0], b[1]]) for b in runs] for a in runs]
    assert (
        np.abs(np.array(table["returns"]) - exact) <= 2 * np.array(table["errors"]) + 1e-9
    ).all()
    assert "play 800/800" in shown.err and "team1 earns" in delac("play", HIDDEN, "iql").out
    assert "not fit" in delac("play", HIDDEN, "iql", "--param", "num_actions=4", status=2).err
    assert "render_mode" in delac("play", HIDDEN, "iql", "--gif", "film.gif", status=2).err
    assert "missing" in delac("exploit", HIDDEN, "nowhere", status=2).err
    assert "a learned response gained" in " ".join(delac("eval", "iql").out.split())


@pytest.mark.parametrize(("source", "rewards"), [(SPREAD, "mean"), ("smart_grid", None)])
def test_a_gif_comes_from_the_envs_own_rendering(source, rewards, delac):
    train(source, "ia2c", 256, out="run", env_config={"max_cycles": 4}, rewards=rewards)
    delac("play", source, "run", "--episodes", "2", "--gif", "film.gif")
    with Image.open("film.gif") as film:
        assert film.n_frames > 8 and max(film.size) <= 400


def test_an_opponent_on_the_command_line(delac):
    start = {"initial_strategies": [[0.5, 0.5], [0.2, 0.8]], "lr": 0}
    train("gmp", steps=256, out="old", settings=start)
    delac("train", "gmp", "--steps", "256", "--opponent", "blue=old", "--out", "new")
    shutil.rmtree("old")
    shown = delac("train", "gmp", "--steps", "1024", "--out", "new", "--resume").out
    assert "did not learn: 'blue'" in shown and "0.8000" in shown and "nearest" not in shown
    assert "TEAM=DIR" in delac("train", "gmp", "--opponent", "blue", status=2).err


def test_an_old_runs_estimate_is_called_an_opinion(delac):
    run = shutil.copytree(OUTSIDE / "delac", "run")
    assert "own opinion" in delac("eval", run).out
    settings = {"hidden_layers": [4]}
    history = train(outside_envs.Masked, steps=512, out=run, resume=True, settings=settings).history
    assert "critic_regret" in history[1] and "regret_estimate" not in history[1]
    assert "estimated from play" in delac("eval", run).out


@pytest.mark.slow
def test_a_study_of_an_env_with_no_model(delac, tmp_path):
    (tmp_path / "study.yaml").write_text(f"""
steps: 1024
games:
  - {{source: '{HIDDEN}', params: {json.dumps(PARAMS)}, label: '<b>hidden</b>', rewards: mean}}
  - gmp
search_games: [{{source: '{HIDDEN}', params: {{source: random_general_sum}}}}]
algorithms: [{{algo: delac, grid: {{lr: [0, 3e-2]}}}}, iql]
""")
    delac("study", "study.yaml", "--out", "out", "--parallel", "1")
    delac("report", "out")
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if "hidden</b>" in row["games"]]
    env = tse.parallel_env(**PARAMS)
    policies = [tse.load_policy(f"out/policies/{row['trial']}.npz") for row in rows]
    played = [[p(env.state_observations[0], f"team{i}_0") for i in range(2)] for p in policies]
    assert json.loads(rows[0]["settings"]) == {"lr": 0.03}
    for row, x in zip(rows, played):
        assert float(row["return/team1"]) == pytest.approx(tse.values(env.game, x)[1], abs=0.2)
        # It is absent where no deviation changes a reward, as at IQL's pure equilibrium here.
        assert float(row["regret_estimate"] or 0) >= tse.regret(env.game, x).max() / 2
        assert row["regret"] == "" and float(row["untrained_measured_regret"]) > 0
    study = json.loads((tmp_path / "out" / "study.json").read_text())
    (table,) = study["cross_play"].values()
    exact = [[tse.values(env.game, [a[0], b[1]]) for b in played] for a in played]
    assert np.array(table["returns"]) == pytest.approx(np.array(exact), abs=0.6)
    as_second = np.array(table["against_all"])[0, :, 1]
    assert as_second == pytest.approx(np.mean(exact, axis=0)[:, 1], abs=0.6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(part in page for part in ("return of team1", "measured regret", "play as team1"))
    assert "<b>" not in page + (tmp_path / "out" / "tables" / "cross_play_1.md").read_text()
    assert "0 of them now" in delac("study", "study.yaml", "--out", "out").out
