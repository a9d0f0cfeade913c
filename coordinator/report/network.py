"""Charts and tables of the network: voltages, and the lines' loading and losses."""

from dataclasses import dataclass

import numpy as np

from feederflex.coordinator.analysis.verification import Verification
from feederflex.coordinator.optimum.limits import limits_pu, line_name, line_rows
from feederflex.coordinator.report.charts import Axis, Chart, Series, sides
from feederflex.coordinator.report.totals import both_sides
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

_MOST_LISTED = 6
_VOLTAGE_SPAN_PU = 0.002


@dataclass(frozen=True)
class BusVoltage:
    bus: str
    lowest_pu: float
    highest_pu: float
    limits_pu: Array
    margin_pu: float
    slot: int


@dataclass(frozen=True)
class Voltages:
    charts: list[Chart]
    nearest: list[BusVoltage]
    own: list[Chart]  # of the buses with their own limits that come nearest to them


@dataclass(frozen=True)
class LineLoad:
    name: str
    rating_kva: float | None
    peak_kva: float
    slot: int
    loss_kw: float  # its mean

    @property
    def percent(self) -> float:
        return 100 * self.peak_kva / (self.rating_kva or np.inf)


@dataclass(frozen=True)
class Lines:
    charts: list[Chart]
    fullest: list[LineLoad]


class NetworkView:
    """What the page shows of a balanced feeder's network. It has no charts until `draw`."""

    template, rating_key = "network.html", "rating_kva"

    def __init__(self, scenario: Scenario, problem: Problem) -> None:
        self._problem, lines = problem, scenario.feeder.lines
        self.unrated_lines = sum(line.rating_kva is None for line in lines)
        shows_lines = lines and (problem.network_model.is_exact or self.unrated_lines < len(lines))
        self.sections = ("voltages", "lines") if shows_lines else ("voltages",)
        self.voltages: Voltages | None = None
        self.lines: Lines | None = None

    def draw(self, result: Result, axis: Axis, found: Verification, has_flow: bool) -> None:
        if "lines" in self.sections:
            self.lines = lines(result, self._problem, axis, found.ac_buses)
        if has_flow:
            self.voltages = voltages(result, self._problem, axis, found.ac)


def voltages(result: Result, problem: Problem, axis: Axis, ac: Table) -> Voltages | None:
    slots, names = result.scenario.profiles.slots, list(problem.bus_index)[1:]
    if not names:
        return None
    pu, limits = both_sides(result.buses, "v_{}_pu", slots)[1:], limits_pu(problem)[:, 1:]
    margins = np.minimum(pu - limits[0], limits[1] - pu).min(axis=1)
    order, limits = np.argsort(margins.min(axis=1), kind="stable").tolist(), limits[..., 0, 0].T

    def listed(row: int) -> BusVoltage:
        own, margin = pu[row], margins[row]
        return BusVoltage(
            names[row], own.min(), own.max(), limits[row], margin.min(), int(margin.argmin())
        )

    def chart(row: int) -> Chart:
        title, ends = f"Bus {names[row]} (pu)", limits[row].tolist()
        return Chart(title, axis, sides(pu[row]), ends, "its limit", least_span=_VOLTAGE_SPAN_PU)

    special = {bus.name for bus in result.scenario.feeder.buses}
    return Voltages(
        _ranges(result, axis, pu, {} if problem.network_model.is_exact else ac),
        list(map(listed, order[:_MOST_LISTED])),
        list(map(chart, [row for row in order if names[row] in special][:_MOST_LISTED])),
    )


def _ranges(result: Result, axis: Axis, voltages_pu: Array, ac: Table) -> list[Chart]:
    feeder, charts = result.scenario.feeder, []
    every = np.concatenate([voltages_pu.ravel(), *(ac[name] for name in ac if name[:2] == "v_")])
    ends = np.fmin.reduce(every), np.fmax.reduce(every)
    limits = (feeder.v_min_pu, feeder.v_max_pu), "the feeder's limit" if feeder.buses else "limit"
    for side, key, name in ((UP, "up", "upper"), (LOW, "low", "lower")):
        own = voltages_pu[:, side]
        series = [Series("all buses", f"{name} edged", own.max(axis=0), own.min(axis=0))]
        if ac:
            series += [
                Series(f"AC {end}", "ink", ac[f"v_{end}_{key}_pu"]) for end in ("min", "max")
            ]
        title = f"On the {name} trajectory (pu)"
        charts.append(Chart(title, axis, series, *limits, least_span=_VOLTAGE_SPAN_PU, covers=ends))
    return charts


def lines(result: Result, problem: Problem, axis: Axis, ac_buses: Table) -> Lines | None:
    """Show the lines by the exact AC flow, whichever the run used, if that has any solution."""
    scenario, rows = result.scenario, line_rows(result.scenario, problem)
    kva, loss_kw = (
        both_sides(ac_buses, column, scenario.profiles.slots)[rows]
        for column in ("line_{}_kva", "loss_{}_kw")
    )
    if np.isnan(kva).all():
        return None
    charts = [Chart("Losses in all lines (kW)", axis, sides(loss_kw.sum(axis=0)), covers=[0])]
    every = scenario.feeder.lines
    if rated := {row: line.rating_kva for row, line in enumerate(every) if line.rating_kva}:
        percent = 100 * kva[list(rated)] / np.reshape(list(rated.values()), (-1, 1, 1))
        title, series = "The fullest line (% of its rating)", sides(percent.max(axis=0))
        charts.insert(0, Chart(title, axis, series, [100], "rating", covers=[0]))
    peaks, means = np.nan_to_num(kva).max(axis=1), np.nanmean(loss_kw, axis=(1, 2))
    loads = [
        LineLoad(line_name(line), line.rating_kva, peak.max(), int(peak.argmax()), mean)
        for line, peak, mean in zip(every, peaks, means, strict=True)
    ]
    return Lines(charts, sorted(loads, key=lambda x: (-x.percent, -x.loss_kw))[:_MOST_LISTED])
