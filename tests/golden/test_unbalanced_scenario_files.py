"""A scenario of format 3 still opens, and means what it meant."""

import json
from pathlib import Path

import pytest

import feederflex

GOLDEN = Path(__file__).parent / "unbalanced-scenario"


@pytest.mark.parametrize("name", ["by-hand/valley.toml", "new/scenario.toml"])
def test_its_uncontrolled_flow_is_what_it_was(name):
    then = json.loads((GOLDEN / "check.json").read_text(encoding="utf-8"))
    now = feederflex.check(GOLDEN / name).summary
    assert now["baseline"] == pytest.approx(then["baseline"], abs=0.002)
    for side in ("lowest", "highest"):
        assert now["voltages"][side] == pytest.approx(then["voltages"][side], abs=2e-6)
    assert now["ratings"]["fullest"] == pytest.approx(then["ratings"]["fullest"], abs=0.002)
