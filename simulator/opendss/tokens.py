"""One line of a .dss file, split as OpenDSS splits it, and put together again."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from simulator.opendss.language import ScriptError, shown

MAX_TOKENS = 10_000

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
# A bracket that is never closed ends with the line, and brackets do not nest.
_TOKEN = re.compile(
    r"""(?:\(([^)]*)\)?|\[([^\]]*)\]?|\{([^}]*)\}?|"([^"]*)"?|'([^']*)'?"""
    r"""|((?:[^\s,=!/]+|/(?!/))*+))\s*([,=]?)\s*"""
)
_BARE = re.compile(r"""(?![(\[{"'])(?:[^\s,=!/]+|/(?!/))++""")
_VARIABLE = re.compile(r"""(?<![^\s,|(\[{"'])@[^\s,.^|)\]}"']+""")
_BEGINS_WITH_AT = re.compile(r"(?<![\w.-])@")
_ODD_SPACE = re.compile(r"[^\S ]|[\x00-\x1f\x7f]")


class Token(NamedTuple):
    name: str  # empty where the value is given by its position
    value: str
    quoted: bool = False  # only then does OpenDSS work out arithmetic such as (8 1000 /)


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, with their numbers."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(line: str) -> list[Token]:
    line = _ODD_SPACE.sub(" ", line).strip()
    if line.startswith("~"):
        line = f"~ {line[1:]}"
    tokens: list[Token] = []
    name: str | None = None
    at = 0
    while at < len(line) and not line.startswith(("!", "//"), at):
        found = _TOKEN.match(line, at)
        if found is None:  # the pattern matches everywhere
            break
        if len(tokens) >= MAX_TOKENS:
            raise ScriptError(f"past the limit of {MAX_TOKENS:,} values in a line; use brackets")
        at = found.end()
        *quoted, bare, delimiter = found.groups()
        text = bare if bare is not None else next(each for each in quoted if each is not None)
        if delimiter == "=" and name is None:
            name = text
        else:
            tokens.append(Token(name or "", text.strip(), bare is None))
            name = None
    return tokens if name is None else [*tokens, Token(name, "")]


def expand(token: Token, variables: Mapping[str, Token]) -> Token:
    """The token with the values of its `@variables`."""
    if "@" not in token.value:
        return token
    if whole := variables.get(token.value.lower()):
        return Token(token.name, whole.value, token.quoted or whole.quoted)

    def value_of(found: re.Match[str]) -> str:
        if (known := variables.get(found[0].lower())) is None:
            raise ScriptError(f"{shown(found[0])} has no value; define it first with var")
        return known.value

    return token._replace(value=_VARIABLE.sub(value_of, token.value))


def join(token: Token) -> str:
    """Text that the engine reads as this one token and nothing more."""
    # The engine's lower case of letters beyond ASCII depends on the locale, and differs from ours.
    value = token.value if token.value.isascii() else token.value.lower()
    # Inside a value, the engine reads `file=` as a file and `@name` as a variable.
    if "=" in value or _BEGINS_WITH_AT.search(value):
        raise ScriptError("a value holds '=' or starts with '@'; check its brackets and quotes")
    if token.quoted or not _BARE.fullmatch(value):
        opener = next((each for each, closer in _CLOSERS.items() if closer not in value), None)
        if opener is None:
            raise ScriptError("a value holds every kind of bracket and quote; remove some")
        value = f"{opener}{value}{_CLOSERS[opener]}"
    return f"{token.name}={value}" if token.name else value
