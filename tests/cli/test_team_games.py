import json

import numpy as np
import pytest
from PIL import Image

import team_symmetric_envs as tse
from tests.inside import team_games as main
from tests.processes import BIN, run
from tests.samples import DATA, edge_game


def test_the_installed_command_prints_one_json_object():
    answer = json.loads(run(BIN / "team-games", "solve", DATA / "gmp.csv", "--json").stdout)
    assert answer["teams"][1] == {"name": "blue", "actions": ["heads", "tails"], "players": [2, 3]}
    assert answer["equilibria"][0]["strategies"] == [[0.5, 0.5], [0.5, 0.5]]


def test_list(capsys):
    assert main(["list"]) == 0
    out = capsys.readouterr().out
    assert all(name in out for name in tse.list_envs())


@pytest.mark.draws
def test_convert_then_solve_all_and_plot(tmp_path, capsys):
    game = edge_game("coordination")
    named = tse.TeamGame((2, 2), (2, 2), game.payoffs, ["[bold]$x^$", "_b"])
    tse.save_game(named, tmp_path / "a.json")
    assert main(["convert", str(tmp_path / "a.json"), str(tmp_path / "b.nfg"), "--outcomes"]) == 0
    assert main(["solve", str(tmp_path / "b.nfg"), "--all", "--plot", str(tmp_path / "c.png")]) == 0
    out = capsys.readouterr().out
    assert "Equilibrium 9" in out and "exhaustive" in out and "[bold]$x^$" in out
    assert np.asarray(Image.open(tmp_path / "c.png")).std() > 10


def test_a_scenario_with_no_table_is_solved_with_an_interval(capsys):
    assert main(["solve", "botnet_defense", "--param", "team_sizes=1000,1000", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["equilibria"]
    game = tse.parallel_env("botnet_defense", team_sizes=(1000, 1000)).scenario
    uniform = tse.regret(game, [[[1 / 3] * 3] * 24] * 2).max()
    assert tse.regret(game, found["strategies"], seed=1).max() < 0.005 * uniform
    assert found["regret_error"] > 0


def test_a_stochastic_game_is_shown_by_state(capsys):
    assert main(["solve", "botnet_defense", "--param", "team_sizes=2,2"]) == 0
    assert "compromised 5, alert 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "nope"], "Valid choices"),
        (["solve", "gmp", "--param", "omega"], "KEY=VALUE"),
        (["solve", str(DATA / "gmp.csv"), "--encoding", "utf-9"], "team-games: Unknown encoding"),
        (["solve", "smart_grid", "--all"], "one-shot"),
        (["solve", "smart_grid", "--plot"], "two teams"),
        (["convert", "smart_grid", "a.json", "--param", "team_sizes=900,900,900"], "too large"),
        (["convert", "gmp", "no/such/folder/gmp.csv"], "no/such/folder/gmp.csv"),
    ],
)
def test_bad_input_exits_with_2(arguments, cause, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert not out and cause in err
