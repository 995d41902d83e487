"""Replacing a small file so that a power cut leaves the old content or the new one."""

import os
from pathlib import Path

from protocols.errors import VoltmeshError


def replace_file(path: Path, content: bytes) -> None:
    """Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def write_durably(path: Path, content: bytes) -> None:
    """The same, with an error that a user can read."""
    try:
        replace_file(path, content)
    except OSError as error:
        raise VoltmeshError(f"{path}: cannot write it: {error.strerror}") from None
