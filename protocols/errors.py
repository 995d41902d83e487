"""The errors that reach a user as a message, without a traceback."""

import difflib
from collections.abc import Iterable


class VoltmeshError(Exception):
    """The work could not be done. A command exits with status 1."""


class InputError(VoltmeshError):
    """A file or an argument is wrong. A command exits with status 2."""


class FieldError(ValueError):
    """A check across fields failed. `at` leads from the checked object to the value at fault."""

    def __init__(self, message: str, *at: str | int) -> None:
        super().__init__(message)
        self.at = at


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """The cure for a name that is not known: the nearest right one, or the list."""
    names = list(choices)
    by_folded = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wrong.lower(), by_folded, n=1)
    if nearest:
        return f"did you mean '{by_folded[nearest[0]]}'?"
    if not names:
        return "remove it"
    return "use one of: " + ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
