"""`delac report`: one self-contained page, with its figures and tables as separate files too."""

from __future__ import annotations

import base64
import io
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2

from rllib_delac.errors import SetupError
from rllib_delac.runs.storage import open_storage
from rllib_delac.study.columns import SEARCH, search_name
from rllib_delac.study.figures import FLOOR, Picture, make_figures
from rllib_delac.study.sizes import size_figures, size_tables
from rllib_delac.study.statistics import collect
from rllib_delac.study.store import STUDY_FILE, StudyStore
from rllib_delac.study.tables import make_tables
from team_symmetric_envs.formats.disk import atomic_file, write_text
from team_symmetric_envs.formats.figures import save_figure

PAGE = "report.html"
RULED_OUT = "Every trial has run. These search trials failed, which ruled out their candidates:"


def write_report(location: str | Path) -> list[str]:
    """Write report.html, figures/ and tables/ into a study's folder. Returns lines for the user."""
    with open_storage(location) as storage:
        store, folder = StudyStore(storage), storage.path
        if not store.study:
            raise SetupError(f"{location} has no {STUDY_FILE}. Give the --out folder of a study.")
        for name in ("figures", "tables"):
            (folder / name).mkdir(exist_ok=True)
        cells = collect(store.records())
        for games in store.study["games"]:
            for key, why in (("misfits", "does not fit"), ("left_out", "not entered")):
                for label in games.get(key, ()):
                    cells[games["label"], label].absence = why
        tables = [*make_tables(store.study, cells), *size_tables(store.study, cells)]
        for table in tables:
            write_text(folder / "tables" / f"{table.name}.md", table.markdown())
            write_text(folder / "tables" / f"{table.name}.tex", table.latex())
        sections = defaultdict(list)
        for picture in chain(make_figures(store.study, cells), size_figures(store.study, cells)):
            sections[picture.section].append((picture.caption, _save(picture, folder / "figures")))
        facts = _facts(store)
        loader = jinja2.PackageLoader("rllib_delac.study", ".")
        template = jinja2.Environment(loader=loader, autoescape=True).get_template(f"{PAGE}.jinja")
        page = template.render(
            study=store.study,
            tables=tables,
            sections=sections,
            floor=FLOOR,
            ruled_out=RULED_OUT,
            **facts,
        )
        write_text(folder / PAGE, page)
        storage.publish(folder / "figures", folder / "tables", folder / PAGE)
    lines = [f"Wrote {str(location).rstrip('/')}/{PAGE}, with figures/ and tables/ beside it."]
    if facts["unfinished"]:
        lines.append(f"The study is unfinished: {facts['finished']} of {facts['total']} trials.")
    elif facts["gaps"]:
        lines.append(RULED_OUT)
    return lines + facts["gaps"]


def _save(picture: Picture, folder: Path) -> str:
    """Write the PNG and the PDF. Returns the PNG in base 64."""
    png = io.BytesIO()
    save_figure(picture.figure, png, "png", dpi=130)
    picture.figure.set_layout_engine(None)  # The PDF keeps that layout.
    with atomic_file(folder / f"{picture.name}.png") as file:
        file.write(png.getvalue())
    with atomic_file(folder / f"{picture.name}.pdf") as file:
        save_figure(picture.figure, file, "pdf", metadata={"CreationDate": None})
    return base64.b64encode(png.getvalue()).decode()


def _is_ruled_out(record: Mapping[str, Any], chosen: Mapping[str, Any]) -> bool:
    if record["status"] != "failed" or record["phase"] != SEARCH:
        return False
    return chosen.get(search_name(record), record["candidate"]) != record["candidate"]


def _facts(store: StudyStore) -> dict[str, Any]:
    gaps, packages, finished, unfinished = Counter[tuple[str, ...]](), set(), 0, False
    designs: dict[tuple[str, str], dict[str, Any]] = {}
    for record in store.records():
        blank = {
            "source": record["source"],
            "steps": record["steps"],
            "games": set(),
            "seeds": set(),
        }
        design = designs.setdefault((record["games"], record["phase"]), blank)
        design["games"].add(record["game_seed"])
        design["seeds"].add(record["seed"])
        if record["status"] == "finished":
            finished += 1
            packages.add(
                ", ".join(f"{name} {number}" for name, number in record["packages"].items())
            )
        else:
            unfinished |= not _is_ruled_out(record, store.study["chosen"])
            gaps[
                record["status"], record["algorithm"], record["games"], record.get("error", "")
            ] += 1
    return {
        "total": len(store.study["trials"]),
        "finished": finished,
        "unfinished": unfinished,
        "designs": designs,
        "packages": sorted(packages),
        "gaps": [
            f"{count} {status}: {algorithm} on {games}" + (f" ({error})" if error else "")
            for (status, algorithm, games, error), count in gaps.items()
        ],
    }
