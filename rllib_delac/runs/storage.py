"""An output folder, which may be a local path or any URI that PyArrow, and so Tune, accepts.

Object stores cannot rename a folder. There a checkpoint exists once its manifest does, so that is
written last and removed first.
"""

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
from rllib_delac.records import MANIFEST
from team_symmetric_envs import GameError

PARTIAL = ".partial-"
_LOCK = ".lock"
_OBJECT_STORES = ("s3", "gcs", "abfs")  # Where a file appears whole or not at all.


class Storage:
    """Work happens in `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def publish(self, *items: Path) -> None:
        """Make these files and folders last, in order."""

    def remove(self, folder: Path) -> None:
        """Renaming first means that a crash never leaves half a folder under its own name."""
        shutil.rmtree(folder.rename(folder.with_name(f"{PARTIAL}old-{folder.name}")))

    def clear_partial(self) -> None:
        """Delete what a killed writer left half done."""
        for pattern in (f"{PARTIAL}*", f"*/{PARTIAL}*"):
            for partial in list(self.path.glob(pattern)):
                shutil.rmtree(partial) if partial.is_dir() else partial.unlink()

    def as_given(self, message: object) -> str:
        """A message about `path`, in terms of the location that the user gave."""
        return str(message)


class Mirror(Storage):
    """`path` is a local copy of a URI, and `publish` uploads from it."""

    def __init__(self, path: Path, uri: str, filesystem: fs.FileSystem, root: str) -> None:
        super().__init__(path)
        self._filesystem, self._root = filesystem, root.rstrip("/")
        self._uri = uri.partition("?")[0].rstrip("/")
        entries = filesystem.get_file_info(fs.FileSelector(self._root, True, recursive=True))
        files = {e.path.removeprefix(self._root).lstrip("/") for e in entries if e.is_file}
        tops = {e.path.removeprefix(self._root).lstrip("/").partition("/")[0] for e in entries}
        self._unfinished = {
            top
            for top in tops
            if top.startswith("checkpoint_") and f"{top}/{MANIFEST}" not in files
        }
        for name in files:
            if name.partition("/")[0] not in self._unfinished:
                (path / name).parent.mkdir(parents=True, exist_ok=True)
                fs.copy_files(self._remote(path / name), str(path / name), filesystem)

    def publish(self, *items: Path) -> None:
        with self._writing():
            for item in items:
                files = [file for file in item.rglob("*") if file.is_file()] or [item]
                if self._filesystem.type_name not in _OBJECT_STORES:
                    for folder in {file.parent for file in files}:
                        self._filesystem.create_dir(self._remote(folder))
                for file in sorted(files, key=lambda file: file.name == MANIFEST):
                    if file.is_file():
                        self._upload(file)

    def remove(self, folder: Path) -> None:
        super().remove(folder)
        with self._writing():
            with suppress(FileNotFoundError):
                self._filesystem.delete_file(self._remote(folder / MANIFEST))
            with suppress(FileNotFoundError):
                self._filesystem.delete_dir(self._remote(folder))

    def clear_partial(self) -> None:
        super().clear_partial()
        with self._writing():
            for name in self._unfinished if (self.path / "run.json").exists() else ():
                self._filesystem.delete_dir(self._remote(self.path / name))

    def as_given(self, message: object) -> str:
        return str(message).replace(str(self.path), self._uri)

    def _upload(self, file: Path) -> None:
        whole = self._filesystem.type_name in _OBJECT_STORES
        target = self._remote(file if whole else file.with_name(f"{PARTIAL}upload"))
        fs.copy_files(str(file), target, destination_filesystem=self._filesystem)
        if not whole:
            self._filesystem.move(target, self._remote(file))

    def _remote(self, local: Path) -> str:
        return "/".join([self._root, *local.relative_to(self.path).parts])

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (ArrowException, OSError) as error:
            raise SetupError(
                f"Cannot write to {self._uri}: {error}. What it holds is intact. Check that it "
                "exists and may be written, then run again to resume."
            ) from None


@contextmanager
def open_storage(location: str | os.PathLike[str]) -> Iterator[Storage]:
    if "://" not in str(location):
        yield Storage(Path(location).expanduser().resolve())
        return
    with tempfile.TemporaryDirectory(prefix="delac-mirror-", ignore_cleanup_errors=True) as mirror:
        try:
            filesystem, root = fs.FileSystem.from_uri(str(location))
            storage = Storage(Path(root).resolve())
            if filesystem.type_name != "local":
                storage = Mirror(Path(mirror).resolve(), str(location), filesystem, root)
        except (ArrowException, OSError, ImportError, ValueError) as error:
            raise SetupError(f"Cannot open {location}: {error}") from None
        try:
            yield storage
        except GameError as error:
            error.args = (storage.as_given(error),)
            raise


@contextmanager
def exclusive(storage: Storage) -> Iterator[None]:
    """Create the folder, keep other writers out, and clear what a killed writer left half done."""
    folder = storage.path
    if folder.exists() and not folder.is_dir():
        raise SetupError(f"{folder} is a file. The output needs a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        raise SetupError(f"Another process is writing to {folder}. Let it finish.") from None
    try:
        storage.clear_partial()
        yield
    finally:
        lock.release()
