"""One day of a circuit's load shapes, and OpenDSS's own solution at its extremes.

OpenDSS solves at the end of each step, so a slot takes the shape's value at its own end.
"""

import contextlib
import datetime
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from opendssdirect import DSSException, dss

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.devices.load import Load
from feederflex.scenarios.devices.pv import Pv
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Day, Grid, Solved, tidy
from feederflex.scenarios.importers.opendss import active
from feederflex.scenarios.importers.opendss.script import SHAPE_KINDS
from feederflex.scenarios.profiles import Profiles

_MOST_SLOTS = 1440
_MOST_DAYS = 3660
_LARGEST_MULTIPLIER = 2.0  # a shape above this is in kW, and its peak becomes the device's size
_NOT_FOLLOWED = ("vsource", "isource", "storage", "storagecontroller", "indmach012")


class _Shape(NamedTuple):
    p: Array
    q: Array | None
    step_h: float  # zero if each point has its own hour
    hours: Array
    is_actual: bool
    is_stepped: bool

    @property
    def finest_h(self) -> float:
        gaps = np.diff(self.hours, prepend=0)
        return self.step_h or float(gaps[gaps > 0].min(initial=1))

    def at(self, values: Array, hours: Array) -> Array:
        """Sample a shape, which repeats.

        A regular one gives its nearest point, and any other interpolates.
        """
        if self.step_h or len(values) == 1:
            return np.asarray(
                values[(np.rint(hours / self.finest_h).astype(int) - 1) % len(values)]
            )
        length = self.hours[-1]
        hours = np.where(hours > length, hours % length, hours)
        known, values = np.r_[0, self.hours], np.r_[0, values]
        if self.is_stepped:
            return np.asarray(values[np.searchsorted(known, hours + 1e-5) - 1])
        return np.interp(hours, known, values)


def add_day(
    grid: Grid, kind: str, day: str | None, observe: Callable[[dict[str, complex]], Solved]
) -> None:
    """Add a day of profiles from the script's shapes. `kind` is its own mode, if it has one.

    `observe` reads OpenDSS's present solution, and adds it to the dispatch that it is given.
    """
    units: list[Load | Pv] = [*grid.loads, *grid.pv]
    units += [unit for unit in grid.fixed if unit.id.startswith("generator.")]
    stated = {unit.id: own for unit in units if any((own := _stated(unit.id)).values())}
    kind = kind or _likeliest(stated.values())
    followed = {id: name for id, own in stated.items() if (name := _followed(id, own, kind))}
    _name_the_rest(grid, kind, stated, followed)
    names_used = dict.fromkeys(followed.values())
    shapes = {name: shape for name in names_used if (shape := _shape(name, grid))}
    followed = {id: name for id, name in followed.items() if name in shapes}
    if not followed:
        return
    for name, shape in shapes.items():
        if shape.is_stepped and not shape.step_h and shape.q is None:
            grid.notes.warn(
                "OpenDSS has no kvar between these shapes' points, but here it follows kW", name
            )
    shaped = [(unit, followed[unit.id]) for unit in units if unit.id in followed]
    hours, step_h, remark = _hours(grid, kind, day, shapes, shaped)

    controls = active.setting("controlmode")
    dss.Text.Command(f"set mode={kind} controlmode={controls}")
    columns = _Columns(shapes, hours, _kvar_per_kw(shapes, shaped))
    devices = {unit.id: columns.following(unit, name, kind) for unit, name in shaped}
    minutes = 60 * step_h * np.arange(len(hours))
    times = tuple(f"{m // 60:02}:{m % 60:02}" for m in np.rint(minutes).astype(int))
    profiles = Profiles(len(hours), columns.values, None if tidy(60 * step_h) % 1 else times)
    grid.day = Day(profiles, tidy(60 * step_h), devices, {}, remark)

    drawn_kw = np.zeros(len(hours))
    for unit in devices.values():
        size_kw = unit.p_kw if isinstance(unit, Load) else -(unit.peak_kw or 0)
        drawn_kw += size_kw * profiles.series(unit.profile)
    for slot in dict.fromkeys([int(drawn_kw.argmax()), int(drawn_kw.argmin())]):
        dss.Solution.DblHour(hours[slot])
        with contextlib.suppress(DSSException):  # controls that do not settle
            dss.Solution.SolveSnap()
        if not dss.Solution.Converged():
            grid.notes.warn("OpenDSS finds no power flow at hour", f"{hours[slot]:g}")
            continue
        grid.day.solved[slot] = observe(
            {id: active.dispatch_kva(id) for id in grid.dispatch_kva if id not in devices}
        )


def _stated(id: str) -> dict[str, str]:
    active.activate(id)
    if not id.startswith("pvsystem.") and active.text("status") == "fixed":
        return {}
    return {kind: active.text(kind) for kind in SHAPE_KINDS}


def _followed(id: str, stated: Mapping[str, str], kind: str) -> str:
    """Name the shape that an element follows.

    The daily shape stands in for a missing one, except for a generator's yearly one.
    """
    has_fallback = kind == "duty" or not id.startswith("generator.")
    return stated[kind] or (stated["daily"] if has_fallback else "")


def _likeliest(stated: Iterable[Mapping[str, str]]) -> str:
    firsts = {next(kind for kind in SHAPE_KINDS if own[kind]) for own in stated}
    return next((kind for kind in ("yearly", "duty") if kind in firsts), "daily")


def _name_the_rest(
    grid: Grid, kind: str, stated: Mapping[str, Mapping[str, str]], followed: Mapping[str, str]
) -> None:
    used = set(followed.values())
    for id, own in stated.items():
        if id not in followed:
            remark = (
                f"In {kind} mode OpenDSS follows none of the shapes of these, nor does this day"
            )
            grid.notes.warn(remark, id)
        for name in own.values():
            if name and name not in used:
                remark = f"Shapes for other modes than {kind} are left out (Set Mode chooses)"
                grid.notes.add(remark, name)
    others = dict.fromkeys(_NOT_FOLLOWED, SHAPE_KINDS) | {
        "pvsystem": ("tdaily", "tyearly", "tduty")
    }
    for element, keys in others.items():
        for id in active.each(element, Grid("")):
            if any(map(active.text, keys)):
                what = "temperature shapes" if element == "pvsystem" else "shapes"
                grid.notes.warn(f"The {what} of these are left out", id)


def _shape(name: str, grid: Grid) -> _Shape | None:
    dss.LoadShape.Name(name)
    count, step_h = dss.LoadShape.Npts(), dss.LoadShape.HrInterval()
    p, q = (np.array(values, float) for values in (dss.LoadShape.PMult(), dss.LoadShape.QMult()))
    hours = step_h * np.arange(1.0, count + 1) if step_h else np.array(dss.LoadShape.TimeArray())
    is_ordered = len(hours) == count and (np.diff(hours, prepend=0) >= 0).all()
    if not count or len(p) != count or not is_ordered or not np.isfinite(np.r_[p, q]).all():
        grid.notes.warn(
            "Shapes are left out if a point is missing or their hours do not rise", name
        )
        return None
    dss.Basic.SetActiveClass("loadshape")
    dss.ActiveClass.Name(name)
    has_q = len(q) == count and (count > 1 or bool(active.text("qmult")))
    is_stepped = active.text("interpolation") == "edge"
    return _Shape(p, q if has_q else None, step_h, hours, dss.LoadShape.UseActual(), is_stepped)


def _hours(
    grid: Grid,
    kind: str,
    day: str | None,
    shapes: Mapping[str, _Shape],
    shaped: list[tuple[Load | Pv, str]],
) -> tuple[Array, float, str]:
    """Return each slot's end, from the shapes' start, a slot's length, and which day it is."""
    longest_h = max(float(shape.hours[-1]) for shape in shapes.values())
    finest_h = min(shape.finest_h for shape in shapes.values())
    span_h = min(longest_h, 24) if kind == "duty" and longest_h else 24
    slots = min(max(round(span_h / min(finest_h, 1)), 1), _MOST_SLOTS)
    ends = span_h * np.arange(1, slots + 1) / slots
    days = min(max(math.ceil(longest_h / 24 - 1e-3), 1), _MOST_DAYS)
    remark = f"The profiles are the file's {kind} shapes"
    if day is not None:
        index = _day_number(day, days) - 1
        remark += f", on day {index + 1} of {days}"
    elif days > 1:
        sizes: dict[str, float] = defaultdict(float)
        pv = [(unit.peak_kw or 0, name) for unit, name in shaped if isinstance(unit, Pv)]
        loads = [(unit, name) for unit, name in shaped if isinstance(unit, Load) and unit.p_kw >= 0]
        for size, name in pv or [(1 if shapes[n].is_actual else x.p_kw, n) for x, n in loads]:
            sizes[name] += size
        every, totals = np.add.outer(24 * np.arange(days), ends), np.zeros(days)
        for name, size in sizes.items():
            totals += size * shapes[name].at(shapes[name].p, every).sum(axis=1)
        index = int(totals.argmax())
        why = f"that with most {'PV' if pv else 'load'}; --day chooses another"
        remark += f", on day {index + 1} of {days} ({why})"
    else:
        index = 0
    if span_h / slots > 1.001 * finest_h:
        remark += f", sampled every {60 * span_h / slots:g} min"
    return 24 * index + ends, span_h / slots, remark


def _day_number(day: str, days: int) -> int:
    """Number a day. Shapes have no calendar, so a date counts from the start of its year."""
    with contextlib.suppress(ValueError):
        number = int(day) if day.isdigit() else datetime.date.fromisoformat(day).timetuple().tm_yday
        if 1 <= number <= days:
            return number
    raise InputError(
        f"--day: must be from 1 to {days}, or that day of a year as a date, not {day!r}"
    )


def _kvar_per_kw(
    shapes: Mapping[str, _Shape], shaped: list[tuple[Load | Pv, str]]
) -> dict[str, float]:
    """Find the loads that keep their power factor under a shape in kW.

    A load does so only if the script gave it one.

    OpenDSS does not tell which, so each such shape is 1 kW for one power flow.
    """
    actual = {name: shape for name, shape in shapes.items() if shape.is_actual}
    loads = [x.id for x, name in shaped if name in actual and x.id.startswith("load.")]
    if not loads:
        return {}

    def set_points(name: str, p: Array, q: Array | None) -> None:
        dss.LoadShape.Name(name)
        dss.LoadShape.PMult(p)
        if q is not None:
            dss.LoadShape.QMult(q)

    for name, shape in actual.items():
        set_points(name, np.ones_like(shape.p), None if shape.q is None else 0 * shape.q)
    dss.Solution.DblHour(24 * _MOST_DAYS + 0.123)  # on no shape's wrap-around, where it is zero
    dss.Solution.InitSnap()
    dss.Solution.SolveNoControl()
    ratios = {}
    for id in loads:
        drawn, factor = active.drawn_kva(id), active.number("pf")
        if factor and abs(drawn.imag) > 1e-3 * abs(drawn):
            ratios[id] = math.copysign(math.sqrt(1 / factor**2 - 1), factor)
    for name, shape in actual.items():
        set_points(name, shape.p, shape.q)
    return ratios


class _Columns:
    """Makes a profile of each series that a device needs, once."""

    def __init__(
        self, shapes: Mapping[str, _Shape], hours: Array, kvar_per_kw: Mapping[str, float]
    ) -> None:
        self._shapes, self._hours, self._kvar_per_kw = shapes, hours, kvar_per_kw
        self.values: dict[str, Array] = {}
        self._names: dict[tuple[str, bytes], str] = {}
        self._copies: dict[str, int] = defaultdict(int)

    def following(self, unit: Load | Pv, name: str, kind: str) -> Load | Pv:
        active.activate(unit.id)
        is_load = unit.id.startswith("load.")
        is_delayed = kind == "duty" and not is_load and active.text("duty")
        offset = active.number("dutystart") if is_delayed else 0
        shape, hours = self._shapes[name], self._hours + offset
        p = shape.at(shape.p, hours)
        q = None if shape.q is None else shape.at(shape.q, hours)
        if isinstance(unit, Pv):
            sun, most = active.pv_irradiance(), active.number("%pmpp") / 100
            available = np.clip(p, 0, most / sun if sun else None)
            profile, peak_kw = self._add(name, available, active.number("pmpp") * sun)
            return replace(unit, profile=profile, peak_kw=peak_kw)

        p_kw, q_kvar = unit.p_kw, unit.q_kvar
        if shape.is_actual:
            p_kw, ratio = 1 if is_load else -1, self._kvar_per_kw.get(unit.id, 0)
            q_kvar, q = (ratio, None) if q is None else (p_kw, np.where(q, q, ratio * p))
        elif is_load and kind == "yearly" and active.text("status") == "exempt":
            p_kw, q_kvar = (dss.Solution.LoadMult() * power for power in (p_kw, q_kvar))
        profile, p_kw = self._add(name, p, p_kw, shape.is_actual)
        q_name, q = (name, p) if q is None else (f"{name}_q", q)
        q_profile, q_kvar = self._add(q_name, q, q_kvar, shape.is_actual)
        own_q = None if q_profile == profile else q_profile
        return replace(unit, p_kw=p_kw, q_kvar=q_kvar, profile=profile, q_profile=own_q)

    def _add(
        self, name: str, series: Array, size: float, is_actual: bool = False
    ) -> tuple[str, float]:
        peak = float(np.abs(series).max())
        if peak > (0 if is_actual else _LARGEST_MULTIPLIER):
            series, size = series / peak, size * peak
        key = name, series.tobytes()
        if key not in self._names:
            # A table's header may not pass for a time, a number or a formula.
            stem = "shape_" + "".join(c if c.isalnum() else "_" for c in name)
            column = stem
            while column in self.values:
                self._copies[stem] += 1
                column = f"{stem}_{self._copies[stem] + 1}"
            self._names[key], self.values[column] = column, np.array([tidy(x) for x in series])
        return self._names[key], tidy(size)
