"""Rewrites those tables of docs/results.md that come from the benchmarks' records."""

import json
import re
from collections import defaultdict
from pathlib import Path
from statistics import median

from docs.tables import table

PAGE = Path(__file__).with_name("results.md")
RECORDS = PAGE.parents[1] / "tests" / "benchmarks" / "records"
MARKED = re.compile(r"(<!-- `make results-page` writes the table `(\w+)`\. -->\n\n)(?:\|.*\n)*")
NAMES = {
    "delac": "DelAC",
    "epymarl_qmix": "EPyMARL's QMIX",
    "epymarl_mappo": "EPyMARL's MAPPO",
    "benchmarl_mappo": "BenchMARL's MAPPO",
    "balance": "VMAS `balance`",
    "navigation": "VMAS `navigation`",
    "simple_spread": "`simple_spread`",
    "kuhn_poker": "Kuhn poker",
    "leduc_poker": "Leduc poker",
    "tic_tac_toe": "tic-tac-toe",
    "spread": "`simple_spread`",
    "tag": "`simple_tag`",
    "foraging": "foraging",
}


def runs(folder, pattern):
    """Each seed's record, by the pattern's groups in its file name."""
    found = defaultdict(list)
    for file in sorted((RECORDS / folder).glob("*.json")):
        if match := re.fullmatch(rf"{pattern}-\d+", file.stem):
            found[match.groups()].append(json.loads(file.read_text()))
    return found


def with_range(values, form):
    middle = format(median(values), form)
    return (
        middle if len(values) == 1 else f"{middle} ({min(values):{form}} to {max(values):{form}})"
    )


def field():
    yield "env", "score", "steps", "algorithm", "seeds", "median", "CPU seconds"
    for (env, algo, steps), own in runs("field", r"(.+)-(\w+)-(\d+)").items():
        name = NAMES.get(env, f"foraging, `{env}`"), "NashConv" if "poker" in env else "return"
        scores = [run["score"] for run in own]
        score = with_range(scores, "#.3g" if abs(median(scores)) > 1 else "#.2g")
        seconds = f"{median(run['cpu_seconds'] for run in own):,.0f}"
        yield *name, f"{int(steps):,}", NAMES.get(algo, algo.upper()), len(own), score, seconds


def responses():
    yield "env", "policy", "team", "known gain", "found in 100,000 steps", "in 1,000,000"
    budgets = [runs("responses", rf"(\w+)-(.+)-{steps}") for steps in (10**5, 10**6)]
    for env, kind in sorted(set().union(*budgets)):
        known = json.loads((RECORDS / "responses" / f"{env}-{kind}-known.json").read_text())
        for k, (team, gain) in enumerate(known.items()):
            shares = ([run["regret"][k] / gain for run in own[env, kind]] for own in budgets)
            cells = (with_range(own, ".0%") if own else "" for own in shares)
            yield NAMES[env], kind, f"`{team}`", f"{gain:#.3g}", *cells


def studied():
    yield "algorithm", "spread: return", "gain", "tag: a chaser's gain", "the prey's"
    spread, tag = (runs("responses", rf"study-simple_{env}-(\w+)") for env in ("spread", "tag"))
    returns = {key: [run["returns"]["agent"] for run in own] for key, own in spread.items()}
    for key in sorted(spread, key=lambda key: -median(returns[key])):
        teams = (spread[key], 0), (tag[key], 0), (tag[key], 1)
        gains = (with_range([run["regret"][k] for run in own], ".1f") for own, k in teams)
        yield NAMES.get(key[0], key[0].upper()), with_range(returns[key], ".1f"), *gains


TABLES = {make.__name__: make for make in (field, responses, studied)}


def rewritten(mark):
    header, *rows = TABLES[mark[2]]()
    return f"{mark[1]}{table(header, rows)}\n"


def generated():
    return MARKED.sub(rewritten, PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(generated())
