"""The true regret of a study's policies on the private signals. Its argument is the study's folder.

The study sees no model there, and its own `regret_estimate` cannot tell good policies apart.
"""

import sys
from collections import defaultdict

from rllib_delac.runs.storage import open_storage
from rllib_delac.study.columns import SCORE
from rllib_delac.study.markup import Table
from rllib_delac.study.ranking import marks, ranked
from rllib_delac.study.statistics import mean
from rllib_delac.study.store import StudyStore
from team_symmetric_envs import load_policy
from tests.signal_games import signal_env

CAPTION = (
    "True regret on the private signals, as a share of the uniform policy's. Best first. The best "
    "is in bold, and those that tie with it by their 95% bootstrap intervals in italics."
)


def true_shares(store):
    shares = defaultdict(list)
    for record in store.records():
        if record["phase"] == SCORE and record.get("family") == "signals":
            if record["status"] != "finished":
                sys.exit(
                    f"A trial of {record['algorithm']} is {record['status']}. Resume the study."
                )
            policy = load_policy(store.policy_file(record["trial"]))
            shares[record["algorithm"]].append(signal_env(**record["params"]).rules.share(policy))
    return shares


def percent(share):
    return f"{100 * share:.3g}%"


def table(shares):
    names, estimates = list(shares), [mean(own) for own in shares.values()]
    rows, found, marked = [], marks(estimates), {}
    for place, k in enumerate(ranked([estimates])):
        value, low, high = map(percent, estimates[k])
        rows.append([names[k], value, f"{low} to {high}", percent(max(shares[names[k]]))])
        marked[place, 1] = found[k]
    return Table("signals", CAPTION, ["algorithm", "mean", "interval", "worst trial"], rows, marked)


if __name__ == "__main__":
    with open_storage(sys.argv[1]) as storage:
        print(table(true_shares(StudyStore(storage))).markdown(), end="")
