import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import team_symmetric_envs as tse
from team_symmetric_envs import GameError, TeamGame, load_game, save_game
from tests.samples import DATA, small_games, two_step_game

CLEAN = (DATA / "gmp.csv").read_text()
HEADER, *ROWS = CLEAN.splitlines()
FORMS = [(".json", False), (".csv", False), (".nfg", False), (".nfg", True)]


def load(content, suffix=".csv", **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "game" + suffix)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_game(path, **options)


def saved(game, suffix, outcomes=False):
    with tempfile.TemporaryDirectory() as folder:
        save_game(game, Path(folder, "game" + suffix), outcomes)
        return Path(folder, "game" + suffix).read_bytes()


@given(small_games() | small_games(top=1), st.sampled_from(FORMS))
def test_round_trips_are_exact(game, form):
    assert load(saved(game, *form), form[0]) == game


@pytest.mark.parametrize("form", FORMS)
def test_odd_names_and_numbers_survive(form):
    payoffs = np.resize([1 / 3, -1e-300, 1e22, 1.234, 0.1 + 0.2], (2, 3, 2))
    game = TeamGame((2, 1), (2, 2), payoffs, ["=1+1", 'é "q" \\'], [["a,b", "v1.5"], ["@x", "{"]])
    assert load(saved(game, *form), form[0]) == game


def test_csv_keeps_formulas_as_text():
    game = TeamGame((1,), (1,), [[0]], ["=cmd"], [["a"]])
    assert saved(game, ".csv").startswith(b"'=cmd.a,'=cmd\n")


def test_stochastic_games_are_json_only():
    assert load(saved(two_step_game(), ".json"), ".json") == two_step_game()
    with pytest.raises(GameError, match=r"as \.json"):
        saved(two_step_game(), ".csv")


SAVED_BY_PEOPLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "\n".join(
        [HEADER.replace(",", ";"), *(r.replace(",", ";").replace(".", ",") for r in ROWS)]
    ),
    "quoted decimal commas": CLEAN.replace(",0.5", ',"0,5"').replace(",-0.5", ',"-0,5"'),
    "title": "Matching pennies, v1.2 (draft)\n,,,\n" + CLEAN,
    "separator line": "sep=,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "rows reversed": "\n".join([HEADER, *ROWS[::-1]]),
    "row repeated": CLEAN + ROWS[0],
    "payoffs first": "\n".join(",".join(np.roll(row.split(","), 2)) for row in [HEADER, *ROWS]),
    "spaces": CLEAN.replace(",", " , ").replace("red.", "red . "),
    "letter case": CLEAN.replace("red.", "RED."),
    "notes": "\n".join([HEADER + ",Remarks", *(row + ',"see p. 3, top"' for row in ROWS)]),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "fractions and minus signs": CLEAN.replace("0.5", "1/2").replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", SAVED_BY_PEOPLE)
def test_files_as_people_save_them(name):
    assert load(SAVED_BY_PEOPLE[name]) == tse.gmp()


def test_columns_are_matched_by_name():
    game = load("\n".join(",".join(row.split(",")[::-1]) for row in [HEADER, *ROWS]))
    assert (game.team_names, game.action_names[0]) == (("blue", "red"), ("tails", "heads"))
    assert np.array_equal(game.payoffs, tse.gmp().payoffs[::-1, ::-1, ::-1].swapaxes(1, 2))


def test_code_pages(caplog):
    assert load(CLEAN.replace("red", "équipe").encode("cp1252")).team_names[0] == "équipe"
    assert "read as Windows-1252" in caplog.text
    russian = CLEAN.replace("red", "дом").encode("cp1251")
    assert load(russian, encoding="cp1251").team_names[0] == "дом"


@given(
    st.text("abcéèñüßÅøœŠ€", min_size=1, max_size=8).filter(lambda name: name.isprintable()),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_names_survive_every_encoding_that_needs_no_option(name, encoding):
    name = f"x{name}x"
    assert load(CLEAN.replace("red", name).encode(encoding)).team_names[0] == name


def test_one_accent_late_in_a_long_file_decides_its_encoding():
    text = saved(tse.random_general_sum((150, 150)), ".json").decode()
    fields = json.loads(text)
    del fields["team_names"]
    text = json.dumps(fields | {"team_names": ["équipe", "b"]}, ensure_ascii=False)
    assert text.index("é") > 200_000
    for encoding in ("utf-8", "cp1252"):
        assert load(text.encode(encoding), ".json").team_names[0] == "équipe"


def json_with(game, **changes):
    return json.dumps(json.loads(saved(game, ".json")) | changes)


def test_whole_numbers_may_have_a_point():
    fields = {"version": 1.0, "team_sizes": [2.0, 2.0], "players": [[0.0, 1.0], [2.0, 3.0]]}
    assert load(json_with(tse.gmp(), **fields), ".json") == tse.gmp()


@pytest.mark.parametrize(
    ("suffix", "content", "cause"),
    [
        (
            ".csv",
            "\n".join([HEADER, *ROWS[:-1]]),
            "red.heads=0, red.tails=2, blue.heads=0.* missing",
        ),
        (".csv", CLEAN + "2,0,2,0,7,7", "row 11 conflict with row 2"),
        (".csv", CLEAN.replace("1,1,1,1", "1,2,1,1"), "row 6.*'red' add up to 3"),
        (".csv", CLEAN.replace("1,1,1,1,0", "1,1,1,1,NaN"), "row 6, column 'red': NaN"),
        (".csv", CLEAN.replace("1,1,1,1,0", "1,1,1,1,"), "row 6, column 'red'"),
        (".csv", CLEAN.replace("1,1,1,1", "0.5,1.5,1,1"), "row 6.*not a count"),
        (".csv", CLEAN.replace("0.5", "0,5"), "Row 3 has more values"),
        (".csv", "a.x;a\n1;1,234", "decimal mark or a thousands"),
        (".csv", CLEAN.replace(",blue\n", ",green\n"), "'blue.heads' fits no team"),
        (".csv", "team-game version 2\n" + CLEAN, "newer"),
        (".csv", "a.x,a.y,a.z,a\n1000000,0,0,1", "size limit"),
        (".csv", "", "no header"),
        (".csv", "a.x,a,b\n1,2,3", "row 2, column 'b'.*fits no team"),
        (".json", json_with(tse.gmp(), version=2), "version 2, which is newer"),
        (".json", json_with(tse.gmp(), payofs=1), "Did you mean 'payoffs'"),
        (".json", json_with(tse.gmp(), team_sizes=[10**6, 10**6]), "size limit"),
        (
            ".json",
            json_with(two_step_game(), transitions=np.zeros((4, 3, 3, 4)).tolist()),
            "sums to 0",
        ),
        (".json", "[" * 10**5, "nested too deeply"),
        (".json", '{"format":', "line 1"),
        (".nfg", 'NFG 2 R "" { "a" } { 1 } 0', "newer"),
        (".nfg", 'NFG 1 R "" { "a" "b" } { 100000 100000 }', "size limit"),
        (".nfg", 'NFG 1 R "" { "a" } { 2 }\n1 1/0', "line 2.*finite payoff"),
        (".nfg", 'NFG 1 R "" { "a" } { 2 } 1', "end of the file"),
        (".nfg", 'NFG 1 R "" { "a" } { 1 } { { "" 1 } } 2', "outcome number from 0 to 1"),
        (".txt", CLEAN, "must end in"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_the_row_or_field(suffix, content, cause):
    with pytest.raises(GameError, match=cause):
        load(content, suffix)


def test_nfg_lists_the_first_player_fastest():
    game = load('NFG 1 R "t" { "Row" "Col" } { 3 2 } 1 1 0 2 0 2 1 1 0 3 2/4 -.5e1', ".nfg")
    assert game.team_names == ("Row", "Col")
    assert game.payoffs.tolist() == [[[1, 1], [0, 0], [0, 0.5]], [[1, 1], [2, 3], [2, -5]]]


def test_nfg_teams_are_found_wherever_their_players_stand():
    def nfg(pay):
        joints = [(a, b, c) for c in (0, 1) for b in (0, 1) for a in (0, 1)]
        numbers = " ".join(str(u) for joint in joints for u in pay(*joint))
        return load('NFG 1 R "" { "P1" "P2" "P3" } { 2 2 2 }' + numbers, ".nfg")

    game = nfg(lambda a, b, c: (a + c + 5 * b, a * c, a + c + 5 * b))
    assert game.players == ((0, 2), (1,))
    assert game.payoffs.tolist() == [[[0, 5], [1, 6], [2, 7]], [[0, 0], [0, 0], [1, 1]]]
    assert load(saved(game, ".nfg"), ".nfg") == load(saved(game, ".json"), ".json") == game
    # Equal payoffs are not enough if an opponent can tell the two apart.
    assert nfg(lambda a, b, c: (a + c, a, a + c)).team_sizes == (1, 1, 1)


@settings(max_examples=400)
@given(st.sampled_from(FORMS), st.data())
def test_mangled_files_load_or_raise_game_errors(form, data):
    stochastic = form[0] == ".json" and data.draw(st.booleans())
    content = saved(two_step_game() if stochastic else tse.gmp(), *form)
    junk = st.binary(max_size=3) | st.sampled_from(
        [b"null", b"-", b'"', b"{", b"[]", b"1e999", b"9" * 30, b"\n"]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(junk) + content[at + data.draw(st.integers(0, 6)) :]
    try:
        game = load(content, form[0])
    except GameError as error:
        assert "game" + form[0] in str(error)
    else:
        assert np.isfinite(game.spread).all()


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path = tmp_path / "game.nfg"
    save_game(tse.gmp(), path)
    with pytest.raises(GameError, match="size limit"):
        save_game(tse.random_general_sum((50, 50)), path)
    assert load_game(path) == tse.gmp()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("cell", "value"), [("(10)", -10), (" ( 1,250.5 ) ", -1250.5), ("(1/4)", -0.25)]
)
def test_brackets_are_a_minus_sign(cell, value):
    assert load(f'a.x,a.y,a\n1,0,"{cell}"\n0,1,2\n').payoffs.tolist() == [[value, 2]]


@pytest.mark.parametrize("cell", ["(-10)", "-(10)", "(10", "()"])
def test_doubtful_brackets_are_refused(cell):
    with pytest.raises(GameError, match="row 2"):
        load(f"a.x,a.y,a\n1,0,{cell}\n0,1,2\n")


NAMES = st.text(' a%20"\\\n\tô{', min_size=1, max_size=6).filter(str.strip)


@settings(max_examples=200)
@given(NAMES, st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_any_names_make_labels_that_gambit_reads_and_come_back(team, actions):
    game = tse.TeamGame((2,), (2,), [[1.0, 2.0, 4.0]], [team], [actions])
    text = saved(game, ".nfg").decode()
    labels = re.findall(r'"([^"]*)"', text.replace(r"\"", "'"))
    assert all(re.fullmatch(r"([!-~]+( [!-~]+)*)?", x) and "\\" not in x for x in labels)
    back = load(text, ".nfg")
    assert (back.team_names, back.action_names) == (game.team_names, game.action_names)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".nfg"])
def test_a_name_that_is_no_text_is_refused_and_leaves_no_file(suffix, tmp_path):
    game = tse.TeamGame((1, 1), (2, 2), np.zeros((2, 2, 2)), team_names=["a\ud800", "b"])
    with pytest.raises(tse.GameError, match=r"ud800.*Rename"):
        tse.save_game(game, tmp_path / f"game{suffix}")
    assert not list(tmp_path.iterdir())
