"""The page as headless Chromium lays it out, on a phone and on a desktop."""

import html
import json
import re
import subprocess
from pathlib import Path

import pytest

import feederflex
from tests.coordinator.report.conftest import KINDS
from tests.support.live_page import CHROMIUM, FLAGS

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")]

WIDTHS = (375, 1200)


def measured(reports, scratch):
    """For each report, at each width. Frames give exact widths, which Chromium's window cannot."""
    frames = [
        f'<iframe width="{width}" height="800" srcdoc="{html.escape(path.read_text("utf-8"))}">'
        "</iframe>"
        for path in reports
        for width in WIDTHS
    ]
    probe = Path(__file__).with_name("probe.js").read_text(encoding="utf-8")
    outer = scratch / "outer.html"
    outer.write_text(
        f"<!DOCTYPE html><meta charset=utf-8><script>{probe}</script>{''.join(frames)}", "utf-8"
    )
    command = [
        CHROMIUM,
        *FLAGS,
        "--dump-dom",
        f"--user-data-dir={scratch / 'profile'}",
        outer.as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True)
    found = json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", done.stdout, re.DOTALL)[1]))
    return [found[start : start + len(WIDTHS)] for start in range(0, len(found), len(WIDTHS))]


def assert_readable(found, result):
    assert found["title"] == f"{result.scenario.name}: {result.status}"
    assert (found["overflow"], found["cutOff"], found["overlaps"]) == (0, [], [])
    assert (found["requests"], found["foreign"]) == (0, 0)
    assert found["smallestLabel"] >= 11
    assert found["namedBuses"] == len(result.scenario.feeder.lines) + 1
    if result.envelope and result.folder.name != "ac-collapsed":
        assert found["bandTop"] < 800
        name, upper = found["readout"].split("\n")[:2]
        assert name.startswith(f"slot {result.scenario.profiles.slots - 1}")
        shown = float(upper.removeprefix("upper: ").replace(",", "").replace("−", "-"))
        assert shown == pytest.approx(result.p_up_kw[-1], rel=1e-4, abs=1e-3)


@pytest.fixture(scope="module")
def measurements(folder_of, tmp_path_factory):
    reports = [feederflex.report(folder_of(kind)) for kind in KINDS]
    return dict(zip(KINDS, measured(reports, tmp_path_factory.mktemp("browser")), strict=True))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_report_is_readable(measurements, folder_of, kind):
    for found in measurements[kind]:
        assert_readable(found, feederflex.read_run(folder_of(kind)))


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("ieee37", {"processes": 2}),
        ("synthetic:1000", {"runtime": "sim", "max_iterations": 2, "tolerance": 0}),
    ],
)
def test_a_large_feeders_report_is_small_and_readable(tmp_path, scenario, options):
    result = feederflex.run(scenario, algorithm="admm", out=tmp_path / "run", **options)
    path = feederflex.report(result)
    assert path.stat().st_size < 10e6
    for found in measured([path], tmp_path)[0]:
        assert_readable(found, result)
