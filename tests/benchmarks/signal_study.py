"""The true regret of a study's policies on the private signals. Its argument is the study's folder.

The study sees no model there, and its own `regret_estimate` cannot tell good policies apart.

The published records hold no policies, so this needs a study that ran in an empty folder.
"""

import sys
from collections import defaultdict
from functools import cache
from statistics import fmean

from rllib_delac.runs.storage import open_storage
from rllib_delac.study.columns import SCORE
from rllib_delac.study.markup import Table
from rllib_delac.study.ranking import marks, ranked
from rllib_delac.study.statistics import mean
from rllib_delac.study.store import StudyStore
from team_symmetric_envs import load_policy
from tests.signal_games import signal_env

CAPTION = (
    "True regret on the private signals, as a share of the uniform policy's: mean (worst trial). "
    "Best first. The best is in bold, and those that tie with it by interval in italics."
)


@cache
def rules_of(**params):
    return signal_env(**params).rules


def true_shares(store):
    """By column, and then by algorithm."""
    shares = defaultdict(lambda: defaultdict(list))
    for record in store.records():
        if record["phase"] == SCORE and record.get("family") == "signals":
            if record["status"] != "finished":
                sys.exit(
                    f"A trial of {record['algorithm']} is {record['status']}. Resume the study."
                )
            if not (file := store.policy_file(record["trial"])).exists():
                sys.exit(f"{file} is missing. Run the study in an empty folder, for its policies.")
            rules = rules_of(**record["params"])
            share = rules.share(load_policy(file))
            kind = "zero-sum" if rules.zero_sum else "general-sum"
            for column in ("all games", f"{record['game_seed']}: {rules.form}, {kind}"):
                shares[column][record["algorithm"]].append(share)
    return shares


def table(shares):
    names = list(shares["all games"])
    columns = [[own[name] for name in names] for own in shares.values()]
    estimates = [list(map(mean, column)) for column in columns]
    order = ranked(estimates[:1])
    rows = [
        [names[k], *(f"{100 * fmean(c[k]):.3g}% ({100 * max(c[k]):.3g}%)" for c in columns)]
        for k in order
    ]
    marked = {
        (order.index(k), place): mark
        for place, column in enumerate(estimates, 1)
        for k, mark in enumerate(marks(column))
    }
    return Table("signals", CAPTION, ["algorithm", *shares], rows, marked)


if __name__ == "__main__":
    with open_storage(sys.argv[1]) as storage:
        print(table(true_shares(StudyStore(storage))).markdown(), end="")
