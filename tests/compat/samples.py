"""The files that release 0.1.0 wrote. generate.py made them, and nothing may change them."""

import json
import shutil
from pathlib import Path

COMMIT = "86980aa"
RELEASE = Path(__file__).parent / "release-0.1.0"
LAWS = sorted(path.stem for path in (RELEASE / "scenarios").iterdir())


def stored(name):
    return json.loads((RELEASE / name).read_text())


def site_with_secrets(law, folder):
    shutil.copytree(RELEASE / "sites" / law, folder, dirs_exist_ok=True)
    (folder / "secrets").mkdir()
    for path in folder.glob("*.yaml"):
        (folder / "secrets" / f"{path.stem}.password").write_text("not a secret")
    return sorted(folder.glob("*.yaml"))


def lost(old, new, place=""):
    """The places where `new` lacks or changes something of `old`. It may hold more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [at for key in old for at in lost(old[key], new.get(key, ...), f"{place}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [at for pair in zip(old, new, strict=True) for at in lost(*pair, f"{place}[]")]
    return [] if old == new else [place]
