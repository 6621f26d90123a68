"""What `exploit` finds on real envs, against scripted witnesses and OpenSpiel's exact regret.

A witness is a scripted deviation, so its gain is a lower bound on regret. A half-trained policy has
had 20,000 steps of DelAC, or of IPPO in OpenSpiel's games. Runs are kept in `records/responses`.
"""

import json
import tarfile
import time
from collections import defaultdict
from functools import partial
from statistics import median

import numpy as np

import team_symmetric_envs as tse
from rllib_delac import cross_play, exploit, train
from tests import witnesses
from tests.benchmarks.long_runs import RECORDS, kept
from tests.benchmarks.measure import row, run_parts
from tests.samples import ROOT
from tests.suites import SUITES, Suite

SEEDS, HALF_TRAINED = range(100, 105), 20_000
SPREAD = Suite("mpe2.simple_spread_v4:parallel_env", {"local_ratio": 0})
TAG = Suite("mpe2.simple_tag_v4:parallel_env", {}, "mean")
# Each env's scripted policy and witness.
CASES = {
    "spread": (SPREAD, witnesses.nearest_landmark, witnesses.lonely_landmark),
    "tag": (TAG, witnesses.chase_or_flee, witnesses.intercept_or_dodge),
    "foraging": (SUITES["foraging"], witnesses.own_food, witnesses.teammates_food),
}
QUIET = {"estimate_budget": 0}
FIGURES = "regret", "regret_error", "won_back"
FOLDER = RECORDS / "responses"


def scripted(rule):
    return lambda observation, agent: rule(observation)


def half_trained(name, source, algo, **options):
    """It is stored beside the runs, so that they all answer one policy."""
    if not (file := FOLDER / f"half-trained-{name}.npz").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        train(source, algo, HALF_TRAINED, settings=QUIET, **options).policy.save(file)
    return tse.load_policy(file)


def witness_gains(name, policy):
    """What the witness gains against the policy for each team, in 1,000 episodes."""
    suite, _, witness = CASES[name]

    def returns(deviator):
        def play(observation, agent):
            return witness(observation) if agent == deviator else policy(observation, agent)

        return cross_play(suite.source, {"it": play}, 1000, **suite.options).returns.ravel()

    teams, before = tse.with_teams(suite.make()).teams, returns(None)
    return {team: (returns(teams[team][0]) - before)[k] for k, team in enumerate(teams)}


def report(label, known, runs):
    """Share found: median, least, greatest. Runs above it, and the self-test's share."""
    regret, error, won_back = (np.array([run[key] for run in runs]) for key in FIGURES)
    for team, (name, gain) in enumerate(known.items()):
        shares, above = regret[:, team] / gain, (regret - error)[:, team] > gain
        figures = median(shares), min(shares), max(shares), sum(above), median(won_back[:, team])
        row(*label, name, gain, *figures)


def measured(source, policy, steps, seed, **options):
    found = exploit(source, policy, steps, seed, **options)
    return {key: getattr(found, key).tolist() for key in FIGURES}


def runs_of(label, source, policy, steps, seeds, **options):
    run = partial(measured, source, policy, steps, **options)
    return [kept(f"{label}-{steps}-{seed}", partial(run, seed), FOLDER) for seed in seeds]


def against_witnesses(steps=100_000, names=CASES, kinds=("scripted", "half-trained"), seeds=SEEDS):
    """env | policy | steps | team | witness's gain | the columns of `report`"""
    for name in names:
        for kind in kinds:
            suite, rule, _ = CASES[name]
            policy = scripted(rule)
            if kind == "half-trained":
                policy = half_trained(name, suite.source, "delac", **suite.options)
            known = kept(f"{name}-{kind}-known", partial(witness_gains, name, policy), FOLDER)
            runs = runs_of(f"{name}-{kind}", suite.source, policy, steps, seeds, **suite.options)
            report((name, kind, f"{steps:,}"), known, runs)


def exact_gains(game, policy):
    """From OpenSpiel's Python best response, which our own exact regret does not use."""
    from open_spiel.python.algorithms.exploitability import nash_conv
    from open_spiel.python.policy import TabularPolicy

    table, recalls = TabularPolicy(game), game.get_type().provides_information_state_tensor
    for state, probs in zip(table.states, table.action_probability_array):
        seen = state.information_state_tensor() if recalls else state.observation_tensor()
        legal = state.legal_actions_mask()
        info = [{"action_mask": legal}] if hasattr(policy, "networks") else []  # They read it.
        answer = policy(np.float32(seen), f"player_{state.current_player()}", *info)
        probs[:] = np.multiply(answer, legal) + 1e-300 * probs
        probs /= probs.sum()
    return nash_conv(game, table, False).player_improvements


def players_gains(game, policy):
    return {f"player_{k}": gain for k, gain in enumerate(exact_gains(game, policy))}


def against_openspiel(
    names=("kuhn_poker",), steps=100_000, kinds=("uniform", "half-trained"), seeds=SEEDS
):
    """game | policy | steps | player | exact gain | the columns of `report`"""
    import pyspiel

    for name in names:
        game = pyspiel.load_game(name)
        even = np.full(game.num_distinct_actions(), 1 / game.num_distinct_actions())
        for kind in kinds:
            policy = scripted(lambda _, even=even: even)
            if kind == "half-trained":
                policy = half_trained(name, game, "ippo")
            known = kept(f"{name}-{kind}-known", partial(players_gains, game, policy), FOLDER)
            runs = runs_of(f"{name}-{kind}", game, policy, steps, seeds)
            report((name, kind, f"{steps:,}"), known, runs)


def estimates(names=(*CASES, "rware", "kuhn_poker", "leduc_poker", "tic_tac_toe"), seeds=SEEDS):
    """env | runs | those with a regret_estimate | its least share of the best known gain"""
    import pyspiel

    for name in names:
        suite = CASES[name][0] if name in CASES else SUITES.get(name)
        source, options = (suite.source, suite.options) if suite else (pyspiel.load_game(name), {})
        runs = [train(source, "delac", HALF_TRAINED, seed, **options) for seed in seeds]
        given = [run for run in runs if np.isfinite(run.regret_estimate)]
        shares = [
            run.regret_estimate / exploit(source, run.policy, **options).regret.max()
            for run in given
        ]
        row(name, len(runs), len(given), min(shares, default="none"))


def cost(names=CASES):
    """env | CPU seconds of DelAC for 300,000 steps | of exploit on its policy | ratio"""
    for name in names:
        suite, began = CASES[name][0], time.process_time()
        policy = train(suite.source, "delac", 300_000, settings=QUIET, **suite.options).policy
        training = time.process_time() - began
        exploit(suite.source, policy, **suite.options)
        playing = time.process_time() - began - training
        row(name, training, playing, playing / training)


def studied(names=("simple_spread", "simple_tag"), seeds=SEEDS):
    """env | algorithm | seeds with a clear gain | each team's median gain

    The records of `beyond.yaml` hold no policies, so each is trained again with its settings.
    """

    def again(trial):
        source, seed = trial["source"], trial["seed"]
        options = {"env_config": trial["params"], "rewards": trial.get("rewards")}
        settings = trial["settings"] | QUIET
        result = train(source, trial["algo"], trial["steps"], seed, settings=settings, **options)
        found = measured(source, result.policy, 100_000, seed, **options)
        return found | {"returns": result.returns}

    with tarfile.open(ROOT / "docs/results/beyond/study.tar.xz") as archive:
        files = (archive.extractfile(one) for one in archive if one.name.endswith(".json"))
        trials = [own for own in map(json.load, files) if own.get("phase") == "score"]
    runs = defaultdict(list)
    for trial in sorted(trials, key=lambda own: (own["seed"], own["games"], own["algo"])):
        if trial["games"] in names and trial["seed"] in seeds:
            label = "study-{games}-{algo}-{seed}".format_map(trial)
            runs[trial["games"], trial["algo"]].append(kept(label, partial(again, trial), FOLDER))
    for label, own in runs.items():
        regret, error = (np.array([run[key] for run in own]) for key in FIGURES[:2])
        row(*label, (regret > error).any(axis=1).sum(), *np.median(regret, axis=0))


def long_budgets():
    """As the first two, at a million steps."""
    against_witnesses(1_000_000)
    against_openspiel(("leduc_poker", "tic_tac_toe"), 1_000_000)


if __name__ == "__main__":
    run_parts(against_witnesses, against_openspiel, estimates, cost, long_budgets, studied)
