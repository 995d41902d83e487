import os
import sys
from pathlib import Path
from subprocess import run

import pytest

from testkit.support import VOLTMESH


@pytest.mark.parametrize("name", ["controller.py", "simulator.py", "protocols/__init__.py"])
@pytest.mark.parametrize("command", [VOLTMESH, [Path(sys.executable).with_name("voltmesh")]])
def test_a_user_s_file_that_hides_a_package_is_named_and_not_run(tmp_path, name, command):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("print('it ran')")
    env = os.environ | {"PYTHONPATH": "."}
    ended = run([*command, "sim", "sunny"], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr.count("\n")) == (1, "", 1)
    assert ended.stderr.startswith(f"{tmp_path / name.split('/')[0]} hides voltmesh's own package")
