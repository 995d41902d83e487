import json
import subprocess
import sys

from testkit.support import ROOT, need_program


def test_cycles_and_reconnects_leave_nothing_behind():
    need_program("mosquitto")
    command = [sys.executable, "-m", "tests.system.soak", "--cycles=600", "--reconnects=15"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    assert "Traceback" not in result.stderr
    found = json.loads(result.stdout)
    assert found["cycles"] >= 600
    assert found["reconnects"] >= 15
