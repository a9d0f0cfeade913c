"""The quick tests draw on central solves, and the slow one checks the agents' runs against them."""

import re
from dataclasses import replace

import numpy as np
import pytest

import feederflex
from feederflex.coordinator.reproduction import api
from feederflex.coordinator.reproduction.cases import SETTINGS, Case
from feederflex.coordinator.reproduction.claims import measure_claims
from feederflex.coordinator.reproduction.figures import PLOTS, draw, save_plot
from tests.support import ROOT
from tests.support.small_feeders import (
    VILLAGE,
    feederflex_command,
    rows_of,
    summary_of,
    with_feeder,
)

PAGE = ROOT / "docs/explanation/paper.md"


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    home = tmp_path_factory.mktemp("central")
    return {
        name: Case.of(feederflex.central(scenario, set=overrides, out=home / name))
        for name, (scenario, overrides) in SETTINGS.items()
    }


def column(path, name):
    return np.array([float(row[name]) for row in rows_of(path)])


def test_tight_limits_change_little_only_without_the_reactive_order(cases):
    claims = [c for c in measure_claims(cases) if "flexibility hardly changes" in c.claim]
    assert [('"active"' in c.claim, c.holds) for c in claims] == [(False, False), (True, True)]
    assert "(-20.6%)" in claims[0].measured
    assert "reactive" in claims[0].note


def test_every_claim_can_fail(cases):
    default, tight = cases["default"], cases["tight"]
    backwards = replace(default, sun_kw=np.roll(2 * default.sun_kw, 30))
    backwards = replace(backwards, demand_kw=default.demand_kw[::-1])
    idle = replace(default, totals=replace(default.totals, battery_kw=-default.totals.battery_kw))
    mix_ups = [dict.fromkeys(cases, case) for case in (backwards, idle, tight)]
    mix_ups.append(cases | {"tight-active": tight})
    holds = np.array([[claim.holds for claim in measure_claims(wrong)] for wrong in mix_ups])
    assert not holds.all(axis=0).any()


def test_the_manual_lists_every_claim(cases):
    text = PAGE.read_text(encoding="utf-8")
    assert [c.claim for c in measure_claims(cases) if f"| {c.claim} |" not in text] == []


def test_no_measurement_begins_like_a_formula(cases):
    """It would need an apostrophe in claims.csv."""
    assert [c.measured for c in measure_claims(cases) if c.measured[0] in "=+-@"] == []


@pytest.mark.parametrize("name", ["figure-1", "figure-3", "figure-4", "figure-6"])
def test_a_figures_lines_are_its_data(cases, name):
    figure, columns = draw(PLOTS[name], cases)
    for axes in figure.axes:
        low, high = axes.get_ylim()
        assert axes.lines
        for line in axes.lines:
            assert any(np.array_equal(line.get_ydata(), values) for values in columns.values())
            assert low <= line.get_ydata().min() <= line.get_ydata().max() <= high


def test_a_figure_is_saved_with_data_that_adds_up(cases, tmp_path):
    save_plot(PLOTS["figure-3"], cases, tmp_path / "figure")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    data, folder = tmp_path / "figure.csv", cases["tight"].run.folder
    assert np.array_equal(column(data, "p_up_kw"), column(folder / "envelope.csv", "p_up_kw"))
    stored = column(data, "battery_up_kw") - column(data, "battery_low_kw")
    assert column(data, "pv_and_loads_kw") + stored == pytest.approx(column(data, "width_kw"))
    # Eight batteries of 400 kWh, in slots of a third of an hour.
    assert stored.sum() / 3 == pytest.approx(8 * 400, abs=0.1)


def test_the_request_of_figure_1_can_be_dispatched(cases):
    request_kw = draw(PLOTS["figure-1"], cases)[1]["p_request_kw"]
    setpoints = feederflex.dispatch(cases["default"].run, request_kw)
    assert np.bincount(setpoints["slot"], setpoints["p_kw"]) == pytest.approx(request_kw, abs=0.01)


def test_nothing_is_lost_and_nothing_is_drawn_from_a_bad_run(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "SETTINGS", {"default": (with_feeder(VILLAGE, v_min_pu=1.02), [])})
    figure, notes = tmp_path / "figure-2.png", tmp_path / "notes.txt"
    figure.write_text("mine")
    notes.write_text("mine")
    with pytest.raises(feederflex.InputError, match=r"did not write its figure-2\.png"):
        feederflex.reproduce(tmp_path, force=True)
    figure.unlink()

    done = feederflex.reproduce(tmp_path)
    assert (done.runs["default"].status, done.claims) == ("infeasible", [])
    assert not list(tmp_path.glob("figure*"))

    figure.write_text("an earlier figure")
    for options, why in (({}, "--force"), ({"force": True, "algorithm": "adm"}, "admm")):
        with pytest.raises(feederflex.InputError, match=why):
            feederflex.reproduce(tmp_path, **options)
    assert figure.exists()
    feederflex.reproduce(tmp_path, force=True)
    assert not figure.exists()
    assert notes.read_text() == "mine"


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_command_agrees_with_the_central_solver_and_the_manual(cases, tmp_path):
    done = feederflex_command("reproduce", "--out", tmp_path, timeout=540)
    assert done.returncode == 0, done.stderr
    for name, case in cases.items():
        summary = summary_of(tmp_path / "runs" / name)
        assert summary["messages"] > 0
        assert summary["geomean_width_kw"] == pytest.approx(case.mean_kw, rel=1e-3)
    for number in range(1, 9):
        assert len(rows_of(tmp_path / f"figure-{number}.csv")) == 72
        assert all((tmp_path / f"figure-{number}.{end}").stat().st_size for end in ("png", "pdf"))

    text, claims = PAGE.read_text(encoding="utf-8"), rows_of(tmp_path / "claims.csv")
    for row in claims:
        assert re.search(rf"\| {re.escape(row['claim'])} \|.*\| \**{row['holds']}\** \|", text)
    assert done.stdout.count("DIFFERS") == sum(row["holds"] == "no" for row in claims) > 0
