import csv
import json
import re
import sys

import numpy as np
import pytest

import team_symmetric_envs as tse
from rllib_delac import cross_play, train
from tests.inside import delac as main
from tests.inside import planned, run_trial
from tests.processes import run
from tests.samples import ROOT

NASTY = "=<script>alert(1)</script> & 100% $x^$ \\input{a}_b|c"
STUDY = f"""
steps: 1_024
games:
  - {{source: random_general_sum, game_seeds: 2, published: general-sum}}
  - {{source: own.csv, label: '{NASTY}'}}
search_games: [{{source: random_general_sum, game_seeds: [7]}}]
algorithms:
  - {{algo: delac, grid: {{lr: [1e-9, 3e-2]}}}}
  - {{algo: ippo, preset: paper}}
  - {{algo: nashq, label: broken, settings: {{critic_lr: 1e30}}}}
"""


def results(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def write(folder, text):
    tse.save_game(tse.random_zero_sum(), folder / "own.csv")
    (folder / "study.yaml").write_text(text)
    return folder / "study.yaml"


def study(folder, text, out=None):
    arguments = write(folder, text), "--out", out or folder / "out", "--parallel", 1
    return main(["study", *map(str, arguments)])


@pytest.mark.draws
def test_a_study_runs_resumes_grows_and_is_reported(tmp_path, local_ray, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file, out = write(tmp_path, STUDY), tmp_path / "out"
    assert main(["study", str(file), "--out", "out", "--parallel", "1"]) == 1
    assert re.search(r"(?s)3 trials failed.*3 of them diverged", capsys.readouterr().out)
    rows = results(out)
    assert [row["status"] for row in rows] == ["finished"] * 8 + ["failed"] * 3
    assert "NaN" in rows[-1]["error"] and rows[-1]["games"] == "'" + NASTY
    assert json.loads(rows[2]["settings"]) == {"lr": 0.03}
    assert json.loads(rows[2]["packages"])["ray"].startswith("2.")
    alone = train(
        "random_general_sum", steps=1024, env_config={"game_seed": 1}, settings={"lr": 0.03}
    )
    assert float(rows[3]["regret"]) == alone.regret

    (out / "trials" / f"{rows[5]['trial']}.json").write_text('{"format": "delac-tr')
    assert main(["report", "out"]) == 0
    said = capsys.readouterr().out
    assert "1 missing: IPPO (paper) on random_general_sum" in said and "2 failed: broken" in said
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    table = (out / "tables" / "kl.md").read_text()
    assert all(
        text in table for text in ("; 1 missing", "2 diverged", "3.343 ± 7.231", "untrained")
    )
    assert (
        r"\& 100\% \$x\textasciicircum{}\$ \textbackslash{}input\{a\}\_b"
        in (out / "tables" / "kl.tex").read_text()
    )
    assert (
        len(list((out / "figures").glob("*.pdf")))
        == len(list((out / "figures").glob("*.png")))
        == 9
    )

    assert study(tmp_path, STUDY.replace("1_024", "2_048")) == 2
    assert "may only add trials" in capsys.readouterr().err
    assert study(tmp_path, STUDY + "  - iql", out.as_uri()) == 1
    # It ran the new three, the damaged one and the failed three.
    assert re.search(r"(?s)11 trials finished, 7 of them now.*3 trials f", capsys.readouterr().out)
    assert [row["seconds"] for row in results(out)[:5]] == [row["seconds"] for row in rows[:5]]


def test_each_family_has_its_own_search_and_misfits_are_named(tmp_path, local_ray, report_of):
    # With no learning, play stays uniform. That is best in GMP, and worst in the others.
    # The first candidate diverges, and so loses by either judge.
    text = """
    steps: 512
    skip_misfits: true
    games:
      - {source: gmp, family: pennies, algorithms: [IPPO]}
      - {source: 'tests.signal_games:signal_env', label: signals, family: others, steps: 256}
    search_games:
      - {source: gmp, params: {omega: 0.3}, family: pennies}
      - {source: 'tests.hidden_games:Hidden', params: {source: random_zero_sum}, family: others,
         judge: cross_play}
    algorithms: [{algo: ippo, grid: {lr: [1e38, 0, 3e-3]}}, ffq]
    """
    assert study(tmp_path, text) == 1 and len(results(tmp_path / "out")) == 8
    scored = [row for row in results(tmp_path / "out")[6:] if row["algo"] == "ippo"]
    assert [json.loads(row["settings"])["lr"] for row in scored] == [0, 3e-3]
    tables = report_of(tmp_path / "out").tables
    assert ["FFQ", "does not fit"] in [row[:2] for row in tables["play_2"]]
    assert ["FFQ", "not entered"] in [row[:2] for row in tables["regret"]]
    assert tables["misfits"][0][:2] == ["signals", "FFQ"]
    assert ["IPPO, on pennies", "lr=0"] in tables["chosen"]


@pytest.mark.parametrize(
    ("missing", "extra", "games"),
    [
        ("vmas", "vmas", "'vmas:make_env'"),
        ("pyspiel", "openspiel", "{source: 'pyspiel:load_game', params: {name: kuhn_poker}}"),
        ("lbforaging", "lbforaging", "{source: 'gymnasium:make', params: {id: 'lbforaging:X-v3'}}"),
    ],
)
def test_a_missing_suite_stops_a_study_before_any_trial_and_names_its_extra(
    missing, extra, games, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, missing, None)
    assert study(tmp_path, f"{{games: [gmp, {games}], algorithms: [delac]}}") == 2
    assert f'".[{extra}]"' in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{games: [gmp], algorithms: [delac], stpes: 5}", "Did you mean 'steps'"),
        (
            "{games: [{source: gmp, parms: {}}], algorithms: [delac]}",
            "games.0.*Did you mean 'params'",
        ),
        ("{games: [gmp], algorithms: [delac, mapo]}", "Did you mean 'mappo'"),
        ("{games: [gmp], algorithms: [{algo: iql, settings: {rl: 1}}]}", "'IQL'.*Unknown setting"),
        ("{games: [{source: gmp, game_seeds: 2}], algorithms: [iql]}", "parameter 'game_seed'"),
        ("{games: [gmp, gmp], algorithms: [iql]}", "Give each a label"),
        ("{games: [gmp], algorithms: [iql], steps: -1}", "steps"),
        ("{games: [gmp], algorithms: [iql], seeds: [1, 1]}", "twice"),
        ("{games: [gmp], algorithms: [iql, qmix], seeds: 90000}", "size limit"),
        ("{games: [gmp], algorithms: [iql], version: 2}", "newer"),
        ("{games: [gmp], games: [gmp], algorithms: [iql]}", "repeats 'games'"),
        ("{games: [gmp], algorithms: [iql], settings: {num_env_runners: 1}}", "one CPU"),
        (
            "{games: [gmp], search_games: [gmp], algorithms: [{algo: iql, grid: {lr: [1]}}]}",
            "not seen",
        ),
        (
            "{games: [gmp], search_games: [own.csv], algorithms: "
            "[{algo: iql, grid: {lr: [1]}}, {algo: qmix, grid: {lr: [1, 2]}}]}",
            "same size",
        ),
        (
            "{games: [{source: gmp, family: a}], search_games: [own.csv], algorithms: "
            "[{algo: iql, grid: {lr: [1]}}]}",
            "no search for 'IQL, on a'",
        ),
        ("{games: [{source: gmp, judge: cross_play}], algorithms: [iql]}", "no model"),
        ("{games: [{source: gmp, judge: regret}], algorithms: [iql]}", "judge.*'cross_play'"),
        (
            "{games: [gmp], algorithms: [{algo: iql, grid: {lr: [1]}}], search_games: "
            "[own.csv, {source: 'tests.signal_games:signal_env', judge: cross_play}]}",
            "'own' shares its search",
        ),
        ("{games: ['tests.changing_envs:Sorters'], algorithms: [nashq]}", "does not fit"),
        ("games: &a [*a]", "size limit"),
        ("games: !!python/object/apply:os.getcwd []", "constructor"),
        ("", "expected keys"),
    ],
)
def test_the_whole_file_is_checked_before_anything_runs(text, cause, tmp_path, capsys):
    assert study(tmp_path, text) == 2 and re.search(cause, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_numbers_read_as_numbers(tmp_path):
    text = "{games: [gmp], algorithms: [iql], steps: 5e4, settings: {lr: 3e-4}}"
    (trial,) = planned(write(tmp_path, text))
    assert (trial.facts["steps"], trial.facts["settings"]) == (50_000, {"lr": 0.0003})


@pytest.mark.parametrize(
    "name", ["paper", "fair", "scenarios", "quick", pytest.param("beyond", marks=pytest.mark.slow)]
)
def test_the_shipped_studies_are_valid(name):
    file = ROOT / "tuning" / f"{name}.yaml"
    trials = planned(file)
    assert len({trial.id for trial in trials}) == len(trials)
    assert len({trial.facts["algo"] for trial in trials}) == (9 if name == "beyond" else 10)


@pytest.mark.slow
def test_the_fields_study_holds_out_as_many_envs_as_it_tuned_on():
    scored = [
        t.facts for t in planned(ROOT / "tuning" / "field.yaml") if t.facts["phase"] == "score"
    ]
    held_out = [label.endswith("held out") for label in {facts["games"] for facts in scored}]
    assert 2 * sum(held_out) >= len(held_out)
    assert not any(facts["settings"] for facts in scored if facts["algo"] == "delac")


def test_a_game_may_name_the_algorithms_that_play_it(tmp_path):
    text = "{games: [gmp, {source: random_zero_sum, algorithms: [%s]}], algorithms: [iql, ffq]}"
    pairs = [(t.facts["algo"], t.facts["games"]) for t in planned(write(tmp_path, text % "ffq"))]
    assert pairs == [("iql", "gmp"), ("ffq", "gmp"), ("ffq", "random_zero_sum")]
    with pytest.raises(tse.GameError, match=r"(?s)random_zero_sum.*'qmix'.*FFQ"):
        planned(write(tmp_path, text % "qmix"))


@pytest.mark.slow
def test_the_plain_tune_example_runs(tmp_path):
    done = run(
        sys.executable, "tuning/search.py", "--samples", 6, "--iterations", 8, "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr[-3000:]
    lengths = [int(count) for count in re.findall(r"after (\d+) iterations", done.stdout)]
    assert len(lengths) == 6 and max(lengths) == 8
    assert "best regret" in done.stdout


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    text = """
    version: 1#
    steps: 256#
    seeds: {first: 1#, count: 2#}
    games:
      - {source: random_stochastic, game_seeds: [3#], params: {num_states: 2#, num_actions: 2#}}
      - {source: constrained_rps, params: {team_sizes: [2#, 1#], horizon: 2#, max_cycles: 5#}}
    algorithms: [{algo: ippo, settings: {num_epochs: 2#, hidden_layers: [4#]}}]
    """
    plans = []
    for point in ("", ".0"):
        file = write(tmp_path, text.replace("#", point))
        plans.append([trial.facts for trial in planned(file)])
    assert plans[0] == plans[1]
    assert run_trial(planned(file)[-1])["steps_sampled"] >= 256


def test_an_outside_env_takes_whole_numbers_with_a_point():
    source, params = "mpe2.simple_spread_v4:parallel_env", {"N": 2.0, "local_ratio": 0.0}
    asked = set()
    cross_play(source, {"still": lambda _, a: asked.add(a) or np.eye(5)[0]}, 2, env_config=params)
    assert asked == {"agent_0", "agent_1"}
