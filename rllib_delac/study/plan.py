"""From a study file to its checked list of trials."""

from __future__ import annotations

import hashlib
import json
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from rllib_delac.algorithms.registry import algorithm_name, config_class, display_name
from rllib_delac.errors import SetupError
from rllib_delac.evaluation.game_trees import tree_of
from rllib_delac.evaluation.model import find_model, find_rules
from rllib_delac.records import plain
from rllib_delac.runs.identity import source_identity
from rllib_delac.runs.training import make_config
from rllib_delac.sampling.info import EnvInfo, describe
from rllib_delac.sampling.sizes import at_size
from rllib_delac.sampling.source import EnvSource
from rllib_delac.study.columns import SCORE, SEARCH, search_name
from rllib_delac.study.published import PUBLISHED_KL
from rllib_delac.study.spec import MAX_TRIALS, Algorithm, Games, Study
from team_symmetric_envs import GameError
from team_symmetric_envs.envs.registry import is_game_file, short_name
from team_symmetric_envs.errors import unknown_name


@dataclass(frozen=True)
class Trial:
    """`facts` is everything that decides the result, as plain JSON, and `id` is its hash."""

    facts: dict[str, Any]
    source: EnvSource
    # The classes that `facts` names, which workers may be unable to import.
    classes: dict[str, type] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return _hash(self.facts)


@dataclass(frozen=True)
class Plan:
    name: str
    games: list[dict[str, Any]]  # Each with its label, published column and, with no model, teams.
    algorithms: list[dict[str, Any]]  # Each with its label, algo and preset.
    trials: list[Trial]
    played_families: set[str | None]  # Those whose searches go by cross-play.


def make_plan(study: Study, path: Path) -> Plan:
    """Everything that can be checked without training is checked here."""
    if (folder := str(path.parent.resolve())) not in sys.path:  # For module:name values.
        sys.path.append(folder)
    labels = [_algorithm_label(entry) for entry in study.algorithms]
    _check_distinct(labels, "algorithms")
    _check_distinct([_games_label(games) for games in study.games], "games")
    _check_distinct([_games_label(games) for games in study.search_games], "search_games")
    _check_search(study)
    _check_entrants(study, labels)
    searched, scored = (
        _instances(study, g, path.parent) for g in (study.search_games, study.games)
    )
    tuned_on = {_game_key(facts) for facts, _, _ in searched}
    for facts, _, _ in scored:
        if _game_key(facts) in tuned_on:
            raise SetupError(
                f"games {facts['games']!r} has a game that search_games has too. Settings must be "
                "scored on games that the search has not seen: use other game_seeds."
            )
    played = _played_families(study)
    search: list[Trial] = []
    score: list[Trial] = []
    for entry, label in zip(study.algorithms, labels):
        candidates = [dict(zip(entry.grid, chosen)) for chosen in product(*entry.grid.values())]
        tried = [
            trial
            for candidate in (candidates if entry.grid else [])
            for trial in _trials(study, entry, label, searched, SEARCH, candidate)
        ]
        search += tried
        own = list(_trials(study, entry, label, scored, SCORE, {}))
        score += _after_search(own, tried, played) if entry.grid else own
    columns: dict[str, dict[str, Any]] = {}
    for facts, games, info in scored:
        column = columns.setdefault(
            facts["games"], {"label": facts["games"], "published": games.published}
        )
        if facts.get("measured"):
            column["teams"] = list(info.roster.team_names)
        if games.score_sizes:
            column["sizes"] = facts["score_sizes"]
        if games.judge:
            column["judge"] = games.judge
        for entry, label in zip(study.algorithms, labels):
            if not _enters(label, games):
                column.setdefault("left_out", []).append(label)
            elif reason := _unsupported(study, entry, info):
                column.setdefault("misfits", {})[label] = reason
    return Plan(
        study.name or path.stem,
        list(columns.values()),
        [
            {
                "label": label,
                "algo": algorithm_name(entry.algo),
                "preset": entry.preset or "default",
            }
            for entry, label in zip(study.algorithms, labels)
        ],
        search + score,
        played,
    )


def _played_families(study: Study) -> set[str | None]:
    played = {games.family for games in study.search_games if games.judge}
    for games in study.search_games:
        if games.family in played and not games.judge:
            raise SetupError(
                f"search_games {_games_label(games)!r} shares its search with games judged by "
                "cross-play. Give it `judge: cross_play` too, or a family of its own."
            )
    return played


def _after_search(
    scored: Sequence[Trial], tried: Sequence[Trial], played: set[str | None]
) -> Iterator[Trial]:
    """A changed search could choose other settings, so it changes the scored trials' ids too."""
    searches = defaultdict(list)
    for trial in tried:
        by_play = trial.facts.get("family") in played
        searches[search_name(trial.facts)].append(f"{trial.id} played" if by_play else trial.id)
    bases = {name: _hash(ids) for name, ids in searches.items()}
    for trial in scored:
        if (name := search_name(trial.facts)) not in bases:
            raise SetupError(
                f"games {trial.facts['games']!r} has no search for {name!r}. Add search_games of "
                "the same family, which that algorithm fits."
            )
        yield replace(trial, facts=trial.facts | {"search": bases[name]})


def _check_entrants(study: Study, labels: Sequence[str]) -> None:
    for games in (*study.search_games, *study.games):
        with _inside(f"games {_games_label(games)!r}"):
            for label in games.algorithms or ():
                if label.casefold() not in map(str.casefold, labels):
                    raise SetupError(unknown_name("algorithm label", label, labels))


def _enters(label: str, games: Games) -> bool:
    return not games.algorithms or label.casefold() in map(str.casefold, games.algorithms)


def _unsupported(study: Study, entry: Algorithm, info: EnvInfo) -> str | None:
    """Why the study leaves this pair out."""
    return config_class(entry.algo).unsupported(info.spec) if study.skip_misfits else None


Instance = tuple[dict[str, Any], Games, EnvInfo]


def _instances(study: Study, groups: Sequence[Games], folder: Path) -> list[Instance]:
    """One per game. A game file's path is relative to the study file."""
    instances = []
    for games in groups:
        label = _games_label(games)
        with _inside(f"games {label!r}"):
            if games.published is not None and games.published not in PUBLISHED_KL:
                raise SetupError(unknown_name("published column", games.published, PUBLISHED_KL))
            file = is_game_file(games.source) and not short_name(games.source)
            source = EnvSource.of(folder / games.source if file else games.source).pooling(
                games.rewards
            )
            source.check_travels()
            identity = source_identity(source.source)
            for variant in [{"game_seed": seed} for seed in games.game_seeds or []] or [{}]:
                params = games.params | variant
                info = describe(source, params)
                facts: dict[str, Any] = {"games": label, "source": identity, "params": params}
                # These are left out where they do not apply, so that stored trials keep their ids.
                facts |= {"rewards": games.rewards} if games.rewards else {}
                facts |= {"family": games.family} if games.family else {}
                facts |= {"score_sizes": sorted({*games.score_sizes})} if games.score_sizes else {}
                facts |= {"size_parameter": games.size_parameter} if games.size_parameter else {}
                if games.size_parameter and not games.score_sizes:
                    raise SetupError("size_parameter is for score_sizes. Give those, or remove it.")
                facts |= {} if info.spec.tabulated or _has_model(info) else {"measured": True}
                if games.judge and not (facts.get("measured") and info.roster.num_teams == 2):
                    raise SetupError(
                        "Cross-play judges only envs with two teams and no model. Remove `judge`."
                    )
                instances.append((facts | {"steps": games.steps or study.steps}, games, info))
    return instances


def _has_model(info: EnvInfo) -> bool:
    if tree_of(info):
        return True
    if found := find_rules(info):
        found[0].check_size()
    return bool(found or info.spec.own_states) or find_model(info).game is not None


def _trials(
    study: Study,
    entry: Algorithm,
    label: str,
    instances: Sequence[Instance],
    phase: str,
    candidate: dict[str, Any],
) -> Iterator[Trial]:
    checked = None
    for facts, games, info in instances:
        if not _enters(label, games) or _unsupported(study, entry, info):
            continue
        settings = study.settings | games.settings | entry.settings | candidate
        if games is not checked:
            checked = games
            with _inside(f"algorithm {label!r} on games {facts['games']!r}"):
                config = make_config(
                    info.source, entry.algo, facts["steps"], 0, entry.preset, info.params, settings
                ).bound()
                if config.num_env_runners or config.num_learners or config.num_gpus_per_learner:
                    raise SetupError(
                        "A study runs each trial on one CPU, and scales by running many at once. "
                        "For remote runners, learners or GPUs, use `delac train` or tune.Tuner."
                    )
                if facts.get("measured") and not config.estimate_budget:
                    raise SetupError("The env has no model, so estimate_budget must be above 0.")
                if config.recurrent and not (facts.get("measured") or info.spec.one_step):
                    raise SetupError(
                        "These games are ranked by regret against their model, which a recurrent "
                        "policy has not. Their observations say all, so leave recurrent out."
                    )
                for size in games.score_sizes:
                    at_size(info, games.size_parameter or config.size_parameter, size)
                classes = _classes(entry, settings)
        chosen = {"algo": algorithm_name(entry.algo), "preset": entry.preset or "default"}
        chosen |= {"phase": phase, "algorithm": label}
        for seed in games.seeds or study.seeds:
            own = {"seed": seed, "settings": settings, "candidate": candidate}
            yield Trial(plain(facts | chosen | own), info.source, classes)


def _classes(entry: Algorithm, settings: dict[str, Any]) -> dict[str, type]:
    """A search may choose any of the grid's."""
    classes: dict[str, type] = {algorithm_name(entry.algo): config_class(entry.algo)}
    for name in ("critic", "learner_class"):
        for value in filter(None, [settings.get(name), *entry.grid.get(name, ())]):
            config = config_class(entry.algo)().settings({name: value})
            found = config.critic if name == "critic" else config.learner_class
            classes |= {value: found} if isinstance(found, type) else {}
    return classes


def _check_search(study: Study) -> None:
    if any(games.score_sizes for games in study.search_games):
        raise SetupError("A search goes by one score a trial. Give score_sizes to games alone.")
    budgets = [math.prod(map(len, entry.grid.values())) for entry in study.algorithms if entry.grid]
    if bool(budgets) != bool(study.search_games):
        raise SetupError("A search needs both search_games and a grid for some algorithm.")
    if len(set(budgets)) > 1:
        raise SetupError(f"A fair search gives every grid the same size, and these have {budgets}.")
    searched, scored = (
        sum(len(games.game_seeds or [0]) * len(games.seeds or study.seeds) for games in groups)
        for groups in (study.search_games, study.games)
    )
    total = searched * sum(budgets) + scored * len(study.algorithms)
    if total > MAX_TRIALS:
        raise SetupError(f"The study has {total:,} trials, past the size limit of {MAX_TRIALS:,}.")


def _check_distinct(labels: Sequence[str], section: str) -> None:
    for label in labels:
        if labels.count(label) > 1:
            raise SetupError(f"Two entries of {section} are called {label!r}. Give each a label.")


def _algorithm_label(entry: Algorithm) -> str:
    config_class(entry.algo)
    paper = " (paper)" if entry.preset == "paper" else ""
    return entry.label or display_name(entry.algo) + paper


def _games_label(games: Games) -> str:
    name = Path(games.source).stem if is_game_file(games.source) else games.source
    return games.label or short_name(games.source) or name


def _game_key(facts: dict[str, Any]) -> str:
    return _hash([facts["source"], {"game_seed": 0} | facts["params"]])


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def _inside(where: str) -> Iterator[None]:
    try:
        yield
    except GameError as error:
        raise SetupError(f"In {where}: {error}") from None
