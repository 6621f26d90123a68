"""The docs' snippets run, their links resolve, and their lists match the code."""

import ast
import re
import runpy
import shlex
import shutil

import pytest

import rllib_delac
import team_symmetric_envs as tse
from tests.inside import delac, planned, team_games
from tests.samples import HAS_REGISTRY, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TESTS = [
    file
    for file in (ROOT / "tests").rglob("*.py")
    if file.name not in ("inside.py", "faults.py")
    and file.parent.name not in ("kernels", "benchmarks")
]
# `console` blocks hold commands that install things, take minutes or need a cluster.
SNIPPET = re.compile(r"```(python|bash|yaml)\n(.*?)```", re.DOTALL)


def script(arguments):
    runpy.run_path(arguments[0], run_name="__main__")
    return 0


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text())], ids=lambda p: p.stem
)
def test_snippets_run(page, tmp_path, monkeypatch, local_ray):
    if "pettingzoo.make" in page.read_text() and not HAS_REGISTRY:
        pytest.skip("this PettingZoo has no registry")
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    names, programs = (
        {"__name__": "__main__"},
        {"delac": delac, "team-games": team_games, "python": script},
    )
    for language, code in SNIPPET.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            (file := tmp_path / "study.yaml").write_text(code)
            assert planned(file)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert programs[program](arguments) == 0


def test_links_resolve():
    for page in PAGES:
        for target, _, anchor in (
            link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())
        ):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
                assert anchor in [own.replace(" ", "-") for own in words], (page, anchor)


def test_every_public_name_and_setting_is_documented():
    api, algorithms = ((ROOT / "docs" / name).read_text() for name in ("api.md", "algorithms.md"))
    assert [name for name in tse.__all__ + rllib_delac.__all__ if f"`{name}" not in api] == []
    settings = {name for config in rllib_delac.ALGORITHMS.values() for name in config.SETTINGS}
    assert [name for name in settings if f"`{name}`" not in algorithms] == []


@pytest.mark.parametrize("page", ["defaults", "results"])
def test_generated_pages_are_current(page):
    maker = runpy.run_path(str(ROOT / "docs" / f"make_{page}.py"))
    assert maker["generated"]() == maker["PAGE"].read_text(), f"Run `make {page}-page`."


@pytest.mark.parametrize("package", ["team_symmetric_envs", "rllib_delac"])
def test_imports_follow_the_order_of_the_folders(package):
    page = (ROOT / "docs" / "architecture.md").read_text()
    listed = re.search(rf"^{package}/.*\n((?:  .*\n)+)", page, re.MULTILINE)[1]
    order = re.findall(r"^  (\w+)", listed, re.MULTILINE)
    for file in set((ROOT / package).rglob("*.py")) - {ROOT / package / "__init__.py"}:
        part = file.relative_to(ROOT / package).parts[0].removesuffix(".py")
        allowed = order[: order.index(part) + 1]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(f"{package}."):
                assert node.module.split(".")[1] in allowed, (file, node.module)


def test_tests_use_only_public_names_and_the_interfaces():
    interface = {"spec", "config", *dir(rllib_delac.PayoffCritic)}
    for file in TESTS:
        text = file.read_text()
        assert not re.findall(r"(?:from|import|setattr\(\W) ?(?:rllib_delac|team_\w+)\.\w", text), (
            file
        )
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute):
                owner, name = ast.unparse(node.value), node.attr
                ours = re.match("_[a-z]", name) and name not in ("_replace", "_getframe")
                assert not ours or owner in ("self", "super()"), (file, name)
                assert not owner.endswith("critic") or name in interface, (file, name)


@pytest.mark.parametrize("name", tse.list_envs())
def test_env_pages_list_the_current_parameters(name):
    pages = runpy.run_path(str(ROOT / "docs" / "envs" / "make_pages.py"))
    current = pages["generated"](name).partition("## Equilibrium")[0]
    assert current in (ROOT / "docs" / "envs" / f"{name}.md").read_text()
