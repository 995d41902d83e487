"""The reader takes the language as people write it, and lets nothing harmful through."""

import json
import os
import re
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.errors import InputError
from simulator.opendss import files, language, load, reader
from simulator.opendss.language import CLASSES, COMMANDS, OPTIONS
from simulator.opendss.library import OpenDSSDirect
from simulator.opendss.load import load_circuit
from simulator.opendss.reader import read_script
from simulator.opendss.tokens import Token, join, split

HEAD = "New Circuit.c basekv=0.4\n"
DSS = OpenDSSDirect().NewContext()


def written(folder, text, name="Master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def commands_of(folder, text):
    return list(read_script(written(folder, HEAD + text)).commands[2:])


def refusal(folder, text, read=read_script):
    with pytest.raises(InputError) as caught:
        read(written(folder, HEAD + text))
    return str(caught.value)


def engine_tokens(line):
    """As OpenDSS's own parser splits it."""
    DSS.Parser.CmdString(line)
    tokens = []
    while True:
        name, value = DSS.Parser.NextParam(), DSS.Parser.StrValue()
        if not value:
            return tokens
        tokens.append((name, value.strip()))


def test_our_lists_of_names_are_the_engines():
    engine = DSS._api_util
    schema = json.loads(
        engine.get_string(engine.lib_unpatched.DSS_ExtractSchema(engine.ctx, False))
    )
    theirs = {kind["name"].lower(): kind["properties"] for kind in schema["classes"]}
    assert {kind: [each["name"].lower() for each in own] for kind, own in theirs.items()} == {
        kind: words.names for kind, words in CLASSES.items()
    }
    files_named = {
        each["name"].lower()
        for own in theirs.values()
        for each in own
        if "IsFilename" in each["flags"]
    }
    assert files_named <= language.FILE_PROPERTIES | language.NATIVE_CODE_PROPERTIES
    shell = DSS.Executive
    assert [shell.Option(n + 1).lower() for n in range(shell.NumOptions())] == OPTIONS.names
    commands = [shell.Command(n + 1).lower() for n in range(shell.NumCommands())]
    assert [name for name in commands if name != "//"] == COMMANDS.names


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("New Line.a x y len = 2, ph=1 ! note", ["new line.a bus1=x bus2=y length=2 phases=1"]),
        ("new object=Load.a kV=1 5 .9//note", ["new load.a kv=1 kw=5 pf=.9"]),
        (
            "New Load.a\n~kw=(8 2 /)\nmore kvar='1'",
            ["new load.a", "edit load.a kw=(8 2 /)", "edit load.a kvar=(1)"],
        ),
        (
            "New Load.a\nLoad.a.kw=2 kvar=1",
            ["new load.a", "select load.a", "edit load.a kw=2 kvar=1"],
        ),
        ("New Load.a\nNew b\nkw=2", ["new load.a", "new load.b", "edit load.b kw=2"]),
        ("New Load.a\nNew Load.A kw=2", ["new load.a", "edit load.A kw=2"]),
        ("/* New Load.a\n*/\n\t\nBatchEdit Load..* vmin=.8", ["batchedit load..* vminpu=.8"]),
        ("var @bus=x @n=(1 2 +)\nNew Load.a bus1=@bus.1 kw=@N", ["new load.a bus1=x.1 kw=(1 2 +)"]),
        (
            "set maxiter=50 markercode=3\ncalcv\nsolve mode=snap",
            ["set maxiterations=50", "calcvoltagebases", "solve"],
        ),
        ("set mode=yearly number=8760\nsolve\nBusCoords missing.csv", []),
        ("New Monitor.m Line.a 1 action=save", ["new monitor.m element=Line.a terminal=1"]),
        ("New\u00a0Load.a\u00a0kw=1", ["new load.a kw=1"]),
    ],
)
def test_the_ways_of_writing_a_command(tmp_path, text, expected):
    assert commands_of(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("source", "data", "expected"),
    [
        ("npts=9 mult=(file=Data\\X.CSV)", b"\xef\xbb\xbf1\r\n2\r\n", "npts=9 npts=2 mult=(1 2)"),
        ("mult=[file='data/x.csv', col=2, header=yes]", b"t,p\n0,3\n1,4", "npts=2 mult=(3 4)"),
        ("npts=1 csvfile=data/x.csv", "5\n6".encode("utf-16"), "npts=1 mult=(5)"),
        ("interval=0 csv=data/x.csv", b"0,1\n2,3", "interval=0 npts=2 hour=(0 2) mult=(1 3)"),
        ("pqcsvfile=data/x.csv", b"1,2\n3,4", "npts=2 mult=(1 3) qmult=(2 4)"),
        ("mult=(sng=data/x.csv)", struct.pack("<2f", 0.5, 2), "npts=2 mult=(0.5 2.0)"),
        ("dblfile=data/x.csv action=norm", struct.pack("<d", 3), "npts=1 mult=(3.0) action=norm"),
    ],
)
def test_data_files_are_put_into_the_command(tmp_path, source, data, expected):
    written(tmp_path, data, "data/x.csv")
    assert commands_of(tmp_path, f"New Loadshape.s {source}") == [f"new loadshape.s {expected}"]


def test_objects_may_come_before_the_circuit(tmp_path):
    text = f"New Loadshape.s npts=2\n~ mult=[1 2]\n{HEAD}New Load.a bus1=sourcebus daily=s"
    assert load_circuit(written(tmp_path, text), "daily").shapes["s"].p.values == (1, 2)


def test_paths_from_windows(tmp_path):
    written(tmp_path, "Redirect ..\\CODES\\b.dss\nRedirect c", "Parts (old)/A.DSS")
    written(tmp_path, "New Load.b", "Codes/B.dss")
    written(tmp_path, "New Load.c", "Parts (old)/C.dss")
    written(tmp_path, "New Load.d", "Codes/D.dss")
    text = 'Redirect "parts (OLD)\\a.dss"\nCompile (C:\\Users\\me\\codes\\b.dss)\nRedirect d.dss'
    assert commands_of(tmp_path, text) == ["new load.b", "new load.c", "new load.d"]


def test_reports_are_skipped_with_a_note_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = f"""New Line.l bus1=sourcebus bus2=b
        New Generator.g bus1=b kv=0.4 kw=1 debugt=yes
        New Loadshape.s mult=[1 2] action=dblsave
        New EnergyMeter.m Line.l 1 save
        Set VoltageBases=[0.4] DemandInterval=yes tracecontrol=yes log=yes recorder=yes
        CalcV
        Solve
        Set DataPath={tmp_path}
        Show Voltages
        Plot Profile
        var @verb=expo
        @verb voltages kept.txt
        Save Circuit"""
    master, kept = written(tmp_path, HEAD + text), written(tmp_path, "mine", "kept.txt")
    (note,) = load_circuit(master).grid.notes
    for skipped in ("show (Master.dss:10)", "plot", "export (Master.dss:13)", "save", "debugtrace"):
        assert skipped in note
    assert (sorted(tmp_path.iterdir()), kept.read_text()) == ([master, kept], "mine")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DOScmd echo hello", "shell command"),
        ("dos echo hello", "shell command"),
        ("New Generator.g UserModel=none.dll", "native library"),
        ("New Generator.g userm=none.dll", "native library"),
        ("New Generator.g D=1 none.dll", "native library"),
        ("BatchEdit Storage..* dynadll=none.dll", "native library"),
        ("PVSystem.p.usermodel=none.dll", "native library"),
        ("Reconductor line1=a line2=b editstring='x'", "not allowed"),
        ("New Load.a bus1=@lastfile", "has no value"),
        ("New Line.a rmatrix=(1 file=x)", "holds '='"),
        ("Nwe Load.a", "did you mean 'new'"),
        ("New Lod.a", "did you mean 'load'"),
        ("New Load.a kvra=1", "did you mean 'kva"),
        ("New Line.a phases=100000", "from 0 to 100"),
        ("Redirect missing.dss", "there is no file 'missing.dss'"),
        ("Redirect .", "there is no file"),
        ("Redirect MASTER.DSS", "leads back to itself"),
        ("Set CktModel=Positive", "positive-sequence"),
        ("New Circuit.again", "second circuit"),
    ],
)
def test_refusals_name_the_file_and_line(tmp_path, text, message):
    found = refusal(tmp_path, "\n" + text)
    assert found.startswith(f"{tmp_path / 'Master.dss'}:3: ")
    assert message in found


def test_a_file_that_is_no_script_is_not_quoted(tmp_path):
    written(tmp_path, "account:secret:1000", "private.txt")
    assert "secret" not in refusal(tmp_path, "Redirect private.txt")
    assert "secret" not in refusal(tmp_path, "New Loadshape.s csvfile=private.txt")


def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "there is no file" in refusal(tmp_path, "New Loadshape.s mult=(file=pipe)")


def test_depth_size_and_fan_out_are_bounded(tmp_path, monkeypatch):
    for level in range(40):
        written(tmp_path, f"Redirect {level + 1}.dss\n" * 2, f"{level}.dss")
    written(tmp_path, "", "40.dss")
    assert "nested past the limit of 32" in refusal(tmp_path, "Redirect 0.dss")
    monkeypatch.setattr(files, "MAX_FILES", 500)
    assert "files read in all" in refusal(tmp_path, "Redirect 15.dss")
    with (tmp_path / "large.dss").open("wb") as large:
        large.truncate(files.MAX_BYTES + 1)
    assert "128 MiB" in refusal(tmp_path, "Redirect large.dss")
    assert "values in a line" in refusal(tmp_path, "New Load.a " + "kw=1 " * 20_000)
    written(tmp_path, "1\n" * 3_000_000, "long.csv")
    assert "rows" in refusal(tmp_path, "New Loadshape.s csvfile=long.csv")
    monkeypatch.setattr(reader, "MAX_LINES", 10)
    assert "Master.dss:11: past the limit" in refusal(tmp_path, "Solve\n" * 10)


def test_the_engines_own_errors_are_placed(tmp_path):
    written(tmp_path, "! lines\nNew Line.l bus1=a bus2=b linecode=missing", "Lines.dss")
    found = refusal(tmp_path, "Redirect Lines.dss", load_circuit)
    assert re.search(r'Lines.dss:2: OpenDSS says: .*"missing" not found', found)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("New Line.z bus1=sourcebus bus2=b r1=0 x1=0 r0=0 x0=0", "Matrix Inversion Error"),
        ("New Load.z bus1=sourcebus kw=nan", "kw is no number"),
        ("New Storage.z bus1=sourcebus kv=0.4 kwhrated=0", "storage.z has no kWhRated"),
        ("New Line.z phases=(1e5 1 *)", "OpenDSS failed here"),
    ],
)
def test_an_element_that_cannot_be_solved_is_placed(tmp_path, text, message):
    found = refusal(tmp_path, f"{text}\nNew Load.fine bus1=sourcebus", load_circuit)
    assert re.search(f"Master.dss:2: .*{message}", found)


def test_a_command_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "LEAST_CPU_S", 1)
    text = f"New Load.{'a' * 60}b bus1=x\nBatchEdit 'Load.^(a|aa|a?a)+$' kw=1"
    assert "Master.dss:3: OpenDSS took more than 1 s" in refusal(tmp_path, text, load_circuit)


TEXT = st.text("ab1.@ \t,=!/|~()[]{}\"'\\", max_size=30)


@given(TEXT)
@settings(max_examples=500)
def test_a_line_is_split_as_the_engine_splits_it(line):
    line = "new " + line.replace("@", "").rstrip()
    ours = [(token.name, token.value) for token in split(line)]
    theirs = engine_tokens(line.replace("\t", " "))
    assert ours[: len(theirs)] == theirs


@given(TEXT.map(str.strip).filter(bool), st.booleans())
@settings(max_examples=500)
def test_the_engine_reads_a_joined_token_as_one(value, quoted):
    try:
        text = join(Token("key", value, quoted))
    except language.ScriptError:
        assert "=" in value or "@" in value or set(")]}\"'") <= set(value)
    else:
        assert engine_tokens(f"{text} last=1") == [("key", value), ("last", "1")]


def _shortened(words):
    return st.builds(lambda word, length: word[:length], st.sampled_from(words), st.integers(1, 14))


WORD = st.one_of(
    _shortened([*COMMANDS.names, *OPTIONS.names]),
    _shortened(
        [*language.NATIVE_CODE_PROPERTIES, *language.FILE_PROPERTIES, "action", "debugtrace"]
    ),
    st.sampled_from(["generator.g", "loadshape.s", "monitor.m", "storage.b", "@v", "yes", "1"]),
    st.sampled_from(["x.csv", "(file=x.csv)", "dblsave", "save", "d", "~"]),
    TEXT,
)
START = st.sampled_from(
    ["", "~ ", "set ", "solve ", "var @v=", "new generator.g ", "edit loadshape.s ", "storage.b."]
)
GLUED = st.lists(st.tuples(WORD, st.sampled_from([" ", "=", "=", ","])).map("".join), max_size=4)
ALLOWED = language.PLAIN_COMMANDS | {"new", "edit", "batchedit", "select", "set", "solve", "clear"}
NEVER = language.NATIVE_CODE_PROPERTIES | language.FILE_PROPERTIES | language.SKIPPED_PROPERTIES


@given(st.lists(st.tuples(START, GLUED.map("".join)).map("".join), min_size=1, max_size=2))
@settings(max_examples=600)
def test_whatever_is_read_only_harmless_commands_come_out(tmp_path_factory, lines):
    folder = tmp_path_factory.getbasetemp() / "any-script"
    written(folder, "1\n2\n", "x.csv")
    try:
        commands = commands_of(folder, "\n".join(lines))
    except InputError as error:
        assert re.search(r"(Master\.dss|x\.csv):", str(error))
        return
    for command in commands:
        (no_name, verb), *rest = engine_tokens(command)
        assert not no_name and verb in ALLOWED
        assert not any("=" in value or re.match("@.", value) for _, value in rest)
        if verb in ("set", "solve"):
            assert {name for name, _ in rest} <= language.CIRCUIT_OPTIONS
        elif verb in ("new", "edit", "batchedit") and rest[1:]:
            kind = rest[0][1].partition(".")[0]
            for name, value in rest[1:]:
                assert name in CLASSES[kind].names and name not in NEVER
                assert name != "action" or "normalize".startswith(value.lower())
