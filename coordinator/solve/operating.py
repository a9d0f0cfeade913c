"""The end of a day of operation: its first plan as a run's result, and then its own figures."""

from typing import Any, cast

import numpy as np

from feederflex.coordinator.analysis.day import day_figures, day_tables, phase_tables
from feederflex.coordinator.operation.day import Day
from feederflex.coordinator.results.summary import Summary, is_deliverable
from feederflex.coordinator.results.tables import EXTRA_TABLES, Table, from_rows
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.solve.conclusion import conclude
from feederflex.coordinator.solve.recording import Recording
from feederflex.scenarios.arrays import Array


def first_plan(recording: Recording, supervisor: Supervisor) -> tuple[dict[str, Any], Array] | None:
    """What its conclusion enters in the summary, and its set-points. None without a band."""
    summary = recording.summary.copy()
    setpoints = conclude(supervisor, recording.scenario, summary)
    entered = {k: v for k, v in summary.items() if recording.summary.get(k, ...) != v}
    return (entered, setpoints) if is_deliverable(summary) else None


def conclude_day(day: Day, supervisor: Supervisor, summary: Summary) -> dict[str, Table]:
    """Enter the status and the figures in `summary`, and return the tables."""
    state, actual = day.state, day.inputs.actual
    summary |= cast(Summary, state.outcome)
    if state.slot < day.inputs.slots:
        summary["status"] = "interrupted"
        summary["reason"] = f"stopped on request, after {state.slot} of {day.inputs.slots} slots"
    powers = np.moveaxis(np.reshape(state.powers, (state.slot, len(actual.devices), 2)), 0, -1)
    written = day_tables(actual, np.reshape(state.rows, (-1, 8)), powers)
    summary |= cast(Summary, day_figures(actual, **written))
    summary |= {"overruled": state.overruled, "out_of_reach": state.hopeless}
    if (state.moved or state.was_moved) and state.slot == day.inputs.slots:
        day.inputs.as_asked(written["operation"]["request_kw"], supervisor.folder.path)
    written |= phase_tables(actual, written["delivered"], state.slot)
    return written | {"plans": from_rows(EXTRA_TABLES["plans"], state.plans)}
