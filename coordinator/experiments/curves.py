"""The field's standard plot: error against iterations, bytes or seconds, with the seeds' spread."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullFormatter

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.experiments.layout import Layout, Legend, colour, dashes, log_ticks
from feederflex.coordinator.experiments.rows import Row
from feederflex.coordinator.optimum.limits import DEVICE_ACCURACY
from feederflex.coordinator.results.folder import read_summary
from feederflex.coordinator.results.tables import Table, read_columns
from feederflex.scenarios.arrays import Array

CAPTION = "Median and range across seeds. A dot marks the median run's end."
# The file's name, its two columns of `_points`, and their titles.
_ERROR = "gap of the safe band to the central optimum"
CURVES = {
    "error_against_iterations": ("iteration", "gap", "iterations", _ERROR),
    "error_against_bytes": ("bytes", "gap", "bytes sent", _ERROR),
    "error_against_seconds": ("seconds", "gap", "seconds", _ERROR),
    "breach_against_iterations": (
        "iteration",
        "voltage_breach_pu",
        "iterations",
        "worst voltage breach (pu)",
    ),
}
_SMALLEST = 1e-7  # the central solver is no more exact, and a log scale has no zero
_POINTS = 200


class Curves:
    """With cases, each has a colour and all else is panels. Without, the colours are those of x."""

    def __init__(self, layout: Layout, folder: Path) -> None:
        self.layout, self._read = layout, cache(lambda run_dir: _progress(folder / run_dir))
        self.panels = layout.panels
        if layout.has_cases and layout.series_key:
            self.panels = [panel | {layout.x: x} for panel in layout.panels for x in layout.xs]

    def has(self, name: str, rows: list[Row]) -> bool:
        return any(self._points(name, row) for row in rows)

    def draw(self, name: str, axes: Axes, rows: list[Row]) -> Iterator[Row]:
        """Yields what it draws."""
        x, y, x_title, y_title = CURVES[name]
        axes.set(xscale="log", yscale="log", xlabel=x_title, ylabel=y_title)
        for number, cells in self.layout.cells(rows):
            for place, runs in enumerate(cells):
                if found := list(filter(None, (self._points(name, row) for row in runs))):
                    xs, (low, median, high) = spread(found)
                    style = self._style(number, place)
                    axes.plot(xs, median, **style, linewidth=1.3, markevery=[-1])
                    axes.fill_between(xs, low, high, color=style["color"], alpha=0.2, linewidth=0)
                    keys = self.layout.keys_of(runs[0])
                    for point in np.column_stack([xs, median, low, high]).tolist():
                        yield keys | dict(
                            zip((x, f"{y}_median", f"{y}_least", f"{y}_most"), point, strict=True)
                        )
        if axes.lines:
            low, high = axes.dataLim.intervalx
            axes.update_datalim([(min(low, high / 6), 1e-4), (high, 1e-3)])  # for labelled ticks
            axes.autoscale_view()
            axes.xaxis.set_major_locator(log_ticks(*axes.get_xlim()))
        axes.xaxis.set_major_formatter(EngFormatter(sep="") if x == "bytes" else "{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())

    @property
    def legend(self) -> Legend:
        layout = self.layout
        names = list(enumerate(layout.series_names()))
        if layout.has_cases and layout.series_key:
            return [(name, self._style(number, 0)) for number, name in names]
        colours: Legend = [
            (layout.named(layout.x, x), {"color": colour(place, len(layout.xs))})
            for place, x in enumerate(layout.xs)
        ]
        greys = [(name, self._style(number, 0) | {"color": "0.3"}) for number, name in names]
        return colours[:: -(-len(colours) // 20)] + greys

    def _style(self, number: int, place: int) -> dict[str, Any]:
        layout = self.layout
        style = layout.style(number) | {"linestyle": dashes(number), "markersize": 4}
        is_by_series = layout.has_cases and layout.series_key
        return style if is_by_series else style | {"color": colour(place, len(layout.xs))}

    def _points(self, name: str, row: Row) -> tuple[Array, Array] | None:
        table = self._read(row["run_dir"]) if row["iterations"] else {}
        table = table | _gap(table, row)
        if not {*CURVES[name][:2]} <= table.keys():
            return None
        xs, ys = (table[column].astype(float) for column in CURVES[name][:2])
        is_shown = (xs > 0) & np.isfinite(ys)
        xs, ys = np.maximum.accumulate(xs[is_shown]), np.maximum(np.abs(ys[is_shown]), _SMALLEST)
        return (xs, ys) if len(xs) else None


def _gap(table: Table, row: Row) -> Table:
    """The safe band's gap, as the column `gap`. It is 1 while there is no safe band."""
    if "safe_gap" in table:
        return {"gap": table["safe_gap"]}
    if "gap" in table:  # a stored curve with no safe bands: an iterate counts if it is safe itself
        is_safe = table["voltage_breach_pu"] <= VOLTAGE_ACCURACY_PU
        is_safe &= table.get("overload", 0.0) <= RATING_ACCURACY
        is_safe &= table.get("baseline_breach_kw", 0.0) <= DEVICE_ACCURACY
        return {"gap": np.where(is_safe, table["gap"], 1.0)}
    for safe, best in (("safe_revenue", "central_revenue"), ("safe_width_kw", "central_width_kw")):
        if safe in table:
            found = np.nan_to_num(table[safe].astype(float))
            return {"gap": 1 - found / row[best]} if row.get(best) else {}
    return {}


def spread(curves: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The least, median and most at each x. A run has its latest error, also after its end."""
    first, last = max(xs[0] for xs, _ in curves), float(np.median([xs[-1] for xs, _ in curves]))
    every = np.unique(np.concatenate([[first, last], *(xs for xs, _ in curves)]))
    grid = every[(first <= every) & (every <= max(first, last))]
    if len(grid) > _POINTS:
        wanted = np.geomspace(grid[0], grid[-1], _POINTS)
        grid = np.unique(grid[np.searchsorted(grid, wanted).clip(max=len(grid) - 1)])
    held = [ys[np.searchsorted(xs, grid, side="right") - 1] for xs, ys in curves]
    return grid, np.percentile(held, [0, 50, 100], axis=0)


def _progress(run: Path) -> Table:
    """Read a run's curve, or else its agents' checks, unless a fault may have misled them."""
    summary = read_summary(run)
    if "curve.csv" in summary["extra_files"]:
        return read_columns(run / "curve.csv")
    is_misled = "gap" in summary or (summary["status"] == "safe" and summary["proved_gap"] is None)
    return {} if is_misled else read_columns(run / "convergence.csv")
