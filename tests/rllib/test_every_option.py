"""The list of RLlib's options that work, against RLlib's own signatures."""

import inspect
import re
import warnings

import pytest
from ray.rllib.utils.from_config import NotProvided

from rllib_delac import DelACConfig, IPPOConfig, IQLConfig
from tests.samples import ROOT

PAGE = (ROOT / "docs" / "rllib.md").read_text()
LISTED = set(re.findall(r"`(\w+)`", PAGE.partition("## What works")[2].partition("\n## ")[0]))
# Values that RLlib's methods accept, where none of the usual ones is.
VALUES = {
    "framework": "tf2",
    "grad_clip_by": "value",
    "gym_env_vectorize_mode": "async",
    "batch_mode": "complete_episodes",
}
USUAL = (True, False, 3, "other", {"other": 1}, [[0, 1], [9, 2]], lambda *_: None, dict)


def rllib_options(cls):
    """Each method of RLlib's configs that sets options, with each of its arguments."""
    for base in (base for base in cls.__mro__ if base.__module__.startswith("ray.")):
        for method, function in vars(base).items():
            if inspect.isfunction(function):
                for name, parameter in inspect.signature(function).parameters.items():
                    if parameter.default is NotProvided:
                        yield method, name


def differs(config, fresh):
    return any(x != vars(fresh).get(name) for name, x in vars(config).items())


def with_changed(cls, method, name):
    for value in [VALUES[name]] if name in VALUES else USUAL:
        try:
            with warnings.catch_warnings(action="ignore"):
                config = getattr(cls(), method)(**{name: value})
        except Exception:
            continue
        if differs(config, cls()):
            return config
    return None


@pytest.mark.parametrize("cls", [DelACConfig, IPPOConfig, IQLConfig])
def test_each_of_rllibs_options_is_listed_as_working_or_warned_about(cls):
    walked, silent = list(rllib_options(cls)), []
    assert len(walked) > 200
    for method, name in walked:
        if name in LISTED or name in cls.SETTINGS:
            continue
        config = with_changed(cls, method, name)
        with warnings.catch_warnings(record=True, action="always") as seen:
            if config is not None:
                config.validate()
        if not any(re.match(f"{name} has no effect", str(w.message)) for w in seen):
            silent.append(name)
    assert silent == []
