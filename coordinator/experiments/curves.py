"""The field's standard plot: error against iterations, bytes or seconds, with the seeds' spread."""

from collections.abc import Iterator
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullFormatter

from feederflex.coordinator.experiments.layout import Layout, Legend, colour, dashes, log_ticks
from feederflex.coordinator.experiments.rows import Row
from feederflex.coordinator.experiments.upgrades import upgrade_curve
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
_MOST_COLOURS_NAMED = 20


class Curves:
    """Draws the curves. Colours tell cases apart, or without cases the values along x."""

    def __init__(self, layout: Layout, folder: Path) -> None:
        self.layout, self._read = layout, cache(lambda run_dir: _progress(folder / run_dir))
        self.panels = layout.panels
        if layout.has_cases and layout.series_key:
            self.panels = [panel | {layout.x: x} for panel in layout.panels for x in layout.xs]

    def has(self, name: str, rows: list[Row]) -> bool:
        return any(self._points(name, row) for row in rows)

    def draw(self, name: str, axes: Axes, rows: list[Row]) -> Iterator[Row]:
        """Draw one plot, and yield its points for the plot's CSV file."""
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
        return colours[:: ceil(len(colours) / _MOST_COLOURS_NAMED)] + greys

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
    """Return the safe band's gap, as the column `gap`. It is 1 while there is no safe band."""
    if "safe_gap" in table:
        return {"gap": table["safe_gap"]}
    for safe, best in (("safe_revenue", "central_revenue"), ("safe_width_kw", "central_width_kw")):
        if safe in table:
            found = np.nan_to_num(table[safe].astype(float))
            return {"gap": 1 - found / row[best]} if row.get(best) else {}
    return {}


def spread(curves: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the least, median and most at each x. A run keeps its last error after its end."""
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
        return upgrade_curve(read_columns(run / "curve.csv"))
    is_misled = "gap" in summary or (summary["status"] == "safe" and summary["proved_gap"] is None)
    return {} if is_misled else read_columns(run / "convergence.csv")
