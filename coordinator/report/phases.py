"""Charts and tables of an unbalanced feeder: voltages and loading by phase, and the taps.

Each chart sums up many buses or lines, so the page does not grow with the feeder.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederflex.coordinator.analysis.verification import Verification
from feederflex.coordinator.report.charts import Axis, Chart, Series, sides, ticks_up_to
from feederflex.coordinator.report.totals import both_sides
from feederflex.coordinator.results.phase_rows import in_order
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.problem import Problem

_MOST_LISTED, _MOST_REGULATORS, _MOST_DEPTHS = 8, 12, 60
_TAP_COLOURS = 6
_VOLTAGE_SPAN_PU, _TAP_SPAN_PU = 0.002, 0.02
_COLOURED = "a", "b", "c", "ab", "bc", "ac", "abc"
_EDGES = (UP, "upper"), (LOW, "lower")

Names = NDArray[Any]


@dataclass(frozen=True)
class LegVoltage:
    bus: str
    phases: str
    lowest_pu: float
    highest_pu: float
    limits_pu: Array
    margin_pu: float
    slot: int


@dataclass(frozen=True)
class PhaseVoltages:
    profiles: list[Chart]  # along the feeder
    by_phase: list[Chart]  # through the day
    nearest: list[LegVoltage]


@dataclass(frozen=True)
class ConductorLoad:
    line: str
    phase: str
    base_kv: float
    peak_a: float
    rating_a: float  # NaN if it has none
    slot: int

    @property
    def percent(self) -> float | None:
        return None if np.isnan(self.rating_a) else 100 * self.peak_a / self.rating_a


@dataclass(frozen=True)
class PhaseLoading:
    shares: list[Chart]  # of ratings, if there are any
    charts: list[Chart]
    fullest: list[ConductorLoad]


class PhaseView:
    """What the page shows of an unbalanced feeder's network. It has no charts until `draw`."""

    template, rating_key = "phases.html", "rating_a"

    def __init__(self, problem: Problem) -> None:
        self._problem, feeds = problem, [bus.wiring.feed for bus in problem.buses if bus.wiring]
        self.unrated_lines = sum(np.isinf(feed.ratings).all() for feed in feeds[1:])
        self.regulators = sum(len(feed.regulators) for feed in feeds)
        has_section = {"voltages": True, "lines": len(feeds) > 1, "taps": self.regulators > 0}
        self.sections = tuple(name for name in has_section if has_section[name])
        self.voltages: PhaseVoltages | None = None
        self.lines: PhaseLoading | None = None
        self.taps: list[Chart] = []

    def draw(self, result: Result, axis: Axis, found: Verification, has_flow: bool) -> None:
        if has_flow:
            self.voltages = voltages(result, self._problem, axis)
            self.lines, self.taps = loading(result, axis), tap_charts(result, axis)


def phase_style(phases: str) -> str:
    """Name the style sheet's colour for a conductor, or for a leg between two."""
    letters = "".join(sorted(phases))
    return f"phase-{letters}" if letters in _COLOURED else "plain"


def phase_in_words(phases: str) -> str:
    return {"a": "phase a", "b": "phase b", "c": "phase c", "n": "neutral"}.get(phases, phases)


def voltages(result: Result, problem: Problem, axis: Axis) -> PhaseVoltages | None:
    """Show the legs across which limits hold, if there are any."""
    slots, feeder = result.scenario.profiles.slots, result.scenario.feeder
    table = _where(result.buses, np.isfinite(result.buses["v_min_pu"]))
    if not len(table["slot"]):
        return None
    buses, phases, supplies = (table[name][::slots] for name in ("bus", "phases", "supply"))
    limits = np.stack([table["v_min_pu"][::slots], table["v_max_pu"][::slots]], axis=1)
    pu = both_sides(table, "v_{}_pu", slots)
    margins = np.minimum(pu.min(axis=1) - limits[:, :1], limits[:, 1:] - pu.max(axis=1))

    def chart(title: str, along: Axis, series: list[Series]) -> Chart:
        drawn = feeder.v_min_pu, feeder.v_max_pu
        label, ends = "the feeder's limit" if feeder.buses else "limit", (pu.min(), pu.max())
        return Chart(title, along, series, drawn, label, least_span=_VOLTAGE_SPAN_PU, covers=ends)

    by_phase = [
        chart(
            f"{'Phase' if len(name) == 1 else 'Between phases'} {name} (pu)",
            axis,
            [_span(edge, edge, pu[rows, side]) for side, edge in _EDGES],
        )
        for name, rows in _by_phase(supplies)
    ]
    depth_axis, places = _depths(np.array([problem.depths[bus] for bus in buses]))
    profiles = []
    for side, edge in _EDGES:
        slot = int(np.ptp(pu[:, side], axis=0).argmax())
        series = [
            _profile(name, pu[rows, side, slot], places[rows], len(depth_axis.names))
            for name, rows in _by_phase(supplies)
        ]
        title = f"Along the feeder: {edge} trajectory, {axis.names[slot]} (pu)"
        profiles.append(chart(title, depth_axis, series))
    nearest = [
        LegVoltage(
            bus=buses[row],
            phases=phases[row],
            lowest_pu=pu[row].min(),
            highest_pu=pu[row].max(),
            limits_pu=limits[row],
            margin_pu=margins[row].min(),
            slot=int(margins[row].argmin()),
        )
        for row in np.argsort(margins.min(axis=1), kind="stable")[:_MOST_LISTED]
    ]
    return PhaseVoltages(profiles, by_phase, nearest)


def loading(result: Result, axis: Axis) -> PhaseLoading | None:
    """Show the fullest conductor of each phase, the busiest line's currents, and the losses."""
    slots, table = result.scenario.profiles.slots, result.lines
    if not len(table["slot"]):
        return None
    lines, phases, ratings = (table[name][::slots] for name in ("line", "phases", "rating_a"))
    amps, kva = (both_sides(table, name, slots) for name in ("current_{}_a", "loading_{}_kva"))
    percent, peaks_kva = 100 * amps / ratings[:, None, None], kva.max(axis=(1, 2))
    shares, charts = [], []
    if (is_rated := np.isfinite(ratings)).any():
        for side, edge in _EDGES:
            series = _highest(table["supply"][::slots][is_rated], percent[is_rated, side])
            title = f"The fullest conductors: {edge} trajectory (% of rating)"
            covers = 0, percent[is_rated].max()
            shares.append(Chart(title, axis, series, [100], "rating", covers=covers))
    busiest, kv = peaks_kva.argmax(), table["base_kv"][::slots]
    own = (lines == lines[busiest]) & (kv == kv[busiest])
    for side, edge in _EDGES:
        title = f"The busiest line, {lines[busiest]}: {edge} trajectory (A)"
        series = _highest(phases[own], amps[own, side])
        charts.append(Chart(title, axis, series, covers=[0, amps[own].max()]))
    losses = sides(both_sides(table, "loss_{}_kw", slots).sum(axis=0))
    charts.append(Chart("Losses in all lines and transformers (kW)", axis, losses, covers=[0]))
    peaks = amps.max(axis=1)
    order = np.lexsort((-peaks_kva, -np.nan_to_num(percent.max(axis=(1, 2)), nan=-1.0)))
    fullest = [
        ConductorLoad(
            line=lines[row],
            phase=phases[row],
            base_kv=kv[row],
            peak_a=peaks[row].max(),
            rating_a=ratings[row],
            slot=int(peaks[row].argmax()),
        )
        for row in order[:_MOST_LISTED]
    ]
    return PhaseLoading(shares, charts, fullest)


def tap_charts(result: Result, axis: Axis) -> list[Chart]:
    """Return a chart for each of the regulators that move most."""
    slots = result.scenario.profiles.slots
    names, taps = result.taps["regulator"][::slots], both_sides(result.taps, "tap_{}_pu", slots)
    rows = _moving_most(taps.reshape(len(names), 2 * slots), _MOST_REGULATORS)
    ends = taps[rows].ravel().tolist()
    return [
        Chart(f"{names[row]} (pu)", axis, sides(taps[row]), least_span=_TAP_SPAN_PU, covers=ends)
        for row in rows
    ]


def day_charts(result: Result, axis: Axis) -> list[Chart]:
    """Show the plant's voltages, loading and taps in the slots that were delivered."""
    feeder, slots = result.scenario.feeder, len(result.operation["slot"])

    def whole_day(column: Array) -> Array:
        left = (0, 0), (0, len(axis.names) - slots)
        return np.pad(column.reshape(-1, slots), left, constant_values=np.nan)

    legs = _where(result.delivered_buses, np.isfinite(result.delivered_buses["v_min_pu"]))
    pu, limits = whole_day(legs["v_pu"]), (feeder.v_min_pu, feeder.v_max_pu)
    series = [
        _span(phase_in_words(name), phase_style(name), pu[rows])
        for name, rows in _by_phase(legs["supply"][::slots])
    ]
    charts = [Chart("True voltages (pu)", axis, series, limits, least_span=0.01)]
    rated = _where(result.delivered_lines, np.isfinite(result.delivered_lines["rating_a"]))
    if len(rated["slot"]):
        percent = whole_day(100 * rated["current_a"] / rated["rating_a"])
        title, series = "The fullest conductors", _highest(rated["supply"][::slots], percent)
        charts.append(Chart(f"{title} (% of rating)", axis, series, [100], "rating", covers=[0]))
    names = result.delivered_taps["regulator"][::slots]
    taps = whole_day(result.delivered_taps["tap_pu"])
    if len(names):
        rows = _moving_most(taps[:, :slots], _TAP_COLOURS)
        series = [Series(names[row], f"tap-{n}", taps[row]) for n, row in enumerate(rows)]
        title = "Taps" if len(rows) == len(names) else f"The {len(rows)} taps that move most"
        charts.append(Chart(f"{title} (pu)", axis, series, least_span=_TAP_SPAN_PU))
    return charts


def _where(table: Table, rows: NDArray[np.bool_]) -> Table:
    return {name: column[rows] for name, column in table.items()}


def _by_phase(phases: Names) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    for name in in_order(phases):
        yield name, phases == name


def _span(label: str, style: str, values: Array) -> Series:
    """Return the area that values [row, slot] cover."""
    return Series(label, f"{style} edged", values.max(axis=0), values.min(axis=0))


def _highest(phases: Names, values: Array) -> list[Series]:
    return [
        Series(phase_in_words(name), phase_style(name), values[rows].max(axis=0))
        for name, rows in _by_phase(phases)
    ]


def _moving_most(taps: Array, count: int) -> list[int]:
    """Return the rows of taps [regulator, ...] to show, in the feeder's order."""
    return sorted(np.argsort(-np.ptp(taps, axis=1), kind="stable")[:count].tolist())


def _depths(depths: NDArray[np.int_]) -> tuple[Axis, NDArray[np.int_]]:
    """Return an axis of depth, and each leg's place on it. A long feeder's depths share places."""
    deepest = max(int(depths.max()), 1)
    step = deepest // _MOST_DEPTHS + 1
    firsts, places = np.unique(depths // step * step, return_inverse=True)
    lasts = np.minimum(firsts + step - 1, deepest)
    names = [
        f"depth {a}" + (f" to {b}" if b > a else "") for a, b in zip(firsts, lasts, strict=True)
    ]
    at = 100 * (firsts + lasts) / 2 / deepest
    return Axis(
        "lines from the substation", ticks_up_to(deepest, whole=True), at, at, names
    ), places


def _profile(phases: str, pu: Array, places: NDArray[np.int_], count: int) -> Series:
    lowest, highest = np.full((2, count), np.nan)
    np.fmin.at(lowest, places, pu)
    np.fmax.at(highest, places, pu)
    return Series(phase_in_words(phases), f"{phase_style(phases)} edged", highest, lowest)
