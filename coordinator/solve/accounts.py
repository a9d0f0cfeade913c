"""What a run spent, and on what: its traffic, its time and its records."""

from collections.abc import Iterable

import numpy as np

from feederflex.agents.hosting.notices import Ledger
from feederflex.coordinator.results import recorded, tables, usage
from feederflex.coordinator.results.folder import TIMES
from feederflex.coordinator.results.offers import revenue_by_check
from feederflex.coordinator.results.result import read_events
from feederflex.coordinator.results.summary import Summary
from feederflex.coordinator.results.tables import Table
from feederflex.coordinator.results.timing import CriticalPath, Log, joined
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.settings.warnings import show

_MISSING_COUNTS = "what a killed agent sent after it last recorded its counts may be missing"


def settle_accounts(supervisor: Supervisor, summary: Summary) -> dict[str, Table]:
    """Enter the totals in `summary`, and return the tables."""
    problem, history, virtual = supervisor.problem, supervisor.history, summary["runtime"] == "sim"
    ledgers = {bus: supervisor.ledger(bus) for bus in problem.bus_index}
    findings = [history.findings[key] for key in sorted(history.findings)]
    placements, restarts = supervisor.placements, history.restarts
    written = {
        "links": tables.links_table(ledgers),
        "agents": tables.agents_table(problem, placements, restarts, ledgers, virtual),
        "convergence": tables.convergence_table(findings, ledgers)
        | revenue_by_check(supervisor.problem, findings),
    }
    if any(ledger.traffic.carried for ledger in ledgers.values()):
        written["channels"] = usage.channels_table(
            ledgers, supervisor.rules.plan, supervisor.seconds
        )
    were_restarted = max(history.starts.values(), default=0) > 1
    were_killed = were_restarted or len(supervisor.reports) < len(ledgers)
    summary |= {
        "messages": int(written["links"]["messages"].sum()),
        "bytes": int(written["links"]["bytes"].sum()),
        "medium_bytes": int(written["links"]["medium_bytes"].sum()),
        "launcher_bytes": supervisor.launcher_bytes,
        "faults_fired": _faults_fired(supervisor, ledgers.values()),
        "counts_note": _MISSING_COUNTS if were_killed else None,
        "virtual_s": round(supervisor.seconds, 9) if virtual else None,
    }
    if logs := joined(supervisor.times, problem.bus_index):
        events, names = read_events(supervisor.folder.path), list(problem.bus_index)
        path = CriticalPath(logs, names, events, supervisor.answer, supervisor.began_s)
        summary["time_spent_s"], written["delays"] = path.totals, usage.delays_table(path)
        if summary["trace"]:
            _save_times(supervisor, logs)
    if summary.get("record"):
        _save_records(supervisor, summary)
    return written


def _faults_fired(supervisor: Supervisor, ledgers: Iterable[Ledger]) -> dict[str, bool]:
    """Whether each has had any effect, by its place in the plan from 1, and its kind."""
    struck = set(supervisor.history.fired).union(*(ledger.traffic.struck for ledger in ledgers))
    faults = enumerate(supervisor.rules.plan.faults)
    return {f"{index + 1} ({fault.kind})": index in struck for index, fault in faults}


def _save_times(supervisor: Supervisor, logs: list[Log]) -> None:
    """For `timeline`."""
    work = [
        np.column_stack([log.wakes[:, 1], log.wakes[:, 5], [*log.wakes[1:, 4], log.idle_since]])
        for log in logs
        if len(log.wakes)
    ]
    spans = np.concatenate([np.empty((0, 3)), *work])
    arrivals = np.concatenate([log.arrivals for log in logs])
    arrays = {"work": spans[np.isfinite(spans[:, 2])], "arrivals": arrivals}
    recorded.save_arrays(supervisor.folder.path / TIMES, arrays)


def _save_records(supervisor: Supervisor, summary: Summary) -> None:
    records = supervisor.folder.assemble_records()
    if records[recorded.ITERATIONS]:
        missing = [name for name in summary["record"] if name not in records]
        show(
            warnings := [f"--record {name}: no agent had numbers of that name" for name in missing]
        )
        summary["warnings"] = [*summary["warnings"], *warnings]
