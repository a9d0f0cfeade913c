"""Charts as geometry for the page's SVG.

Positions are percentages of the plot, and no text is scaled with them, so one drawing is as
readable on a phone as on a desktop.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import ceil, floor, isfinite, log10
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.model import Scenario

_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_CLOCK = re.compile(r"(?:^|[ T])(\d\d?:\d\d)(?::\d\d)?(?:Z|[+-][\d:]+)?$")
_MOST_DOTS = 30
_UNSEEN = 1e-5  # of a scale: so small an overshoot, as from rounding, earns no further tick
_LARGEST_SHOWN = 1e300  # a diverged run's numbers must not overflow the scale


class Tick(NamedTuple):
    percent: float
    text: str


@dataclass(frozen=True, eq=False)
class Axis:
    """Where each value of a series goes. It holds from its start to its end, which may be equal."""

    title: str
    ticks: list[Tick]
    starts: Array
    ends: Array
    names: list[str]


@dataclass(frozen=True, eq=False)
class Series:
    """A line, or with `base` an area. `style` names classes of the style sheet."""

    label: str
    style: str
    values: Array
    base: Array | None = None
    is_stacked: bool = False  # its height is read out, and not its two edges


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    axis: Axis
    series: Sequence[Series]
    limits: Sequence[float] = ()  # drawn right across
    limit_label: str = "limit"
    is_log: bool = False
    least_span: float = 0.1  # so that rounding errors do not fill the plot
    covers: Sequence[float] = ()  # further values on its scale, to match a neighbour's

    @property
    def ticks(self) -> list[Tick]:
        marks = self._marks
        texts = [f"{10.0**mark:.0e}" for mark in marks] if self.is_log else _tick_texts(marks)
        return [Tick(*tick) for tick in zip(self._percent(marks).tolist(), texts, strict=True)]

    @property
    def limit_percents(self) -> list[float]:
        return list(map(float, self._percent(self._scaled(np.array(self.limits, float)))))

    @property
    def legend(self) -> list[Series]:
        return [one for one in self.series if one.label]

    def path(self, series: Series) -> str:
        top = self._corners(series.values)
        if series.base is None:
            pieces = np.split(top, np.flatnonzero(np.isnan(top[:, 1])))
            return "".join(map(_polyline, pieces))
        return _polyline(np.concatenate([top, self._corners(series.base)[::-1]]))

    @property
    def dots(self) -> list[tuple[str, float, float]]:
        """The style and place of each point, if they are few and not slots or bars."""
        if len(self.axis.starts) > _MOST_DOTS or (self.axis.starts != self.axis.ends).any():
            return []
        corners = (
            (one.style, self._corners(edge)[::2].tolist())
            for one in self.series
            for edge in (one.values, one.base)
            if edge is not None
        )
        return [(style, x, y) for style, points in corners for x, y in points if isfinite(y)]

    @property
    def readout(self) -> dict[str, Any]:
        """What the page's script shows under the pointer."""
        return {
            "x": ((self.axis.starts + self.axis.ends) / 2).round(3).tolist(),
            "names": self.axis.names,
            "series": [[one.label, _spelled(one)] for one in self.series if one.label],
        }

    @cached_property
    def _marks(self) -> Array:
        edges = [e for one in self.series for e in (one.values, one.base) if e is not None]
        shown = self._scaled(np.concatenate([*edges, self.limits, self.covers]))
        shown = shown[np.isfinite(shown)]
        low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 1.0)
        if self.is_log:
            step = max(1, ceil((high - low) / 5))
            first = floor(low / step)
            return step * np.arange(first, max(ceil(high / step), first + 1) + 1, dtype=float)
        high = max(high, low + self.least_span)
        unseen = _UNSEEN * (high - low)
        return np.array(MaxNLocator(6, steps=_ROUND_STEPS).tick_values(low + unseen, high - unseen))

    def _scaled(self, values: Array) -> Array:
        values = np.where(np.abs(values) < _LARGEST_SHOWN, values, np.nan)
        return np.log10(np.where(values > 0, values, np.nan)) if self.is_log else values

    def _percent(self, scaled: Array) -> Array:
        """From the top."""
        bottom, top = self._marks[[0, -1]]
        percent: Array = (100 * (top - scaled) / (top - bottom)).round(2)
        return percent

    def _corners(self, values: Array) -> Array:
        x = np.stack([self.axis.starts, self.axis.ends], axis=1).ravel().round(3)
        return np.stack([x, self._percent(self._scaled(values)).repeat(2)], axis=1)


def sides(values: Array) -> list[Series]:
    """From [UP or LOW, slot]."""
    return [Series("upper", "upper", values[UP]), Series("lower", "lower", values[LOW])]


def slot_axis(scenario: Scenario) -> Axis:
    slots, times = scenario.profiles.slots, scenario.profiles.time
    minutes = slots * scenario.slot_minutes
    units = (("days", 1440, (1, 2, 5, 10)), ("hours", 60, (1, 2, 3, 6, 10)))
    unit, length, steps = next(
        (unit for unit in units if minutes > 2 * unit[1]), ("minutes", 1, (1, 1.5, 2, 3, 5, 10))
    )
    ticks = ticks_up_to(minutes / length, steps)
    title = f"{unit} from {times[0] if times else 'the start'}"
    clocks = [_CLOCK.search(time) for time in times or ()]
    if clocks and all(clocks) and minutes <= 1440:
        step = next(n for n in range(ceil(slots / 5), slots + 1) if _is_round(n, scenario))
        shown = [(slot, clock[1]) for slot, clock in enumerate(clocks) if clock][::step]
        ticks, title = [Tick(100 * slot / slots, text) for slot, text in shown], "time"
    names = [f"slot {slot}" + (f", {times[slot]}" if times else "") for slot in range(slots)]
    return bar_axis(title, ticks, names)


def bar_axis(title: str, ticks: list[Tick], names: list[str]) -> Axis:
    edges = np.linspace(0, 100, len(names) + 1)
    return Axis(title, ticks, edges[:-1], edges[1:], names)


def iteration_axis(iterations: Array) -> Axis:
    last = max(int(iterations.max()), 1)
    at = 100 * iterations / last
    names = [f"iteration {iteration:,}" for iteration in iterations]
    return Axis("iteration", ticks_up_to(last, whole=True), at, at, names)


def amount_axis(title: str, amounts: Array, names: list[str]) -> Axis:
    """From zero to the largest, which must be above that."""
    at = 100 * amounts / amounts.max()
    return Axis(title, ticks_up_to(amounts.max()), at, at, names)


def ticks_up_to(
    end: float, steps: Sequence[float] = (1, 2, 5, 10), whole: bool = False
) -> list[Tick]:
    marks = np.array(MaxNLocator(5, steps=steps, integer=whole).tick_values(0, end))
    marks = marks[(marks >= 0) & (marks <= end * (1 + 1e-9))]
    pairs = zip(marks.tolist(), _tick_texts(marks), strict=True)
    return [Tick(round(100 * mark / end, 3), text) for mark, text in pairs]


def number(value: float, digits: int = 5) -> str:
    """With about this many significant digits, and a true minus sign."""
    if not isfinite(value):
        return "none"
    size = floor(log10(abs(value))) + 1 if value else digits
    text = f"{value + 0.0:,.{max(digits - size, 0)}f}" if -2 <= size <= 9 else f"{value:.1e}"
    return text.replace("-", "−")


def _is_round(slots: int, scenario: Scenario) -> bool:
    minutes = slots * scenario.slot_minutes
    is_all = slots == scenario.profiles.slots
    return is_all or minutes in (5, 10, 15, 20, 30, 60) or not minutes % 120 or not minutes % 180


def _tick_texts(marks: Array) -> list[str]:
    if np.abs(marks).max() >= 1e6:
        return [f"{mark:.3g}".replace("-", "−") for mark in marks]
    decimals = next((n for n in range(9) if np.allclose(marks.round(n), marks, 1e-9, 1e-12)), 9)
    return [f"{mark + 0.0:,.{decimals}f}".replace("-", "−") for mark in marks.round(decimals)]


def _spelled(series: Series) -> list[str]:
    if series.base is None or series.is_stacked:
        heights = series.values if series.base is None else series.values - series.base
        return list(map(number, heights.round(9).tolist()))
    pairs = zip(series.base.tolist(), series.values.tolist(), strict=True)
    return [f"{number(low)} to {number(high)}" if isfinite(low) else "none" for low, high in pairs]


def _polyline(points: Array) -> str:
    corners = (f"{x:g},{y:g}" for x, y in points.tolist() if isfinite(y))
    known = [corner for corner, _ in groupby(corners)]
    # The last, empty stroke makes a lone point show.
    return f"M{' '.join(known)}h0" if known else ""
