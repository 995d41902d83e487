"""The numbers in a MATPOWER case file, without MATLAB.

A case is a program. Most of MATPOWER's distribution feeders list ohms and kilowatts and end by
converting them, so a reader that takes only the tables is silently wrong. This one knows tables
and arithmetic on their columns, and refuses any other statement.
"""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.files.text import read_text

MAX_BYTES = 16 * 2**20
MAX_STATEMENTS = 1_000
MAX_FORMULAS = 20_000
_MAX_EXPRESSION = 200

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}

_COMMENT_OR_TEXT = re.compile(r"""(?<![\w)\].'])'[^'\n]*+'|"[^"\n]*+"|(\.\.\.|[%#])[^\n]*""")
_DECLARATION = re.compile(r"function\b.*|end|return|define_constants|\[[\w\s,~]*\]\s*=\s*idx_\w+")
_FIELD = re.compile(r"mpc\.([\w.]+)(?:\(\s*(:|\w+)\s*,\s*(\[[\w\s,]*\]|\w+)\s*\))?")
_FUELS = re.compile(r"^[ \t]*+mpc\.genfuel[ \t]*+=[ \t]*+\{([^{}]*+)\}", re.MULTILINE)
_CONTINUED = "\v"  # stands for a line break that does not end a row or a statement


@dataclass
class Matrix:
    values: NDArray[np.float64]
    lines: list[int]  # of each row in the file
    words: tuple[str, ...] = ()  # of a list of texts, which has no values


def read_case(path: Path) -> dict[str, Matrix]:
    """Each numeric field of `mpc`. A scalar has one row and one column."""
    reader = _Reader(path)
    text = read_text(path, MAX_BYTES)
    for count, (line, statement) in enumerate(_statements(text)):
        if count >= MAX_STATEMENTS:
            raise InputError(f"{path}:{line}: past the limit of {MAX_STATEMENTS:,} statements")
        try:
            with np.errstate(all="ignore"):
                reader.take(line, statement)
        except (ValueError, LookupError, SyntaxError, TypeError):
            shown = " ".join(statement[:200].split())[:60]
            raise InputError(
                f"{path}:{line}: cannot read {shown!r}. A case file is never run: it may hold "
                "tables of format version 2, and arithmetic on their columns. Remove the "
                "statement, or load the case in MATPOWER and write it out with savecase"
            ) from None
    if fuels := _FUELS.search(text):
        words = re.findall(r"'([^'\n]*)'|%.*", fuels[1])
        reader.fields["genfuel"] = Matrix(np.zeros((0, 0)), [], tuple(filter(None, words)))
    return reader.fields


def _without_comments(text: str) -> str:
    """Every line stays, so that errors can name it. Quoted text is emptied."""
    lines, depth = [], 0
    for line in text.replace("\u2212", "-").replace(_CONTINUED, " ").split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    stand_ins = {None: "''", "...": "...", "%": "", "#": ""}
    text = _COMMENT_OR_TEXT.sub(lambda match: stand_ins[match[1]], "\n".join(lines))
    return text.replace("...\n", _CONTINUED)


def _line_breaks(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    text = _without_comments(text) + "\n"
    line, start, depth = 1, 0, 0
    for mark in re.finditer(r"[\[\]{};\n]", text):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if (depth <= 0 and mark[0] in ";\n") or mark.end() == len(text):
            if statement := text[start : mark.start()].strip():
                yield line, statement
            line += _line_breaks(text[start : mark.end()])
            start = mark.end()


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.fields: dict[str, Matrix] = {}
        self.formulas = 0
        self.names: dict[str, Any] = {"pi": np.pi}
        for names in COLUMNS.values():
            self.names |= {name: float(i) for i, name in enumerate(names.split(), start=1)}

    def take(self, line: int, statement: str) -> None:
        if _DECLARATION.fullmatch(statement):
            return
        target, value = (part.strip() for part in statement.split("=", 1))
        field = _FIELD.fullmatch(target)
        if field is None:
            if not target.isidentifier() or target == "mpc":
                raise ValueError(target)
            self.names[target] = float(self._evaluate(value))
        elif field[2] is not None:
            self.fields[field[1]].values[self._part(field)] = self._evaluate(value)
        elif value.startswith("[") and value.endswith("]"):
            self.fields[field[1]] = self._matrix(line, value[1:-1])
        elif value != "''" and not (value.startswith("{") and value.endswith("}")):
            self.fields[field[1]] = Matrix(np.array([[float(self._evaluate(value))]]), [line])

    def _matrix(self, line: int, body: str) -> Matrix:
        rows: list[list[float]] = []
        lines = []
        for text in body.split("\n"):
            for row in text.split(";"):
                if cells := row.replace(",", " ").split():
                    rows.append([self._cell(line, cell) for cell in cells])
                    lines.append(line)
                    if len(cells) != len(rows[0]):
                        raise InputError(
                            f"{self.path}:{line}: {len(cells)} values, where the table's first row "
                            f"has {len(rows[0])}; give each row the same, with decimal points"
                        )
            line += 1 + _line_breaks(text)
        return Matrix(np.array(rows, ndmin=2), lines)

    def _cell(self, line: int, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            self.formulas += 1
        if self.formulas > MAX_FORMULAS:
            raise InputError(f"{self.path}:{line}: past the limit of {MAX_FORMULAS:,} formulas")
        try:
            return float(self._evaluate(text))
        except (ValueError, LookupError, SyntaxError, TypeError):
            raise InputError(f"{self.path}:{line}: expected a number, got {text!r:.40}") from None

    def _part(self, field: re.Match[str]) -> tuple[Any, Any]:
        """The numpy index for `mpc.bus(:, [PD QD])` or `mpc.bus(1, BASE_KV)`."""
        columns = [self._position(word) for word in re.findall(r"\w+", field[3])]
        if field[2] == ":":
            return slice(None), columns
        return self._position(field[2]), columns[0] if len(columns) == 1 else columns

    def _position(self, word: str) -> int:
        position = float(self.names.get(word, word))
        if position < 1 or not position.is_integer():
            raise ValueError(word)
        return int(position) - 1

    def _evaluate(self, expression: str) -> Any:
        if len(expression) > _MAX_EXPRESSION:
            raise ValueError(expression)
        parts: dict[str, Any] = {}

        def stand_in(field: re.Match[str]) -> str:
            values = self.fields[field[1]].values
            parts[name := f"_{len(parts)}"] = (
                values[self._part(field)] if field[2] else values.item()
            )
            return name

        text = re.sub(r"\.(?=[*/^])", "", _FIELD.sub(stand_in, expression)).replace("^", "**")
        if not re.fullmatch(r"[\w\s.+*/()-]*", text):
            raise ValueError(text)
        return _arithmetic(ast.parse(" ".join(text.split()), mode="eval").body, self.names | parts)


def _arithmetic(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return names[name]
        case ast.UnaryOp(op=operator, operand=operand):
            return _OPERATORS[type(operator)](_arithmetic(operand, names))
        case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
            raise ValueError("MATLAB and Python read a^b^c differently")
        case ast.BinOp(left=left, op=operator, right=right):
            return _OPERATORS[type(operator)](_arithmetic(left, names), _arithmetic(right, names))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_arithmetic(argument, names))
    raise ValueError(node)
