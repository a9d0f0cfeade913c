"""results.csv: a row for each run, read back from its folder."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.experiments.changes import edited_code
from feederflex.coordinator.experiments.combinations import Study
from feederflex.coordinator.experiments.files import cell
from feederflex.coordinator.experiments.folder import ExperimentFolder, finished_summary
from feederflex.coordinator.experiments.gathering import gathering_bytes
from feederflex.coordinator.experiments.jobs import Job
from feederflex.coordinator.experiments.manifest import RUNS
from feederflex.coordinator.results.summary import ACCURACIES, device_width_of, merit_of
from feederflex.coordinator.results.tables import Table, read_columns
from feederflex.coordinator.results.timing import USES
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.tables import write_table
from feederflex.scenarios.problem import build_problem

Row = dict[str, Any]

SUCCESSES = ("converged", "degraded", "safe")
_FIGURES = (
    *("geomean_width_kw", "central_width_kw", "bound_kw", "voltage_breach_pu"),
    *("iterations", "rounds"),
    *("messages", "bytes", "busiest_link_bytes", "gathering_bytes"),
    *("retransmit_bytes", "dropped", "restarts"),
    *("wall_s", "solve_s", "virtual_s"),
)
_COLUMNS = (
    *("run_dir", "gap", "status", *_FIGURES, "algorithm", "runtime", "lost", "reason"),
    *("device_width_kw", "mean_loss_kw", "proved_gap", "medium_bytes"),
    *(f"{use}_s" for use in USES),
)
SAFE_GAP = "safe_gap"
_MEASURES = "iterations", "bytes", "seconds"
_OF_RESERVE = "revenue", "revenue_bound", "central_revenue"
_OF_A_DAY = "missed_kwh", "device_breaches", "network_breaches", "overruled"


def gather(study: Study, folder: ExperimentFolder, errors: Mapping[str, str]) -> list[Row]:
    """Return a row for each run. `errors` says, by run folder, why a run left no status."""
    optima = [finished_summary(job) for job in folder.central_jobs]
    best_kw = [device_width_of(s) if s and s["status"] == "converged" else None for s in optima]
    merits = [merit_of(s) if s and s["status"] == "converged" else None for s in optima]
    gathering = [gathering_bytes(build_problem(scenario)) for scenario in study.scenarios]
    rows, columns = [], _columns(study)
    for (combination, seed), job in zip(study.runs, folder.run_jobs, strict=True):
        summary, merit = finished_summary(job), None
        if summary is None:
            reason = f"the run broke off: {errors.get(job.out, 'its folder holds no result')}"
            found = job.options | {"status": "failed", "reason": reason, "lost": ""}
        elif combination.settings and edited_code(summary, combination.settings):
            raise InputError(
                f"{summary['algorithm']}: was edited while the experiment ran, so the runs cannot "
                "be compared; start afresh with --force"
            )
        else:
            found, merit = job.options | _figures(job, summary), merit_of(summary)
        best = merits[combination.scenario]
        found |= {
            "run_dir": f"{RUNS}/{Path(job.out).name}",
            "gap": round(1 - merit / best, 9) + 0.0 if best and merit is not None else None,
            "central_width_kw": best_kw[combination.scenario],
            "central_revenue": best if "revenue" in found else None,
            "gathering_bytes": gathering[combination.scenario],
        }
        found[SAFE_GAP] = found["gap"] if found["status"] in SUCCESSES else _last_gap(job, found)
        rounds = None if found["lost"] else combination.rounds_per_iteration  # the depth changed
        if rounds is not None and found["status"] != "failed":
            found["rounds"] = found["iterations"] * rounds
        row = {key: cell(value) for key, value in combination.swept.items()} | {"seed": seed}
        rows.append(row | {name: found.get(name) for name in columns if name not in row})
    return rows


def _columns(study: Study) -> list[str]:
    """Return the columns that follow the swept keys and the seed."""
    columns = list(_COLUMNS)
    columns += [cost_column(measure, name) for name in ACCURACIES for measure in _MEASURES]
    if any(combination.day for combination in study.combinations):
        columns += _OF_A_DAY
    if any(scenario.objective.utility == "reserve" for scenario in study.scenarios):
        columns += _OF_RESERVE
    return [*columns, SAFE_GAP]


def cost_column(measure: str, accuracy: str) -> str:
    """Return the name of a column such as bytes_to_0.1pct."""
    return f"{measure}_to_{accuracy.replace('%', 'pct')}"


def write_rows(rows: list[Row], path: Path) -> None:
    write_table(path, list(rows[0]), (list(row.values()) for row in rows))


def as_columns(rows: list[Row]) -> Table:
    """Turn rows into arrays by column. A column of numbers has NaN for an empty cell."""
    table = {}
    for name in rows[0]:
        cells = [row[name] for row in rows]
        if all(value is None or _is_number(value) for value in cells):
            table[name] = np.array([np.nan if value is None else value for value in cells])
        else:
            table[name] = np.array(cells, object)
    return table


def _figures(job: Job, summary: dict[str, Any]) -> Row:
    """Return a finished run's summary, flattened, with some totals from its tables."""
    links, agents = (read_columns(Path(job.out, f"{name}.csv")) for name in ("links", "agents"))
    by_line: Counter[frozenset[str]] = Counter()
    for *ends, size in zip(links["sender"], links["receiver"], links["bytes"], strict=True):
        by_line[frozenset(ends)] += int(size)
    figures = dict(summary)
    for use, seconds in summary.get("time_spent_s", {}).items():
        figures[f"{use}_s"] = seconds
    for accuracy, cost in summary.get("cost_to", {}).items():
        for measure, spent in (cost or {}).items():
            figures[cost_column(measure, accuracy)] = spent
    return figures | {
        "rounds": _counted_rounds(job, summary),
        "busiest_link_bytes": max(by_line.values(), default=0),
        "retransmit_bytes": int(links["bytes"][links["kind"] == "retransmit"].sum()),
        "dropped": int(links["dropped"].sum()),
        "restarts": int(agents["restarts"].sum()),
        "lost": " ".join(summary["lost"]),
    }


def _counted_rounds(job: Job, summary: Mapping[str, Any]) -> int | None:
    if "cost_to" not in summary or summary["status"] == "failed":
        return None
    rounds = read_columns(Path(job.out, "curve.csv"))["rounds"]
    return int(rounds[-1]) if len(rounds) and np.isfinite(rounds[-1]) else None


def _last_gap(job: Job, summary: Mapping[str, Any]) -> float | None:
    """Return the gap of the safe band that was cut from an unfinished run's last iterate."""
    if "cost_to" not in summary or summary["status"] == "failed":
        return None
    gaps = read_columns(Path(job.out, "curve.csv")).get(SAFE_GAP, np.empty(0))
    return float(gaps[-1]) if len(gaps) and np.isfinite(gaps[-1]) else None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
