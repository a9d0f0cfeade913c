"""What the page says and draws, for every kind of run."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.report.charts import Chart, Series, slot_axis
from tests.coordinator.report.conftest import BATTERY, KINDS, NAMES, ROOMY, TITLE, edit_summary
from tests.support.report_reader import drawn, headline, page_of, section, text_of
from tests.support.small_feeders import feederflex_command, rows_of, with_feeder

HEADLINES = {
    "ac-warning": "Checked out, but only in the linear model",
    "degraded": "Checked out, with 1 bus left uncontrolled",
    "safe": "Checked out as a safe band",
    "not-converged": "Not converged: there is no band",
    "diverged": "Not converged: there is no band",
    "week": "Not converged: there is no band",
    "infeasible": "Infeasible: there is no band",
    "central-infeasible": "Infeasible: there is no band",
    "failed": "Failed: there is no band",
    "ac-degraded": "Checked out, with 1 bus left uncontrolled",
    "ac-not-converged": "Not converged: there is no band",
    "ac-infeasible": "Infeasible: there is no band",
    "ac-failed": "Failed: there is no band",
    "phases-infeasible": "Infeasible: there is no band",
    "running": "Still running",
    "interrupted": "Interrupted: there is no band",
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "ac-collapsed"])
def test_every_kind_of_run_opens_with_its_verdict(folder_of, kind):
    result, page = feederflex.read_run(folder_of(kind)), page_of(folder_of(kind))
    assert headline(page).startswith(HEADLINES.get(kind, "Checked out"))
    answer = text_of(section(page, "answer"))
    if result.deliverable:
        assert f"{result.geomean_width_kw:,.2f} kW" in answer
    else:
        assert "can be dispatched" not in answer
        assert kind == "running" or result.reason[1:] in answer
    source = (result.folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"\b(nan|NaN|inf|None|Undefined)\b|https?:|url\(|@import", source)
    assert all(e.get("href", "#").startswith(("#", "data:")) for e in page.iter())
    assert not [e for e in page.iter() if "src" in e.attrib]


def test_the_charts_show_the_numbers_in_the_files(folder_of):
    folder = folder_of("ac-warning")
    page = page_of(folder)

    def assert_shows(figure, style, expected):
        heights, accuracy = drawn(figure, style)
        assert heights == pytest.approx(np.repeat(expected, 200), abs=accuracy)

    def column(file, name, key=None, among=()):
        rows = [row for row in rows_of(folder / file) if not key or row[key] in among]
        return np.reshape([float(row[name]) for row in rows], (-1, 6)).sum(axis=0)

    band, filling = section(page, "answer").iter("figure")
    up, low = column("envelope.csv", "p_up_kw"), column("envelope.csv", "p_low_kw")
    assert_shows(band, "upper", up)
    assert_shows(band, "lower", low)
    assert_shows(band, "ink dashed", column("envelope.csv", "p_baseline_kw"))
    assert_shows(band, "lower dashed", feederflex.verify(folder, central=False).ac["p_low_kw"])
    assert_shows(filling, "upper", up - low)
    assert_shows(filling, "ink dashed", feederflex.water_level(folder / "scenario.toml").width_kw)

    figures = list(section(page, "storage").iter("figure"))
    for first, ids in ((0, ["shed", "cellar"]), (2, ["shed"]), (4, ["cellar"])):
        power, charge = figures[first : first + 2]
        assert_shows(power, "upper", column("devices.csv", "p_up_kw", "device", ids))
        assert_shows(charge, "lower", column("devices.csv", "charge_low_end_kwh", "device", ids))

    voltages = {
        bus: [column("buses.csv", f"v_{side}_pu", "bus", [bus]) for side in ("up", "low")]
        for bus in ("square", "farm", "school")
    }
    listed = [[td.text for td in tr] for tr in section(page, "voltages").find(".//tbody")]
    assert listed[0][0] == "farm"
    assert {row[0]: row[1:3] for row in listed} == {
        bus: [f"{np.min(own):.4f}", f"{np.max(own):.4f}"] for bus, own in voltages.items()
    }


def test_each_line_has_its_traffic_and_each_fault_its_time(folder_of):
    folder = folder_of("degraded")
    page, links = page_of(folder), rows_of(folder / "links.csv")
    lines = [[td.text for td in tr] for tr in section(page, "feeder").find(".//tbody")]
    assert len(lines) == 3
    for name, _, messages, _, dropped in lines:
        own = [row for row in links if {row["sender"], row["receiver"]} == set(name.split(" – "))]
        assert int(messages) == sum(int(row["messages"]) for row in own)
        assert int(dropped) == sum(int(row["dropped"]) for row in own)
    assert [text_of(c) for c in page.findall(".//circle[@class='lost']")] == [
        "bus school (at fallback): heating, cellar"
    ]

    result, faults = feederflex.read_run(folder), section(page, "faults")
    marks = {text_of(mark): mark.find("line") for mark in faults.iter("g")}
    assert {"crash", "restart", "excluded"} <= {event["event"] for event in result.events}
    for event in result.events:
        about = f"bus {event['bus']}: {event['event']} at {event['seconds']:g} s"
        (line,) = (line for title, line in marks.items() if title.startswith(about))
        share = event["seconds"] / result.summary["virtual_s"]
        assert float(line.get("x1")[:-1]) == pytest.approx(100 * share, abs=0.01)
    assert "rejoin from set-up" in text_of(faults)
    assert marks["drop, every link: probability = 0.1"].get("x2") == "100.0%"


def test_names_stay_text(folder_of):
    page, plain = page_of(folder_of("marked-up")), page_of(folder_of("degraded"))
    assert {e.tag for e in page.iter()} <= {e.tag for e in plain.iter()}
    assert len(list(page.iter("script"))) == 1
    assert not [name for e in page.iter() for name in e.attrib if name.startswith("on")]
    assert page.find(".//h1").text == TITLE
    assert all(name in text_of(section(page, "feeder")) for name in NAMES.values())
    assert BATTERY in text_of(section(page, "storage"))
    assert NAMES["square"] in text_of(section(page, "faults"))
    readout = json.loads(section(page, "agents").find(".//*[@data-readout]").get("data-readout"))
    assert set(readout["names"]) == {f"bus {name}" for name in NAMES.values()}


@pytest.mark.parametrize("file", ["envelope.csv", "devices.csv", "buses.csv"])
@pytest.mark.parametrize("cell", ["77", "1e308"])
def test_an_edited_file_does_not_check_out(copied, file, cell):
    rows = [line.split(",") for line in (copied / file).read_text().splitlines()]
    rows[-1][[name[:4] for name in rows[0]].index("v_up" if file == "buses.csv" else "p_up")] = cell
    (copied / file).write_text("".join(",".join(row) + "\n" for row in rows))
    page = page_of(copied)
    assert headline(page).startswith("Failed its checks")
    assert "can be dispatched" not in text_of(page)


@pytest.mark.parametrize(
    "change", [{"geomean_width_kw": "wide"}, {"lost": 3}, {"virtual_s": "long"}, {"bytes": None}]
)
def test_a_damaged_summary_is_named(copied, change):
    edit_summary(copied, **change)
    with pytest.raises(feederflex.InputError, match=rf"summary\.json: {next(iter(change))}"):
        feederflex.report(copied)


def test_a_damaged_event_is_named(copied):
    (copied / "events.jsonl").write_text('{"event": "crash"}\n')
    with pytest.raises(feederflex.InputError, match=r"events\.jsonl: is damaged"):
        feederflex.report(copied)


def test_only_the_folders_own_report_is_replaced_without_force(copied, tmp_path):
    before = {path.name for path in copied.iterdir()}
    assert feederflex.report(copied) == feederflex.report(feederflex.read_run(copied))
    assert {path.name for path in copied.iterdir()} - before == {"report.html"}
    mine = tmp_path / "mine.html"
    mine.write_text("mine")
    for out, why in (
        (mine, "--force"),
        (tmp_path, "is a folder"),
        (mine / "x", "cannot be written"),
    ):
        with pytest.raises(feederflex.InputError, match=why):
            feederflex.report(copied, out=out)
    assert mine.read_text() == "mine"
    assert "Checked out" in feederflex.report(copied, out=mine, force=True).read_text("utf-8")


def test_a_result_can_be_reported_straight_from_its_run(tmp_path):
    result = feederflex.run(ROOMY, algorithm="admm", runtime="sim", out=tmp_path)
    assert headline(page_of(result)) == "Checked out"


def test_the_command_prints_the_path_even_for_a_failed_run(folder_of, tmp_path):
    done = feederflex_command("report", folder_of("failed"))
    assert (done.returncode, done.stdout) == (0, f"{folder_of('failed') / 'report.html'}\n")
    refused = feederflex_command("report", tmp_path)
    assert refused.returncode == 2
    assert "is not a run folder" in refused.stderr


def test_a_day_is_told_by_the_clock_and_a_week_in_days(folder_of):
    day = slot_axis(feederflex.load("ieee37"))
    assert day.ticks == [(0, "00:00"), (25, "06:00"), (50, "12:00"), (75, "18:00")]
    week = slot_axis(feederflex.read_run(folder_of("week")).scenario)
    assert week.title == "days from 2016-08-01 00:00"
    assert all(100 * float(text) / 7 == pytest.approx(at, abs=1e-3) for at, text in week.ticks)


@pytest.mark.parametrize("kind", ["failed", "interrupted", "running"])
def test_the_checks_of_a_run_with_no_band_are_not_all_green(folder_of, kind):
    assert f"failed status : the run is {kind}" in text_of(
        section(page_of(folder_of(kind)), "checks")
    )


@pytest.mark.parametrize("rated", [0, 1, 3])
def test_only_lines_with_a_rating_are_said_to_be_within_it(rated, tmp_path):
    lines = tuple(
        replace(line, rating_kva=1000 if number < rated else None)
        for number, line in enumerate(ROOMY.feeder.lines)
    )
    run = feederflex.run(
        with_feeder(ROOMY, lines=lines), algorithm="admm", runtime="sim", out=tmp_path
    )
    checks = text_of(section(page_of(run), "checks"))
    assert ("line rating is broken" in checks) == (rated > 0)
    assert (f"{3 - rated} of 3 lines have no" in checks) == (rated < 3)


def test_both_voltage_charts_have_one_scale(folder_of):
    upper, lower = (
        [text.text for text in figure.iter("text")]
        for figure in section(page_of(folder_of("infeasible")), "voltages").iter("figure")
    )
    assert upper == lower


def test_rounding_does_not_take_a_scale_below_zero():
    charge = Series("charge", "upper", np.linspace(3200, -1e-5, 72))
    assert Chart("", slot_axis(feederflex.load("ieee37")), [charge]).ticks[0] == (100, "0")
