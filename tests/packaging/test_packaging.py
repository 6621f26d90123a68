import os
import shutil
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement

from tests.processes import python, run
from tests.samples import ROOT

PACKAGES = ("team_symmetric_envs", "rllib_delac")
SOLVE = """
import team_symmetric_envs as tse
assert tse.solve(tse.random_zero_sum()).regret < 1e-8
print(tse.__file__)
"""


@pytest.mark.slow
def test_the_wheel_works_read_only_and_caches_compiled_code(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE", "CITATION.cff", "delac_command.py"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    built = run(sys.executable, "-m", "pip", "wheel", *offline, "-w", tmp_path, source)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for pattern in (
        "delac_command.py",
        "rllib_delac/py.typed",
        "team_*/py.typed",
        "*/study/*.jinja",
        "**/LICENSE",
        "**/*.cff",
    ):
        assert list(site.glob(pattern)), pattern

    # A file in the place of each __pycache__ makes it unwritable, even for root.
    for folder in {file.parent for file in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    env = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    env.pop("NUMBA_CACHE_DIR", None)
    for done, left in (("saved", "loaded"), ("loaded", "saved")):
        said = python(SOLVE, cwd=tmp_path, env=env | {"NUMBA_DEBUG_CACHE": "1"}).stdout
        assert f"data {done}" in said and f"data {left}" not in said
        assert said.endswith(f"{site / PACKAGES[0] / '__init__.py'}\n")


def test_without_the_extra_delac_says_what_to_install():
    code = "import sys; sys.modules['ray'] = None; from delac_command import main; exit(main())"
    done = run(sys.executable, "-c", code, "train", "gmp")
    assert done.returncode == 2
    assert "[rllib]" in done.stderr and "Traceback" not in done.stderr


def test_the_lowest_allowed_versions_are_the_tested_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints-lowest.txt").read_text().lower().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for text in project["dependencies"] + project["optional-dependencies"]["rllib"]:
        requirement = Requirement(text)
        assert [s.version for s in requirement.specifier if s.operator == ">="] == [
            pins[requirement.name]
        ]
