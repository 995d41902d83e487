"""From a .dss file to commands that can only build and solve a circuit.

A .dss file is a program: OpenDSS lets it load native code, run a shell and write files. So no line
of it reaches the engine as it was written. This reader follows the redirects, resolves variables,
abbreviations and positions, and writes each allowed command anew.
"""

from collections.abc import Callable
from pathlib import Path, PureWindowsPath

from msgspec import Struct

from protocols.errors import InputError, suggest
from simulator.opendss import language
from simulator.opendss.files import MAX_BYTES, Files
from simulator.opendss.language import CLASSES, COMMANDS, OPTIONS, ScriptError, shown
from simulator.opendss.properties import Properties, check_count
from simulator.opendss.tokens import Token, expand, join, lines_of, split

MAX_DEPTH = 32
MAX_LINES = 500_000
_MAX_VARIABLE_LENGTH = 10_000
_MAX_VARIABLES_IN_LINE = 1_000


class Script(Struct, frozen=True):
    commands: tuple[str, ...]
    places: tuple[str, ...]  # the file and line of each command
    notes: tuple[str, ...] = ()


def read_script(path: Path) -> Script:
    """Raises InputError, which names the file and the line."""
    return _Reader(path).read()


class _Reader:
    def __init__(self, master: Path) -> None:
        self._master = master
        self._files = Files()
        self._properties = Properties(self._files, self._skip)
        self._commands: list[tuple[str, str]] = []  # each with its place
        self._waiting: list[tuple[str, str]] = []
        self._skipped: dict[str, str] = {}  # what, and where it first stood
        self._notes: dict[str, str] = {}
        self._variables: dict[str, Token] = {}
        self._open: list[Path] = []  # the files that are being read, the master first
        self._folder = master.parent
        self._place = str(master)
        self._lines = self._written = 0
        self._kind = self._name = ""  # of the object that `~` continues
        self._defined: set[tuple[str, str]] = set()
        self._is_snapshot = True
        self._allows_duplicates = False
        self._handlers: dict[str, Callable[[list[Token]], None]] = {
            "new": self._new,
            "edit": lambda tokens: self._edit(self._select(tokens)),
            **dict.fromkeys(("~", "m", "more"), self._edit),
            "select": self._select_only,
            "batchedit": self._batch_edit,
            "set": self._set,
            "solve": self._solve,
            **dict.fromkeys(("clear", "clearall"), self._clear),
            "redirect": self._redirect,
            "compile": lambda tokens: self._redirect(tokens, returns=False),
            "cd": lambda tokens: self._change_folder(_first(tokens, "a folder")),
            "var": self._define,
        }

    def read(self) -> Script:
        try:
            self._read_file(self._master)
        except ScriptError as error:
            raise InputError(f"{self._place}: {error}") from None
        if not self._has_circuit:
            raise InputError(
                f"{self._master}: it has no 'New Circuit'; name the feeder's master file"
            )
        notes = [f"{place}: {note}" for note, place in self._notes.items()]
        if self._skipped:
            listed = ", ".join(f"{what} ({place})" for what, place in self._skipped.items())
            notes.append(f"skipped, since they only report, write or serve other studies: {listed}")
        commands, places = zip(*self._commands, strict=True)
        return Script(commands, places, tuple(notes))

    @property
    def _has_circuit(self) -> bool:
        return ("vsource", "source") in self._defined

    def _read_file(self, path: Path) -> None:
        if path.resolve() in self._open:
            raise ScriptError(f"{path.name} leads back to itself; remove this redirect")
        if len(self._open) >= MAX_DEPTH:
            raise ScriptError(f"redirects are nested past the limit of {MAX_DEPTH}; join files")
        text = self._files.text(path)
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in lines_of(text):
            self._place = f"{path}:{number}"
            self._lines += 1
            if self._lines > MAX_LINES:
                raise ScriptError(f"past the limit of {MAX_LINES:,} commands; study a part of it")
            self._files.check_time()
            self._read_line(line)
        self._open.pop()

    def _read_line(self, line: str) -> None:
        if not (tokens := split(line)):
            return
        first = expand(tokens[0], self._variables)
        if first.name:
            self._assign(self._expanded(tokens))
        elif (command := COMMANDS.expand(first.value)) is None:
            cure = suggest(first.value[:40], self._handlers)
            raise ScriptError(f"{shown(first.value)} is no OpenDSS command; {cure}")
        elif command in self._handlers:
            self._handlers[command](self._expanded(tokens[1:]))
        elif command in language.PLAIN_COMMANDS:
            self._emit(command, *map(_plainly_named, self._expanded(tokens[1:])))
        elif command in language.REPORTING_COMMANDS:
            self._skip(command)
        elif command not in language.DRAWING_COMMANDS:
            why = (
                "runs a shell command" if command == "doscmd" else "does more than build a circuit"
            )
            raise ScriptError(f"{command} {why}, so it is not allowed; remove it")

    def _expanded(self, tokens: list[Token]) -> list[Token]:
        if sum([token.value.count("@") for token in tokens]) > _MAX_VARIABLES_IN_LINE:
            raise ScriptError(f"past the limit of {_MAX_VARIABLES_IN_LINE:,} variables in a line")
        return [expand(token, self._variables) for token in tokens]

    def _emit(self, command: str, *tokens: Token) -> None:
        text = " ".join([command, *map(join, tokens)])
        self._written += len(text)
        if self._written > MAX_BYTES:
            raise ScriptError(f"the commands are past the limit of {MAX_BYTES >> 20} MiB")
        # The engine can edit nothing before it has a circuit, so earlier objects wait for one.
        is_early = not self._has_circuit and command not in ("set", "clear")
        (self._waiting if is_early else self._commands).append((text, self._place))

    def _skip(self, what: str) -> None:
        self._skipped.setdefault(what, Path(self._place).name)

    def _note(self, text: str) -> None:
        self._notes.setdefault(text, Path(self._place).name)

    def _select(self, tokens: list[Token]) -> list[Token]:
        """Make the first token the present object, and return the others."""
        written = _first(tokens, "an object, such as Line.L1")
        if not any(key.startswith(tokens[0].name.lower()) for key in ("object", "element")):
            raise ScriptError("the object comes first, as in: New Line.L1 bus1=...")
        kind, dot, name = written.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, kind)
        if kind not in CLASSES and kind != "circuit":
            raise ScriptError(f"{shown(kind)} is no OpenDSS class; {suggest(kind[:40], CLASSES)}")
        if not name:
            raise ScriptError(f"the {kind} has no name; add one after the dot")
        self._kind, self._name = kind, name
        return tokens[1:]

    def _select_only(self, tokens: list[Token]) -> None:
        self._select(tokens)

    def _new(self, tokens: list[Token]) -> None:
        tokens = self._select(tokens)
        if self._kind == "circuit":
            if self._has_circuit:
                raise ScriptError("this is a second circuit; put Clear before it")
            self._defined.add(("vsource", "source"))
            self._emit("new", Token("", f"circuit.{self._name}"))
            self._commands += self._waiting
            self._kind, self._name = "vsource", "source"
            self._edit(tokens, position=1)  # OpenDSS has set the first property, the bus
            return
        if self._allows_duplicates and (self._kind, self._name.lower()) in self._defined:
            self._name += f"_{self._lines}"
        if (key := (self._kind, self._name.lower())) in self._defined:
            self._note("an object is defined twice; the second definition edits the first")
            self._edit(tokens)
        else:
            self._defined.add(key)
            self._emit_object("new", tokens)

    def _edit(self, tokens: list[Token], position: int = 0) -> None:
        """Always by name, so that the engine edits an object of the class that was vetted."""
        if not self._kind:
            raise ScriptError("there is no object to continue; begin with New or Edit")
        if self._kind == "circuit" or not tokens:  # OpenDSS ignores an edit of the circuit
            return
        if (self._kind, self._name.lower()) not in self._defined and self._name != "default":
            self._note("an edit names an object that the files do not define")
        self._emit_object("edit", tokens, position)

    def _batch_edit(self, tokens: list[Token]) -> None:
        tokens = self._select(tokens)
        if self._kind != "circuit":
            self._emit_object("batchedit", tokens)
        self._name = self._kind = ""

    def _emit_object(self, command: str, tokens: list[Token], position: int = 0) -> None:
        vetted = self._properties.vet(self._kind, self._name, tokens, self._folder, position)
        self._emit(command, Token("", f"{self._kind}.{self._name}"), *vetted)

    def _assign(self, tokens: list[Token]) -> None:
        """`Line.L1.length=2`, or `L1.length=2` or `length=2` after another line."""
        owner, _, name = tokens[0].name.rpartition(".")
        if owner:
            self._select([expand(Token("", owner), self._variables)])
            if self._kind != "circuit":
                self._emit("select", Token("", f"{self._kind}.{self._name}"))  # it must exist
        self._edit([tokens[0]._replace(name=name), *tokens[1:]])

    def _set(self, tokens: list[Token]) -> None:
        for token in tokens:
            if not token.value:
                return
            if (option := OPTIONS.expand(token.name)) is None:
                cure = suggest(token.name[:40], language.CIRCUIT_OPTIONS)
                raise ScriptError(f"{shown(token.name or token.value)} is no option; {cure}")
            self._set_option(option, token)

    def _set_option(self, option: str, token: Token) -> None:
        value = token.value.lower()
        if option == "cktmodel" and value.startswith("p"):
            raise ScriptError("this is a positive-sequence model; load the one with all its phases")
        if option in language.CIRCUIT_OPTIONS:
            check_count(option, value)
            self._emit("set", token._replace(name=option))
        elif option == "mode":
            self._is_snapshot = value.startswith("s")
            if shape := next((s for s in ("daily", "yearly", "duty") if s[:2] == value[:2]), None):
                self._note(
                    f"the scenario keeps the time; for these shapes add load_shapes: {shape}"
                )
        elif option in ("object", "element"):
            self._select([token._replace(name="")])
        elif option in ("class", "type"):
            self._select([Token("", f"{value}.default")])
        elif option == "datapath":
            self._change_folder(token.value)
        elif option == "allowduplicates":
            self._allows_duplicates = value.startswith(("y", "t"))
        elif option not in ("number", "stepsize", "h", "hour", "sec", "time"):
            self._skip(f"set {option}")

    def _solve(self, tokens: list[Token]) -> None:
        """A snapshot moves the taps, and so belongs to the circuit. A study over time does not."""
        self._set(tokens)
        if self._is_snapshot:
            self._emit("solve")
        else:
            self._skip("solve in another mode than snapshot")

    def _clear(self, _tokens: list[Token]) -> None:
        self._emit("clear")
        self._defined.clear()
        self._waiting.clear()
        self._properties.forget()
        self._kind, self._name, self._is_snapshot = "", "", True

    def _redirect(self, tokens: list[Token], returns: bool = True) -> None:
        written, folder = _first(tokens, "a file"), self._folder
        path = self._files.find(folder, written) or self._files.find(folder, f"{written}.dss")
        path = path or self._files.need(folder, written)
        if PureWindowsPath(written).anchor and not Path(written).exists():
            self._note("a full path does not exist here, so its end was found beside the feeder")
        self._read_file(path)
        self._folder = folder if returns else path.parent

    def _change_folder(self, written: str) -> None:
        if found := self._files.find(self._folder, written, is_folder=True):
            self._folder = found
        else:
            self._skip("a change to a folder that does not exist here")

    def _define(self, tokens: list[Token]) -> None:
        for token in tokens:
            if len(token.value) > _MAX_VARIABLE_LENGTH:
                raise ScriptError(f"a variable is longer than {_MAX_VARIABLE_LENGTH:,} characters")
            if token.name.startswith("@"):
                self._variables[token.name.lower()] = token


def _first(tokens: list[Token], what: str) -> str:
    if not tokens or not tokens[0].value:
        raise ScriptError(f"this command needs {what}")
    return tokens[0].value


def _plainly_named(token: Token) -> Token:
    if token.name and not token.name.isalnum():
        raise ScriptError(f"{shown(token.name)} is no argument of this command")
    return token
