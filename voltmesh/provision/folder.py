"""The output folder: whole files or none, secrets for their owner alone, and no edit lost."""

import hashlib
import itertools
import os
from collections.abc import Callable
from pathlib import Path

from protocols.errors import InputError

CA_FILE = "ca.crt"
_SEAL = "# Written by `voltmesh provision`; make changes in the scenario. Checksum "


class Folder:
    def __init__(self, root: Path) -> None:
        if root.exists() and not root.is_dir():
            raise InputError(f"{root}: is a file; give --out a folder")
        self.root = root
        self.notes: list[str] = []

    def write(self, name: str, content: str | bytes, *, secret: bool = False) -> None:
        path = self.root / name
        for folder in (self.root, path.parent):  # whoever may write there can swap a secret
            folder.mkdir(0o755, parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.new")
        draft.unlink(missing_ok=True)
        # The mode is set as the file is made, so that a secret is never readable for a moment.
        descriptor = os.open(
            draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o644
        )
        with os.fdopen(descriptor, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
        draft.replace(path)

    def write_editable(self, name: str, text: str, *, secret: bool = False) -> None:
        """A file that people may have changed since. If they have, their version is kept too."""
        path = self.root / name
        if path.exists():
            first_line, _, rest = path.read_bytes().partition(b"\n")
            if first_line + b"\n" != _seal(rest).encode():
                names = (path.with_name(f"{path.name}.edited-{n}") for n in itertools.count(1))
                kept = path.rename(next(free for free in names if not free.exists()))
                self.notes.append(f"{path} had been changed by hand; that version is now {kept}")
        self.write(name, _seal(text.encode()) + text, secret=secret)

    def secret(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The secret of that name, which is made only if there is none yet."""
        path = self.root / name
        if not path.exists() or not path.stat().st_size:
            self.write(name, make(), secret=True)
        path.chmod(0o600)
        return path.read_bytes()


def _seal(content: bytes) -> str:
    return f"{_SEAL}{hashlib.sha256(content).hexdigest()[:12]}\n"
