import itertools
import json
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from tests.inside import delac

FACTS = {"source": "gmp", "steps": 10, "seed": 0, "params": {}, "packages": {}}


def store(file, kind, fields):
    file.parent.mkdir(exist_ok=True, parents=True)
    file.write_text(json.dumps({"format": kind, "version": 1, **fields}))


def cells(file):
    return [line[2:-2].split(" | ") for line in file.read_text().splitlines()[4:]]


@pytest.fixture
def report_of(monkeypatch, capsys):
    """Runs `delac report`. Figures are kept as objects, and not drawn."""
    drawn = {}
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.setdefault(figure))

    def run(folder):
        drawn.clear()
        capsys.readouterr()
        assert delac(["report", str(folder)]) == 0
        return SimpleNamespace(
            lines=capsys.readouterr().out.splitlines(),
            folder=folder,
            tables={file.stem: cells(file) for file in (folder / "tables").glob("*.md")},
            figures={file.stem for file in (folder / "figures").glob("*.png")},
            drawn=list(drawn),
        )

    return run


@pytest.fixture
def report(report_of, tmp_path):
    """The report on a stored study that has these trials' records."""
    numbers = itertools.count()

    def run(study, records):
        folder, trials = tmp_path / f"study{next(numbers)}", {}
        for key, record in enumerate(records):
            trials[str(key)] = FACTS
            store(folder / "trials" / f"{key}.json", "delac-trial", FACTS | record)
        rest = {"name": "made up", "sittings": [], "trials": trials}
        store(folder / "study.json", "delac-study", study | rest)
        return report_of(folder)

    return run
