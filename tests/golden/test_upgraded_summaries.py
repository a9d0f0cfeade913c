"""Every stored summary is read with all the keys that a new one begins with."""

import json
from pathlib import Path

import feederflex
from feederflex.coordinator.results.folder import read_summary
from feederflex.coordinator.results.summary import FORMAT, Summary, check_summary
from feederflex.coordinator.settings.options import OPTIONS
from tests.support.feeder_with_every_device import HAMLET

OF_AGENTS = {*OPTIONS, "exchanges", "asynchronous", "param_defaults"}


def test_a_stored_summary_gains_the_keys_that_it_lacks_and_keeps_its_values():
    paths = sorted(Path(__file__).parent.rglob("summary.json"))
    assert len(paths) > 30
    for path in paths:
        stored, read = json.loads(path.read_text()), read_summary(path.parent)
        check_summary(read, path)
        assert read.items() >= (stored | {"format": FORMAT}).items(), path
        expected = {"values"} if stored["runtime"] == "central" else OF_AGENTS
        assert read.keys() >= expected | Summary.__required_keys__, path


def test_a_new_summary_needs_no_upgrade(tmp_path):
    feederflex.run(HAMLET, runtime="sim", max_iterations=1, out=tmp_path)
    stored = json.loads((tmp_path / "summary.json").read_text())
    assert stored["format"] == 2
    assert read_summary(tmp_path) == stored
