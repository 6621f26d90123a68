"""The study file: its schema, and reading it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rllib_delac.errors import SetupError
from team_symmetric_envs import GameError
from team_symmetric_envs.errors import unknown_name
from team_symmetric_envs.formats.disk import read_text
from team_symmetric_envs.formats.versions import check_version
from team_symmetric_envs.games.checks import as_whole

VERSION = 1
MAX_TRIALS, MAX_SIZES = 100_000, 50
MAX_FILE_CHARACTERS = 1_000_000
_MAX_VALUES = 1_000_000


def _seeds(value: Any) -> Any:
    """A count n means 0..n-1, and {first: k, count: n} means k..k+n-1."""
    if isinstance(value := as_whole(value), int) and not isinstance(value, bool):
        value = {"count": value}
    if isinstance(value, dict):
        first, count = (as_whole(value.get(key, 0)) for key in ("first", "count"))
        whole = isinstance(first, int) and isinstance(count, int)
        if not (whole and set(value) <= {"first", "count"} and 1 <= count <= MAX_TRIALS):
            raise ValueError(f"give a list, a count up to {MAX_TRIALS:,}, or first and count")
        return list(range(first, first + count))
    value = list(map(as_whole, value)) if isinstance(value, list) else value
    if isinstance(value, list) and len(set(map(repr, value))) < len(value):
        raise ValueError("a seed is listed twice")
    return value


Seeds = Annotated[
    list[Annotated[int, Field(ge=0, lt=2**31)]], BeforeValidator(_seeds), Field(min_length=1)
]
Steps = Annotated[int, BeforeValidator(as_whole), Field(ge=1)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, str):  # A bare name stands for the section's first field.
            return {next(iter(cls.model_fields)): data}
        if not isinstance(data, dict):
            raise ValueError(f"expected keys such as {', '.join(cls.model_fields)}")
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(unknown_name("key", key, cls.model_fields))
        return data


class Games(_Section):
    """One column of the report: a source, played once per game seed and training seed."""

    source: str
    label: str | None = None
    params: dict[str, Any] = {}
    game_seeds: Seeds | None = None
    seeds: Seeds | None = None
    steps: Steps | None = None
    settings: dict[str, Any] = {}
    algorithms: Annotated[list[str], Field(min_length=1)] | None = None  # By label. None is all.
    published: str | None = None
    rewards: str | None = None
    family: str | None = None  # Each family of games has a search of its own.
    judge: Literal["cross_play"] | None = None
    score_sizes: Annotated[list[Steps], Field(max_length=MAX_SIZES)] = []  # Agents a team.
    size_parameter: str | None = None  # The env's, if it is not the setting of that name.


class Algorithm(_Section):
    """One row of the report. With a `grid`, the search picks its settings."""

    algo: str
    label: str | None = None
    preset: str | None = None
    settings: dict[str, Any] = {}
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}


class Study(_Section):
    games: Annotated[list[Games], Field(min_length=1)]
    algorithms: Annotated[list[Algorithm], Field(min_length=1)]
    version: Annotated[int, BeforeValidator(as_whole)] = VERSION
    name: str | None = None
    steps: Steps = 50_000
    seeds: Seeds = [0]
    settings: dict[str, Any] = {}
    search_games: list[Games] = []
    skip_misfits: bool = False


class _Loader(yaml.SafeLoader):
    """Safe YAML that reads 3e-4 as a number, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}")
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_exponent(self, node: yaml.ScalarNode) -> float | int:
        return as_whole(float(node.value.replace("_", "")))


_Loader.add_implicit_resolver("!exponent", re.compile(r"[-+]?\d[\d_]*(\.\d*)?[eE][-+]?\d+$"), None)
_Loader.add_constructor("!exponent", _Loader.construct_exponent)


def read_study(path: Path) -> Study:
    try:
        text = read_text(path)
        if len(text) > MAX_FILE_CHARACTERS:
            raise GameError(f"It is past the size limit of {MAX_FILE_CHARACTERS:,} characters.")
        data = yaml.load(text, _Loader)
        _check_expansion(data)
        if isinstance(data, str):
            data = None
        if isinstance(data, dict):
            check_version(as_whole(data.get("version", VERSION)), VERSION, "study file")
        return Study.model_validate(data)
    except ValidationError as error:
        problems = [
            (".".join(map(str, e["loc"])) or "top level")
            + ": "
            + e["msg"].removeprefix("Value error, ")
            for e in error.errors()
        ]
        raise SetupError(f"{path}: " + "\n".join(problems[:10])) from None
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise SetupError(f"{path}: {error}") from None


def _check_expansion(data: Any) -> None:
    """YAML aliases let a short file stand for a huge or endless tree."""
    pending = [data]
    for _ in range(_MAX_VALUES):
        if not pending:
            return
        item = pending.pop()
        if isinstance(item, dict | list):
            pending.extend(item.values() if isinstance(item, dict) else item)
    raise GameError(f"Its aliases expand past the size limit of {_MAX_VALUES:,} values.")
