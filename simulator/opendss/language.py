"""The words of the OpenDSS language, and which of them may reach the engine."""

import re
from importlib.resources import files


class ScriptError(Exception):
    """Something is wrong with one line. The reader adds the file and the line number."""


class Words:
    """OpenDSS takes an exact name first, and then the first name that begins with the word."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        prefixes = (
            (name[:length], name) for name in reversed(names) for length in range(1, len(name))
        )
        self._meanings = dict(prefixes) | {name: name for name in names}

    def expand(self, word: str) -> str | None:
        return self._meanings.get(word.lower())


def _read_names() -> dict[str, Words]:
    text = files(__package__).joinpath("names.txt").read_text()
    entries = re.findall(r"^(\w+):(.*(?:\n .*)*)", text, re.MULTILINE)
    return {key: Words(names.split()) for key, names in entries}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CLASSES = _read_names()  # the properties of each
COMMANDS = CLASSES.pop("commands")
OPTIONS = CLASSES.pop("options")

# They change only the circuit, and no argument of theirs is a file or another command.
PLAIN_COMMANDS = _words("""
    enable disable open close calcvoltagebases setkvbase buildy init makebuslist reprocessbuses
    allocateloads setloadandgenkv
""")
# They serve drawings only, and nearly every feeder has one.
DRAWING_COMMANDS = _words("""
    buscoords latlongcoords giscoords setbusxy interpolate rotate addbusmarker clearbusmarkers
""")
# They report on the circuit, and leave it as it is.
REPORTING_COMMANDS = _words("""
    show plot export save dump help quit ? panel sample reset about get fileedit formedit voltages
    currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals classes
    userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames variable top vdiff
    summary di_plot comparecases yearlycurves visualize closedi uuids nodediff pstcalc relcalc
    nodelist calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations allpceatbus allpdeatbus totalpowers comhelp _showcontrolqueue wait
""")

# They bear on a steady state. Every other option is about reports, drawings or other studies.
CIRCUIT_OPTIONS = _words("""
    year %growth tolerance maxiterations miniterations maxcontroliter algorithm controlmode
    frequency loadmult genmult allocationfactors cfactors numallociterations voltagebases
    basefrequency defaultbasefrequency cktmodel earthmodel longlinecorrection neglectloady %normal
    normvminpu normvmaxpu emergvminpu emergvmaxpu zonelock terminal bus
""")

NATIVE_CODE_PROPERTIES = _words("usermodel shaftmodel dynadll")
# They write files, or serve only native code and dynamic studies.
SKIPPED_PROPERTIES = _words("debugtrace userdata shaftdata dynadata dynamiceq dynout")
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
# The classes whose `action` opens or closes something. That of the others can save a file.
SWITCHING_CLASSES = _words("relay recloser fuse swtcontrol")

# The engine allocates memory by these counts, some by their square.
MOST = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons"), 100),
    **dict.fromkeys(("npts", "numharm"), 2_000_000),
    **dict.fromkeys(("maxiterations", "maxcontroliter", "numallociterations"), 100_000),
}


def shown(word: str) -> str:
    """A word for a message. A script can name any file, and its contents must not leak out."""
    return f"'{word}'" if re.fullmatch(r"[\w%.@~-]{1,40}", word) else "this word"
