"""What the fault plan asked for, and what happened when."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from feederflex.coordinator.report.charts import Tick, ticks_up_to
from feederflex.coordinator.results.folder import EVENTS, FAULTS
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.settings.plans import load_plan
from feederflex.protocol.faults import Compute, Fault, OnLines, Outages, Partition, Plan, Window
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.problem import Problem

_MOST_LANES = 16
_RECOVERIES = ("mend", "revive", "restart", "rejoin", "wake", "returned")
_UNDOABLE = ("crash", "pause", "partition", "drop", "delay")
_LOSSES = ("lost", "excluded", "bridged", "jammed", "diverged", "error")


@dataclass(frozen=True)
class Event:
    seconds: float
    iteration: int
    what: str
    where: str
    detail: str
    lasts_s: float


@dataclass(frozen=True)
class Mark:
    """From `start` to `end`, in percent of the run."""

    start: float
    end: float
    style: str
    about: str


@dataclass(frozen=True)
class Timeline:
    plan: Plan
    planned: list[tuple[str, str, str]]
    events: list[Event]
    lanes: dict[str, list[Mark]]
    ticks: list[Tick]


def build_timeline(result: Result, problem: Problem) -> Timeline:
    path = result.folder / FAULTS
    plan = load_plan(path if path.exists() else None, problem)
    try:
        entries = _with_true_lengths(result.events)
        events = sorted(map(_event, entries), key=lambda event: event.seconds)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{result.folder / EVENTS}: is damaged: {error!r}") from None
    run_s = result.summary.get("virtual_s")
    run_s = result.summary["solve_s"] if run_s is None else run_s
    end_s = max([run_s, *(event.seconds for event in events)]) or 1.0

    lanes: dict[str, list[Mark]] = defaultdict(list)

    def mark(lane: str, start_s: float, stop_s: float, style: str, about: str) -> None:
        shown = lane if lane in lanes or len(lanes) < _MOST_LANES else "elsewhere"
        start, stop = (round(100 * min(seconds / end_s, 1), 2) for seconds in (start_s, stop_s))
        lanes[shown].append(Mark(start, stop, style, f"{lane}: {about}"))

    for event in events:
        style = "good" if event.what in _RECOVERIES else "bad" if event.what in _LOSSES else "warn"
        about = f"{event.what} at {event.seconds:g} s, iteration {event.iteration}"
        mark(event.where, event.seconds, event.seconds + event.lasts_s, style, about)
    by_hand = {entry.get("fault") for entry in entries if entry.get("by_hand")}
    for number, fault in enumerate(plan.faults, start=1):
        if number in by_hand:  # its event has its true times
            continue
        is_standing = isinstance(fault, Window) and fault.from_iteration < result.iterations
        if isinstance(fault, Window) and is_standing and not fault.counts_slots:
            first = fault.from_iteration or -1  # from before set-up, however long that took
            last = np.inf if fault.to_iteration is None else fault.to_iteration
            start_s, stop_s = np.interp([first, last], *_clock(result, events, end_s)).tolist()
            mark(f"{fault.kind}, {_where(fault)}", start_s, stop_s, "standing", _settings(fault))
    planned = [(str(fault.kind), _where(fault), _settings(fault)) for fault in plan.faults]
    return Timeline(plan, planned, events, dict(lanes), ticks_up_to(end_s))


def _with_true_lengths(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A fault that was undone by hand lasted until then. One that was only made so never ended."""
    lengths = {}
    for entry in entries:
        if "lasted_slots" in entry:
            lengths[entry["fault"]] = {"slots": entry["lasted_slots"]}
        elif "lasted_s" in entry:
            lengths[entry["fault"]] = {"lasts_s": entry["lasted_s"]}
    found = []
    for entry in entries:
        if entry["event"] not in _UNDOABLE:
            found.append(entry)
        elif entry.get("fault") in lengths:
            rest = {key: value for key, value in entry.items() if key not in ("lasts_s", "slots")}
            found.append(rest | lengths[entry["fault"]])
        elif entry.get("by_hand"):
            found.append({"lasts_s": None} | entry)
        else:
            found.append(entry)
    return found


def _event(entry: dict[str, Any]) -> Event:
    where = f"link {' – '.join(entry['link'])}" if "link" in entry else f"bus {entry['bus']}"
    lasts_s = entry.get("lasts_s", 0.0)
    detail = f" for {lasts_s:g}\N{NO-BREAK SPACE}s" if lasts_s else ""
    if lasts_s is None:
        lasts_s, detail = np.inf, " for good"
    if "slots" in entry:
        detail += " for 1 slot" if entry["slots"] == 1 else f" for {entry['slots']} slots"
    detail = _amount(entry) + detail
    detail += f" in slot {entry['slot']}" if "slot" in entry else ""
    detail += f", device {entry['device']}" if "device" in entry else ""
    detail += f", noticed by bus {entry['by']}" if "by" in entry else ""
    detail += ", by hand" if entry.get("by_hand") else ""
    if "checkpoint" in entry:
        detail = f" from iteration {entry['checkpoint']}" if entry["checkpoint"] else " from set-up"
    when = float(entry["seconds"]), int(entry["iteration"])
    return Event(*when, str(entry["event"]), where, detail, lasts_s)


def _amount(entry: dict[str, Any]) -> str:
    """What a loss, a delay or the request was set to."""
    if "probability" in entry:
        return f" of {100 * entry['probability']:g}%"
    if "ms" in entry:
        return f" of {entry['ms']:g}\N{NO-BREAK SPACE}ms"
    if "share" in entry:
        return f" moved to {100 * entry['share']:g}% of the band"
    if "p_kw" in entry:
        return f" moved to {entry['p_kw']:,g}\N{NO-BREAK SPACE}kW"
    return " handed back" if entry["event"] == "request" else ""


def _clock(result: Result, events: list[Event], end_s: float) -> tuple[Array, Array]:
    """Iterations and their times, as far as they are known. A plan counts only iterations."""
    checks = result.convergence or {"seconds": np.empty(0), "iteration": np.empty(0)}
    known = [(0.0, 0), (end_s, result.iterations), *((e.seconds, e.iteration) for e in events)]
    known += zip(checks["seconds"], checks["iteration"], strict=True)
    seconds, iterations = np.array(sorted(known), float).T
    return np.maximum.accumulate(iterations), seconds


def _where(fault: Fault) -> str:
    is_of_buses = isinstance(fault, Compute) or (isinstance(fault, Outages) and fault.of == "buses")
    if is_of_buses or not isinstance(fault, OnLines | Partition):
        return f"bus {bus}" if (bus := getattr(fault, "bus", None)) else "every bus"
    lines = fault.lines if isinstance(fault, OnLines) else [fault.link]
    if named := ", ".join((" → " if fault.one_way else " – ").join(line) for line in lines):
        return f"link{'s' * (len(lines) > 1)} {named}"
    return f"the links of bus {bus}" if (bus := getattr(fault, "bus", None)) else "every link"


def _settings(fault: Fault) -> str:
    values = [
        (field.name, getattr(fault, field.name), field.default)
        for field in dataclasses.fields(fault)
        if field.name not in ("kind", "bus", "link", "links", "one_way", "of")
    ]
    return ", ".join(f"{name} = {value:g}" for name, value, usual in values if value != usual)
