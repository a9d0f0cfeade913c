"""A day of delivery, and the live page. The page's figures need Chromium."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

import feederflex
from benchmarks.harness import Figure, converged, ratio, side_by_side
from feederflex.agents.algorithms.admm.method import Admm
from tests.support.days import check_day, operated
from tests.support.independent_physics import day_misses
from tests.support.live_page import browser, live

DAYS, PAIRS, CLICKS = 100, 9, 10


def figures() -> Iterator[Figure]:
    yield from _calm_days()
    days = [check_day(number) for number in range(1000, 1000 + DAYS)]
    breaches = sum(day.summary["device_breaches"] + day.summary["overruled"] for day in days)
    yield Figure(f"device limits breached or overruled, {DAYS} days of random faults", breaches, 0)
    yield _warm_against_cold()
    # A day plans under AC flow, so the run that it is held against does too.
    day = ["operate", "--algorithm", "admm", "--replan-every", 3]
    run = ["run", "--algorithm", "admm", "--set", "feeder.power_flow=ac"]
    day_s, run_s = side_by_side([day, run], repeats=3)
    yield ratio("a day of ieee37, planning hourly / one run", day_s, run_s, "s", at_most=15)
    with browser() as page:
        yield _watched_against_not(page)
        for scenario, processes in (("ieee37", 37), ("synthetic:1000", 2)):
            yield from _clicks(page, scenario, processes)


def _calm_days() -> Iterator[Figure]:
    cases = [("ieee37", requests) for requests in ("random", "upper", "lower")]
    cases += [("ieee37-tight", "random"), ("ieee37-homes", "random")]
    days = [operated(name, requests=requests) for name, requests in cases]
    missed_kw = max(day.operation["missed_kw"].max() for day in days)
    yield Figure(f"most kW missed in a slot, {len(days)} calm days", missed_kw, 0.1)
    found = [vars(day_misses(day)) for day in days]
    for name, most in (("meter_kw", 0.01), ("voltage_pu", 1e-4), ("rating", 1e-3), ("level", 0.01)):
        yield Figure(
            f"by pandapower and separate stores, {name}", max(f[name] for f in found), most
        )


def _warm_against_cold() -> Figure:
    warm = operated("ieee37-tight", replan_every=3).plans["iterations"][1:]
    with mock.patch.object(Admm, "hand_over", return_value=None):
        cold = operated("ieee37-tight", replan_every=3).plans["iterations"][1:]
    detail = f"medians {statistics.median(warm)} and {statistics.median(cold)}"
    name = f"iterations of a new plan / from cold, median of {len(warm)}, ieee37-tight"
    return Figure(name, statistics.median(warm / cold), 0.5, detail=detail)


def _watched_against_not(page) -> Figure:
    """The browser shares the machine with the agents."""
    ratios = []
    for _ in range(PAIRS):
        with tempfile.TemporaryDirectory() as folder:
            plain = converged("run").summary["solve_s"]
            with live("run", "--out", folder) as client:
                page.open(client.address)
                page.click("[data-action=start]")
                while page.value("state.phase") != "ended":
                    time.sleep(0.3)
                client.do("quit")
            ratios.append(feederflex.read_run(folder).summary["solve_s"] / plain)
    low, median, high = statistics.quantiles(ratios)
    detail = f"quartiles {low:.2f} and {high:.2f}"
    return Figure("solve_s with the page open / without", median, 1.15, detail=detail)


def _clicks(page, scenario: str, processes: int) -> Iterator[Figure]:
    """While the agents iterate, from Kill until the page shows that bus as dead."""
    options = "--processes", processes, "--tolerance", 0
    with (
        tempfile.TemporaryDirectory() as folder,
        live("run", scenario, *options, "--out", folder) as client,
    ):
        page.open(client.address)
        page.value("choose(feeder.buses.length - 1)")
        client.do("start")
        seconds = []
        for _ in range(CLICKS):
            page.until("state.iteration && state.buses[chosen].state == 'solving'")
            began = time.perf_counter()
            page.click("[data-action=kill]")
            page.until("document.querySelector('#tree circle.dead')")
            seconds.append(time.perf_counter() - began)
            client.do("restart", bus=page.value("feeder.buses[chosen].name"))
        drawing_ms = page.value(_DRAWING_MS)
        client.do("quit")
        client.process.wait(60)
    detail = f"median {statistics.median(seconds):.2f}"
    yield Figure(
        f"most seconds from a click to its effect, {scenario}", max(seconds), 0.5, detail=detail
    )
    yield Figure(f"ms to draw a new state, {scenario}", drawing_ms)


_DRAWING_MS = """{
  const began = performance.now();
  for (let n = 0; n < 20; n++) {
    state.buses.forEach(bus => bus.v_pu = [1 + n / 1000, 1 + n / 1000]);
    show(state);
    document.body.offsetHeight;
  }
  (performance.now() - began) / 20;
}"""
