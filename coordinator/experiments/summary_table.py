"""One table for a paper: a row for each combination, with the medians over its seeds."""

import re
import statistics
from collections.abc import Mapping
from itertools import groupby
from math import inf
from pathlib import Path
from typing import NamedTuple

from feederflex.coordinator.experiments.folder import SUMMARIES
from feederflex.coordinator.experiments.latex import as_latex
from feederflex.coordinator.experiments.rows import SAFE_GAP, SUCCESSES, Row, cost_column
from feederflex.coordinator.results.summary import ACCURACIES
from feederflex.scenarios.inputs.tables import write_table


class _Cost(NamedTuple):
    column: str
    unit: str
    heading: str


_UNITS = {"iterations": "iterations", "bytes": "MB", "seconds": "s"}
_PROOF = "proof"
_COSTS = [
    _Cost(cost_column(measure, goal), unit, f"to {goal}")
    for goal in (*ACCURACIES, _PROOF)
    for measure, unit in _UNITS.items()
]
_MISSED = _Cost("missed_kwh", "kWh", "missed")
_LAST_GAP = _Cost("last_gap_pct", "%", "last gap")


def write_summaries(rows: list[Row], titles: Mapping[str, str], folder: Path) -> None:
    """Write the table as CSV, Markdown and LaTeX. `titles` has a title for each swept key."""
    groups: dict[tuple[str | float, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in titles), []).append(
            row | _proof(row) | _last_gap(row)
        )
    costs = [*_COSTS, _MISSED] if _MISSED.column in rows[0] else _COSTS
    costs = [*costs, _LAST_GAP]
    found = [
        (list(key), _counts(runs), [_median(runs, cost.column) for cost in costs])
        for key, runs in groups.items()
    ]
    write_table(
        folder / SUMMARIES[0],
        [*titles, "runs", "succeeded", *(cost.column for cost in costs)],
        ([*key, *counts, *medians] for key, counts, medians in found),
    )

    shown = [
        [
            *map(str, key),
            f"{succeeded}/{runs}",
            *(_spelled(value, cost.unit) for value, cost in zip(medians, costs, strict=True)),
        ]
        for key, (runs, succeeded), medians in found
    ]
    first = [*titles.values(), "succeeded"]
    (folder / SUMMARIES[1]).write_text(_markdown(first, costs, shown), encoding="utf-8")
    (folder / SUMMARIES[2]).write_text(_latex(first, costs, shown), encoding="utf-8")


def _counts(runs: list[Row]) -> list[int]:
    return [len(runs), sum(run["status"] in SUCCESSES for run in runs)]


def _median(runs: list[Row], column: str) -> float | None:
    """Return a cost's median. A run that never got there counts as the dearest of all."""
    median: float = statistics.median(inf if run[column] is None else run[column] for run in runs)
    return None if median == inf else round(median, 6)


def _proof(run: Row) -> Row:
    spent = run | {"seconds": run["solve_s"] if run["virtual_s"] is None else run["virtual_s"]}
    is_proved = run["status"] in ("converged", "degraded")
    return {cost_column(name, _PROOF): spent[name] if is_proved else None for name in _UNITS}


def _last_gap(run: Row) -> Row:
    gap = run.get(SAFE_GAP)
    return {_LAST_GAP.column: None if gap is None else 100 * gap}


def _spelled(value: float | None, unit: str) -> str:
    if value is None:
        return "–"
    if unit == "%":
        return f"{round(value, 2) + 0.0:.2f}" if value < 10 else f"{value:.0f}"
    value /= 1e6 if unit == "MB" else 1
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _markdown(first: list[str], costs: list[_Cost], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return (
            "| "
            + " | ".join(re.sub(r"([\\`*_\[\]<>|&~$!:@])", r"\\\1", cell) for cell in cells)
            + " |\n"
        )

    header = [*first, *(f"{cost.unit} {cost.heading}" for cost in costs)]
    rule = "|---" * (len(first) - 1) + "|--:" * (len(costs) + 1) + "|\n"
    return line(header) + rule + "".join(map(line, rows))


def _latex(first: list[str], costs: list[_Cost], rows: list[list[str]]) -> str:
    """Return LaTeX that needs no package. With graphicx, a table that is too wide is scaled."""

    def text(cell: str) -> str:
        return "--" if cell == "–" else as_latex(cell)

    def line(cells: list[str]) -> str:
        return " & ".join(map(text, cells)) + r" \\"

    headings = (
        rf"\multicolumn{{{len(list(under))}}}{{c}}{{{text(heading)}}}"
        for heading, under in groupby(cost.heading for cost in costs)
    )
    names = [*first[:-1], "ok", *(cost.unit.replace("iterations", "iter.") for cost in costs)]
    lines = [
        r"\begingroup\footnotesize\setlength{\tabcolsep}{2.5pt}%",
        r"\sbox0{%",
        rf"\begin{{tabular}}{{@{{}}{'l' * (len(first) - 1)}{'r' * (len(costs) + 1)}@{{}}}}",
        r"\hline",
        " & " * len(first) + " & ".join(headings) + r" \\",
        line(names),
        r"\hline",
        *map(line, rows),
        r"\hline",
        r"\end{tabular}}%",
        r"\ifdefined\resizebox\ifdim\wd0>\linewidth",
        r"\sbox2{\usebox0}\sbox0{\resizebox{\linewidth}{!}{\usebox2}}\fi\fi",
        r"\noindent\usebox0\endgroup",
    ]
    return "\n".join(lines) + "\n"
