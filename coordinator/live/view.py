"""What onlookers see, as data for JSON. docs/guides/live.md describes it."""

from collections import deque
from collections.abc import Mapping
from dataclasses import asdict, replace
from math import isfinite, sqrt
from typing import Any

import numpy as np

from feederflex.agents.hosting.notices import Advanced, Checked, Statuses
from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.analysis.day import missed_kw
from feederflex.coordinator.live import phases
from feederflex.coordinator.live.manual_faults import Condition
from feederflex.coordinator.operation.day import Day
from feederflex.coordinator.report.charts import slot_axis
from feederflex.coordinator.report.day import MET_WITHIN_KW, day_ending
from feederflex.coordinator.report.feeder import lay_out, role_of, shortened
from feederflex.coordinator.results.events import Delivered, Event, Finished, Incident
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.offers import revenue_by_check
from feederflex.coordinator.results.phase_rows import Supplies
from feederflex.coordinator.results.summary import Summary, is_deliverable
from feederflex.coordinator.results.tables import EXTRA_TABLES
from feederflex.coordinator.runtimes.world import Stoppage
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem

FORMAT = 1
_MOST_EVENTS, _MOST_CHECKS = 200, 400
_ROW = "p_up_kw", "p_low_kw", "request_kw", "metered_kw", "v_lowest_pu", "v_highest_pu"
_OUTCOME_KEYS = (
    "status",
    "reason",
    "iterations",
    "solve_s",
    "virtual_s",
    "geomean_width_kw",
    "device_width_kw",
    "bound_kw",
    "revenue",
    "revenue_bound",
    "missed_kwh",
    "device_breaches",
    "network_breaches",
    "messages",
    "bytes",
)


def feeder_of(scenario: Scenario, problem: Problem, requested_slots: int | None) -> dict[str, Any]:
    """Return what never changes on the page. Only a day has `requested_slots`."""
    cells, network = lay_out(problem), problem.network()
    places, supplies = network.voltage_places, Supplies(problem)
    limits = dict(zip(places.owners, places.limits_pu.T.round(6).tolist(), strict=True))
    buses = [
        {
            **{"name": bus.name, "label": shortened(bus.name), "role": role_of(bus)},
            **{"parent": bus.line and bus.line.parent, "cell": cells[bus.name]},
            **{"devices": [device.id for device in bus.devices], "limits_pu": limits.get(bus.name)},
            "primary": supplies.of(row, "a") if row in supplies.primaries else None,
        }
        for row, bus in enumerate(problem.buses)
    ]
    axis = slot_axis(scenario)
    return {
        "format": FORMAT,
        "name": scenario.name,
        "slots": scenario.profiles.slots,
        "operates": requested_slots is not None,
        "requested_slots": requested_slots,
        "power_flow": scenario.feeder.power_flow,
        "utility": problem.goal.utility,
        "time_axis": {"title": axis.title, "ticks": axis.ticks, "names": axis.names},
        "buses": buses,
        "limits_pu": [scenario.feeder.v_min_pu, scenario.feeder.v_max_pu],
        "has_phases": network.has_phases,
        "phases": phases.phases_on_page(problem),
        "regulators": [regulator.name for regulator in network.regulators],
    }


def day_state(day: Day | None, planning_from: int | None) -> dict[str, Any]:
    """Return the keys of the state that only a day fills."""
    if not day:
        keys = "request", "next_request", "planning_from"
        return dict.fromkeys(keys) | {"plan_is_due": False, "plans": []}
    request = day.next_request()
    return {
        "request": day.state.moved,
        "next_request": request and {key: _number(value) for key, value in request.items()},
        "planning_from": planning_from,
        "plan_is_due": day.is_plan_due,
        "plans": [
            dict(zip(EXTRA_TABLES["plans"].split(), row, strict=True)) for row in day.state.plans
        ],
    }


class View:
    def __init__(self, problem: Problem, slot_minutes: float) -> None:
        self._problem, self._slot_hours = problem, slot_minutes / 60
        self._glimpses: dict[str, list[Any]] = {
            bus: [0, "starting", None, []] for bus in problem.bus_index
        }
        self._voltages: list[float] = []  # the plant's
        self._readings: list[phases.Readings] = []  # likewise, on an unbalanced feeder
        self._supplies = Supplies(problem)
        self._checks: list[dict[str, Any]] = []
        self._slots: list[dict[str, Any]] = []
        self._events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)
        self.iteration, self._epoch = 0, 0  # the substation's furthest
        self._outcome: dict[str, Any] | None = None

    def hear(self, event: Event) -> None:
        match event:
            case Statuses(buses):
                self._glimpses |= buses
                own = self._glimpses[self._problem.substation.name][0]
                self.iteration = max(self.iteration, own)
            case Advanced(iteration):
                self.iteration = max(self.iteration, iteration)
            case Checked(epoch, finding):
                earlier = self._checks if epoch == self._epoch else []
                thinned = earlier[:: 1 + len(earlier) // _MOST_CHECKS]
                self._checks, self._epoch = [*thinned, self._check(finding)], epoch
            case Delivered(slot, row, voltages):
                own = dict(zip(_ROW, row, strict=False))
                missed = missed_kw(np.array(own["request_kw"]), np.array(own["metered_kw"]))
                numbers = {key: _number(value) for key, value in own.items()}
                self._slots.append({"slot": slot, **numbers, "missed_kw": float(missed)})
                if self._problem.network_model.has_phases:
                    self._readings = phases.as_delivered(self._problem, event)
                    self._slots[-1] |= phases.over_feeder(self._readings, self._supplies)._asdict()
                else:
                    self._voltages = voltages.tolist()
            case Incident(seconds, iteration, kind, details):
                self._events.append(
                    {"seconds": seconds, "iteration": iteration, "event": kind} | details
                )
            case Finished(summary):
                self._outcome = _outcome(summary, self._missed_kw)

    @property
    def _missed_kw(self) -> Array:
        return np.array([slot["missed_kw"] for slot in self._slots])

    def _check(self, finding: Finding) -> dict[str, Any]:
        safe_kw = KW_PER_MW * finding.safe.width if finding.safe else None
        check = {
            "iteration": finding.iteration,
            "width_kw": _number(KW_PER_MW * finding.width),
            "bound_kw": _number(KW_PER_MW * finding.bound),
            "safe_width_kw": _number(safe_kw),
        }
        goal = self._problem.goal.from_slot(len(self._slots))  # a new plan sells only what is left
        revenues = revenue_by_check(replace(self._problem, goal=goal), [finding])
        return check | {key: _number(float(column[0])) for key, column in revenues.items()}

    def state(
        self, stoppages: Mapping[str, Stoppage], lost: list[str], lines: Mapping[str, Condition]
    ) -> dict[str, Any]:
        """Return the run's state, with buses and their lines in the feeder's order."""
        sums: dict[frozenset[str], list[int]] = {}
        for name, (*_, sent) in self._glimpses.items():
            for receiver, *counts in sent:
                before = sums.get(ends := frozenset((name, receiver)), [0, 0, 0])
                sums[ends] = [old + new for old, new in zip(before, counts, strict=True)]
        buses, away, readings = [], set(lost), self._phase_readings()
        for row, bus in enumerate(self._problem.buses):
            iteration, state, *_ = self._glimpses[bus.name]
            state = stoppages.get(bus.name, state)
            if self._outcome and state not in ("dead", "failed"):
                state = "stopped"
            own = {"state": state, "lost": bus.name in away, "iteration": iteration}
            own |= {"v_pu": self._voltage_span(row, readings), "line": None}
            if readings:
                own |= readings[row]._asdict()
            if bus.line:
                ends = frozenset((bus.name, bus.line.parent))
                counted = dict(
                    zip(("messages", "bytes", "dropped"), sums.get(ends, [0] * 3), strict=True)
                )
                own["line"] = counted | asdict(lines[bus.name])
            buses.append(own)
        missed, whole = self._missed_kw, phases.over_feeder(readings, self._supplies)
        return {
            "iteration": self.iteration,
            "buses": buses,
            "checks": self._checks,
            "slots": list(self._slots),
            "missed_kwh": round(float(missed.sum()) * self._slot_hours, 6),
            "missed_slots": int((missed > MET_WITHIN_KW).sum()),
            "events": list(self._events),
            "outcome": self._outcome,
            "by_phase": whole._asdict() if readings else None,
        }

    def _phase_readings(self) -> list[phases.Readings]:
        """Return each bus's, or none on a balanced feeder."""
        if self._readings or not self._problem.network_model.has_phases:
            return self._readings
        return [
            phases.as_checked(self._problem, row, self._glimpses[bus][2])
            for bus, row in self._problem.bus_index.items()
        ]

    def _voltage_span(self, row: int, readings: list[phases.Readings]) -> list[float | None]:
        if readings:
            voltages = [voltage for span in readings[row].legs.values() for voltage in span]
        elif self._voltages:
            voltages = [self._voltages[row]]
        else:
            squared = self._glimpses[self._problem.buses[row].name][2]
            voltages = [sqrt(max(value, 0.0)) for value in squared or ()]
        return [_number(min(voltages, default=None)), _number(max(voltages, default=None))]


def _outcome(summary: Summary, missed: Array) -> dict[str, Any]:
    """Return the summary's own figures, and the words and colour that head the page."""
    is_offered, gap = is_deliverable(summary), summary.get("proved_gap")
    headline, details = summary["status"], [summary["reason"]]
    if "missed_kwh" in summary:
        style, headline, details = day_ending(summary, missed)
        is_offered = True
    elif not is_offered:
        style = "warn" if summary["status"] == "interrupted" else "bad"
    else:
        style = "warn" if summary["lost"] else "good"
        if breaches := summary.get("ac_breaches"):
            style, headline = "warn", f"{headline}, but only in the linear model"
            details = [*breaches, *details]
    return {key: summary.get(key) for key in _OUTCOME_KEYS} | {
        "has_band": is_offered,
        "proved_gap_in_words": None if gap is None else percent_in_words(gap),
        "style": style,
        "headline": headline,
        "details": details,
    }


def _number(value: float | None) -> float | None:
    return round(value, 6) if value is not None and isfinite(value) else None
