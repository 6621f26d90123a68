"""An output folder, which may be a local path or any URI that PyArrow, and so Tune, accepts."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
from pyarrow import ArrowException, fs

from rllib_delac.errors import SetupError

PARTIAL = ".partial-"
_LOCK = ".lock"


class Storage:
    """Work happens in `path`. For a URI that is a local mirror, and `publish` uploads from it."""

    def __init__(self, path: Path, remote: tuple[fs.FileSystem, str] | None = None) -> None:
        self.path, self._remote = path, remote

    def publish(self, *items: Path) -> None:
        """Upload these files and folders, in order."""
        if self._remote is None:
            return
        for item in items:
            for file in sorted(item.rglob("*")) if item.is_dir() else [item]:
                if file.is_file():
                    self._remote[0].create_dir(self._remote_path(file.parent))
                    target = self._remote_path(file)
                    fs.copy_files(str(file), target, destination_filesystem=self._remote[0])

    def remove(self, folder: Path) -> None:
        """Renaming first means that a crash never leaves half a folder under its own name."""
        doomed = folder.rename(folder.with_name(f"{PARTIAL}old-{folder.name}"))
        shutil.rmtree(doomed)
        if self._remote is not None:
            with suppress(FileNotFoundError):
                self._remote[0].delete_dir(self._remote_path(folder))

    def _remote_path(self, local: Path) -> str:
        assert self._remote is not None
        return "/".join([self._remote[1].rstrip("/"), *local.relative_to(self.path).parts])


@contextmanager
def open_storage(location: str | os.PathLike[str]) -> Iterator[Storage]:
    if "://" not in str(location):
        yield Storage(Path(location).expanduser().resolve())
        return
    with tempfile.TemporaryDirectory(prefix="delac-mirror-") as mirror:
        try:
            filesystem, root = fs.FileSystem.from_uri(str(location))
            for entry in filesystem.get_file_info(fs.FileSelector(root, True, recursive=True)):
                if entry.is_file:
                    local = Path(mirror, entry.path.removeprefix(root).lstrip("/"))
                    local.parent.mkdir(parents=True, exist_ok=True)
                    fs.copy_files(entry.path, str(local), source_filesystem=filesystem)
        except (ArrowException, OSError, ImportError, ValueError) as error:
            raise SetupError(f"Cannot open {location}: {error}") from None
        yield Storage(Path(mirror), (filesystem, root))


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Create the folder, keep other writers out, and clear what a killed writer left half done."""
    if folder.exists() and not folder.is_dir():
        raise SetupError(f"{folder} is a file. The output needs a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        raise SetupError(f"Another process is writing to {folder}. Let it finish.") from None
    try:
        for partial in [*folder.glob(f"{PARTIAL}*"), *folder.glob(f"*/{PARTIAL}*")]:
            shutil.rmtree(partial) if partial.is_dir() else partial.unlink()
        yield
    finally:
        lock.release()
