"""The commands of the three-phase guide do what it says."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT
from tests.support.valley import VALLEY

PAGE = (ROOT / "docs/guides/three-phase.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_guide_leads_to_a_checked_band(tmp_path):
    pytest.importorskip("opendssdirect")
    folder = shutil.copytree(VALLEY, tmp_path / "valley")

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=100)

    commands = re.findall(r"^    (feederflex .*)", PAGE.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) == 7
    for command in commands:
        done = python("-m", *shlex.split(command, comments=True))
        assert done.returncode == ("# exits 1" in command), done.stdout + done.stderr
    assert re.findall(r"^FAILED +(\w+)", done.stdout, re.MULTILINE) == ["against"]
    assert "below its limit at bus town (phase b)" in done.stderr

    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    metered_kw = np.loadtxt(python("-c", example).stdout.splitlines())[:, 1]
    requested_kw = np.loadtxt(folder / "request.csv", delimiter=",", skiprows=1, usecols=1)
    (allowed_kw,) = re.findall(r"move the meter by up to ([\d.]+) kW", PAGE)
    assert metered_kw == pytest.approx(requested_kw, abs=float(allowed_kw))
