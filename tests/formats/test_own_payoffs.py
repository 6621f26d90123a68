"""EGTA's JSON, and own payoffs in the other formats."""

import copy
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import team_symmetric_envs as tse
from tests.equilibria.test_own_payoffs import stochastic_game
from tests.inside import team_games
from tests.selfish_games import random_game

MARKET = {
    "players": {"Buyers": 2, "seller": 1},
    "strategies": {"Buyers": ["Low", "high"], "seller": ["ask"]},
    "profiles": [
        {"Buyers": [["Low", 2, 1]], "seller": [["ask", 1, 0]]},
        {"Buyers": [["high", 1, 3], ["Low", 1, [0, 1]]], "seller": [["ask", 1, 2]]},
        {"Buyers": [["high", 2, -1]], "seller": [["ask", 1, [4.0]]]},
    ],
}
NAMES = ("Buyers", "seller"), [("Low", "high"), ("ask",)]
GAME = tse.TeamGame((2, 1), (2, 1), [[[[1, 0]], [[0.5, 3]], [[0, -1]]], [[0], [2], [4]]], *NAMES)
CSV = """Buyers.Low,Buyers.high,seller.ask,Buyers.Low payoff,Buyers.high payoff,seller
2,0,1,1,,0
1,1,1,0.5,3,2
0,2,1,,-1,4
"""


def loaded(tmp_path, content, name="game.json", **options):
    (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return tse.load_game(tmp_path / name, **options)


def online(form):
    """MARKET, in one of the forms that EGTA Online gives."""
    roles = [
        {"name": role, "count": count, "strategies": MARKET["strategies"][role]}
        for role, count in MARKET["players"].items()
    ]
    profiles = []
    for profile in MARKET["profiles"]:
        entries = [(role, *entry) for role, own in profile.items() for entry in own]
        groups = [
            {"id": 7 + k, "role": role, "strategy": name, "count": count, "payoff": np.mean(paid)}
            for k, (role, name, count, paid) in enumerate(entries)
        ]
        players = [group for group in groups for _ in range(group["count"])]
        seen = {
            "observations": lambda d, g=groups: {
                "symmetry_groups": [{"id": x["id"], "payoff": x["payoff"] + d} for x in g]
            },
            "full": lambda d, g=players: {
                "players": [{"sid": x["id"], "p": x["payoff"] + d} for x in g]
            },
        }
        profiles.append(
            {"players": players} if form == "simulation" else {"symmetry_groups": groups}
        )
        if form in seen:
            unpaid = [group | {"payoff": None} for group in groups]
            profiles[-1] = {"symmetry_groups": unpaid, "observations": [*map(seen[form], (-1, 1))]}
    return {"id": 3, "name": "a market", "roles": roles, "profiles": profiles}


def test_egta_files_load(tmp_path):
    assert loaded(tmp_path, MARKET) == loaded(tmp_path, MARKET | {"type": "samplegame.1"}) == GAME
    for form in ("summary", "observations", "full", "simulation"):
        assert loaded(tmp_path, online(form)) == GAME


def test_an_egta_matrix_game_loads(tmp_path):
    header = {"players": {"row": 1, "col": 1}, "strategies": {"row": ["u", "d"], "col": ["l"]}}
    payoffs = {"l": {"u": {"row": 1, "col": 2}, "d": {"row": 3, "col": 4}}}
    game = loaded(tmp_path, header | {"type": "matrix.1", "payoffs": payoffs})
    assert game.payoffs.tolist() == [[[1], [3]], [[2], [4]]]


def test_repeated_profiles_are_samples(tmp_path):
    again = {"seller": [["ask", 1, 4]], "Buyers": [["Low", 1, 5], ["high", 1, 3]]}
    game = loaded(tmp_path, MARKET | {"profiles": [again, *MARKET["profiles"]]})
    assert game.payoffs[:, 1, 0, 0].tolist() == [(0 + 1 + 5) / 3, 3]


def test_egta_files_as_people_type_them(tmp_path):
    header, rest = json.dumps(MARKET, indent=2).split('"profiles"')
    rest = rest.replace('"Low"', '" low"').replace("Buyers", "BUYERS").replace(" 2,", " 2.0,")
    text = header.replace("players", "Players") + '"Profiles "' + rest.replace(" 3\n", ' "3"\n')
    (tmp_path / "game.JSON").write_text(text, encoding="utf-16", newline="\r\n")
    assert tse.load_game(tmp_path / "game.JSON") == GAME
    unplayed = copy.deepcopy(MARKET)
    unplayed["profiles"][0]["Buyers"].append(["high", 0, None])
    assert loaded(tmp_path, unplayed) == GAME


def with_first(**roles):
    return {"profiles": [MARKET["profiles"][0] | roles, *MARKET["profiles"][1:]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"profiles": MARKET["profiles"][:1]},
            r"Buyers.Low=1, Buyers.high=1, seller.ask=1.*2 of 3",
        ),
        ({"profiles": []}, "3 of 3"),
        (with_first(Buyers=[["Low", 2, []]]), "Buyers.Low=2.*missing.*1 of 3"),
        (with_first(Buyers=[["Low", 3, 1]]), "profile 1.*'Buyers' add up to 3, but it has 2"),
        (with_first(Buyers=[["Lo", 2, 1]]), "Unknown Buyers strategy 'Lo'. Did you mean 'Low'"),
        (with_first(sellers=[["ask", 1, 0]]), "Unknown role 'sellers'"),
        (with_first(Buyers=[["Low", 2, float("nan")]]), "payoff must be a finite number"),
        (with_first(Buyers=[["Low", 1.5, 1]]), "count must be a whole number"),
        (with_first(Buyers={"Low": 2}), r"Profile 1 must map each role to entries"),
        ({"strategies": ["Low"]}, "needs 'players'"),
        ({"type": "aggfn.3"}, "type 'aggfn'"),
        ({"type": "game.2"}, "newer"),
    ],
)
def test_bad_egta_files(tmp_path, change, message):
    with pytest.raises(tse.GameError, match=message):
        loaded(tmp_path, MARKET | change)


def test_a_huge_egta_game_is_refused_before_any_table(tmp_path):
    huge = {"players": {"all": 9000}, "strategies": {"all": list("abc")}, "profiles": []}
    tracemalloc.start()
    with pytest.raises(tse.GameError, match="too large"):
        loaded(tmp_path, huge)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


@given(st.integers(0, 10**6), st.sampled_from(["json", "egta", "csv", "nfg", "outcomes"]))
def test_round_trips(tmp_path_factory, seed, form):
    game = random_game(seed)[0] if seed % 5 else tse.random_general_sum((2, 1), (2, 3), seed)
    suffix = {"egta": "json", "outcomes": "nfg"}.get(form, form)
    path = tmp_path_factory.getbasetemp() / f"own.{suffix}"
    tse.save_game(game, path, form == "outcomes", egta=form == "egta")
    assert tse.load_game(path) == game


def test_a_stochastic_game_round_trips_only_as_our_json(tmp_path):
    game = stochastic_game(0)[0]
    tse.save_game(game, tmp_path / "game.json")
    with pytest.raises(tse.GameError, match="one-shot"):
        tse.save_game(game, tmp_path / "game.json", egta=True)
    assert tse.load_game(tmp_path / "game.json") == game


def test_convert_writes_what_gameanalysis_reads(tmp_path):
    assert loaded(tmp_path, CSV, "game.csv") == GAME
    assert (
        team_games(["convert", str(tmp_path / "game.csv"), str(tmp_path / "g.json"), "--egta"]) == 0
    )
    written = json.loads((tmp_path / "g.json").read_text())
    assert {key: written[key] for key in ("players", "strategies")} | {"profiles": 0} == MARKET | {
        "profiles": 0
    }
    assert written["profiles"][1] == {
        "Buyers": [["Low", 1, 0.5], ["high", 1, 3]],
        "seller": [["ask", 1, 2]],
    }


def test_own_payoffs_in_a_spreadsheet(tmp_path):
    typed = "My market\n\n" + CSV.replace(",", ";").replace("0.5", "0,5").replace(
        "payoff", "Payoff"
    )
    assert loaded(tmp_path, typed.replace("1;;0", "1;n/a;0"), "game.csv") == GAME
    with pytest.raises(tse.GameError, match=r"row 3, someone plays 'Buyers\.high'"):
        loaded(tmp_path, CSV.replace("0.5,3", "0.5,"), "game.csv")
    with pytest.raises(tse.GameError, match="fits no team"):
        loaded(tmp_path, CSV.replace("Buyers.high payoff", "Buyers.high gain"), "game.csv")


def test_another_programs_symmetric_nfg_loads_by_player_or_by_role(tmp_path, capsys):
    dilemma = 'NFG 1 R "" { "Player 1" "Player 2" } { 2 2 }\n3 3 5 0 0 5 1 1'
    assert loaded(tmp_path, dilemma, "pd.nfg").team_sizes == (1, 1)
    game = loaded(tmp_path, dilemma, "pd.nfg", roles=True)
    assert game.team_sizes == (2,) and game.payoffs.tolist() == [[[3, 3], [0, 5], [1, 1]]]
    assert team_games(["solve", str(tmp_path / "pd.nfg"), "--roles"]) == 0
    assert "price of anarchy: 3" in capsys.readouterr().out
    assert loaded(tmp_path, dilemma.replace("5 0", "5 2"), "pd.nfg", roles=True).team_sizes == (
        1,
        1,
    )
