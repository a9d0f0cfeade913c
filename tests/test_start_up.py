"""What a small command must not import, since that would take longer than its work."""

import subprocess
import sys

from tests.support.small_feeders import TIMEOUT_S

SLOW = "matplotlib", "cvxpy", "bs4", "feederflex.scenarios.circuit"


def test_a_balanced_run_and_its_verify_import_no_chart_solver_or_circuit(tmp_path):
    run = ["run", "synthetic:4", "--runtime", "sim", "--algorithm", "admm", "--out", tmp_path]
    for arguments in (run, ["verify", tmp_path]):
        line = [sys.executable, "-X", "importtime", "-m", "feederflex", *arguments]
        ended = subprocess.run(line, capture_output=True, text=True, check=True, timeout=TIMEOUT_S)
        imported = {row.rpartition("|")[2].strip() for row in ended.stderr.splitlines()}
        assert "numpy" in imported
        assert imported.isdisjoint(SLOW)
