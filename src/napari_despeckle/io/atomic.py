"""Outputs that appear whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

_PARTIAL = re.compile(r"\.partial-(\d+)-.*")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Deletes the partial outputs of runs that were killed."""
    for path in folder.glob(".partial-*"):
        if (match := _PARTIAL.fullmatch(path.name)) and not psutil.pid_exists(int(match[1])):
            _remove(path)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A hidden place to write a file or a folder, which takes the name `path` on success."""
    partial = path.with_name(f".partial-{os.getpid()}-{path.name[:150]}.tmp")
    outgoing = partial.with_suffix(".old")
    try:
        yield partial
        if partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        elif path.exists():
            # A folder cannot be replaced in one step.
            path.rename(outgoing)
        partial.replace(path)
    finally:
        _remove(partial)
        _remove(outgoing)


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with atomically(path) as partial:
        partial.write_bytes(text.encode(encoding))
