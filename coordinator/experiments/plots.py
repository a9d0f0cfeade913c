"""The plots of an experiment: each figure against a swept key, and the curves."""

from functools import partial
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from feederflex.agents.stopping.finding import VOLTAGE_ACCURACY_PU
from feederflex.coordinator.experiments import curves
from feederflex.coordinator.experiments.combinations import Study
from feederflex.coordinator.experiments.files import split_option
from feederflex.coordinator.experiments.layout import (
    Draw,
    Layout,
    Legend,
    label_plainly,
    log_ticks,
    page_of,
    plain,
    spans_decades,
)
from feederflex.coordinator.experiments.rows import SAFE_GAP, SUCCESSES, Row
from feederflex.scenarios.inputs.tables import write_table

_FIGURES = {
    "gap": "safe band below the central optimum (%)",
    "proved_gap": "proved gap of a safe band (%)",
    "voltage_breach_pu": "worst voltage breach (pu)",
    "iterations": "iterations",
    "rounds": "rounds of messages",
    "messages": "messages",
    "bytes": "bytes",
    "busiest_link_bytes": "bytes on the busiest link",
    "virtual_s": "virtual time (s)",
    "revenue": "revenue",
    "missed_kwh": "missed energy (kWh)",
    "network_breaches": "voltage limits and ratings breached",
    "solve_s": "solving time on real processes (s)",
}
_SPREAD = "Median and range across seeds. ○ safe, × not-converged. Runs with no band are left out."
_SHARE = "A run counts as failed unless it is converged, degraded or safe."
_PANELS_PER_PAGE = 12
# Publishers refuse Type 3 fonts. With no dates or random ids, the same data give the same file.
_STYLE = {"pdf.fonttype": 42, "svg.hashsalt": "feederflex"}
_VECTORS = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_LOG_SPAN = 30
_ACCURACY_PERCENT = 0.1
_IN_PERCENT = "gap", "proved_gap"
_EMPTY_SCALES = {"voltage_breach_pu": VOLTAGE_ACCURACY_PU}

_MARKS = {"not-converged": ("x", 7), "safe": ("o", 10)}


def key_titles(study: Study) -> dict[str, str]:
    """A reader of the plot has not seen the plan: "drop probability" for `faults.0.probability`."""
    plans = [combination.options["faults"]["faults"] for combination in study.combinations]
    titles = {}
    for key in study.design.swept:
        option, rest = split_option(key)
        number, _, name = rest.partition(".")
        if option == "faults" and number.isdecimal() and name != "kind":
            kinds = {plan[int(number)]["kind"] for plan in plans}
            if len(kinds) == 1:
                (kind,) = kinds
                is_alone = all(sum(f["kind"] == kind for f in plan) == 1 for plan in plans)
                titles[key] = f"{kind} {name}" if is_alone else f"{kind} {name} (faults.{number})"
    return titles


def draw_all(study: Study, rows: list[Row], experiment: Path, out: Path) -> list[Path]:
    design = study.design
    layout = Layout(design, key_titles(study))
    series = [(name, layout.style(n)) for n, name in enumerate(layout.series_names())]
    plots: list[tuple[str, Draw, str, Legend, list[Row]]] = [
        (name, partial(draw_spread, layout, name, rows), _SPREAD, series, layout.panels)
        for name in _FIGURES
        if any(_figure_of(row, name) is not None for row in rows)
    ]
    plots.append(("failed", partial(draw_failed, layout), _SHARE, series, layout.panels))
    lines = curves.Curves(layout, experiment)
    for name in (name for name in curves.CURVES if lines.has(name, rows)):
        plots.append((name, partial(lines.draw, name), curves.CAPTION, lines.legend, lines.panels))

    paths, seeds = [], f"{len(design.seeds)} seed{'s' * (len(design.seeds) > 1)}"
    with matplotlib.style.context(["default", _STYLE]):  # a user's own could hand names to TeX
        for name, draw, caption, legend, panels in plots:
            data: list[Row] = []
            for page, first in enumerate(range(0, len(panels), _PANELS_PER_PAGE), start=1):
                figure, drawn = page_of(
                    layout, panels[first : first + _PANELS_PER_PAGE], rows, draw, legend
                )
                figure.suptitle(plain(f"{design.path.stem}, {seeds}"))
                figure.supxlabel(caption, fontsize=8, color="0.35")
                paths.append(out / f"{name}{f'-{page}' * (page > 1)}.png")
                _save(figure, paths[-1])
                data += drawn
            write_table(out / f"{name}.csv", list(data[0]), (list(row.values()) for row in data))
    return paths


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=130)
    figure.set_layout_engine("none")  # which is most of the time, and has been done
    for suffix, metadata in _VECTORS.items():
        figure.savefig(path.with_suffix(suffix), metadata=metadata)


def draw_spread(
    layout: Layout, name: str, every: list[Row], axes: Axes, rows: list[Row]
) -> list[Row]:
    drawn = []
    for number, cells in layout.cells(rows):
        xs, style = layout.positions(number), layout.style(number)
        found = [[v for row in runs if (v := _figure_of(row, name)) is not None] for runs in cells]
        low, median, high = np.array([np.percentile(v or [np.nan], [0, 50, 100]) for v in found]).T
        for runs, *ends in zip(cells, median.tolist(), low.tolist(), high.tolist(), strict=True):
            numbers = [None if np.isnan(point) else point for point in ends]
            columns = (
                f"{name}{'_pct' * (name in _IN_PERCENT)}_{end}"
                for end in ("median", "least", "most")
            )
            drawn += [
                layout.keys_of(run) | dict(zip(columns, numbers, strict=True)) for run in runs[:1]
            ]
        axes.plot(xs, median, **style)
        axes.vlines(xs, low, high, color=style["color"], alpha=0.6)
        if layout.is_numeric:
            axes.fill_between(xs, low, high, color=style["color"], alpha=0.15, linewidth=0)
        for status, (mark, size) in _MARKS.items():
            marked = [
                (x, value)
                for x, runs in zip(xs, cells, strict=True)
                for row in runs
                if row["status"] == status and (value := _figure_of(row, name)) is not None
            ]
            points = np.reshape(marked, (-1, 2)).T
            axes.plot(*points, mark, color="black", fillstyle="none", markersize=size, mew=0.8)
    layout.label_x(axes)
    axes.set_ylabel(_FIGURES[name])
    values = [value for row in every if (value := _figure_of(row, name)) is not None]
    if name == "gap" and max(map(abs, values)) > _LOG_SPAN * _ACCURACY_PERCENT:
        axes.set_yscale("symlog", linthresh=_ACCURACY_PERCENT)  # a gap may have either sign
        label_plainly(axes.yaxis)
        axes.autoscale_view()
    elif name != "gap" and spans_decades(values):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(log_ticks(min(values), max(values)))
        label_plainly(axes.yaxis)
    else:
        axes.update_datalim([(layout.positions(0)[0], 0)])
        axes.autoscale_view()
    if not any(values) and name != "gap":  # the scale would otherwise be half negative
        top = _EMPTY_SCALES.get(name, 1)
        axes.set_ylim(-0.04 * top, top)
    if max(values) >= 1e4:
        axes.yaxis.set_major_formatter(EngFormatter())
    elif max(values) < 1e-3:  # a factor in the corner is easily missed
        label_plainly(axes.yaxis)
    return drawn


def draw_failed(layout: Layout, axes: Axes, rows: list[Row]) -> list[Row]:
    drawn = []
    for number, cells in layout.cells(rows):
        shares = [100 * np.mean([row["status"] not in SUCCESSES for row in runs]) for runs in cells]
        axes.plot(layout.positions(number), shares, **layout.style(number))
        drawn += [
            layout.keys_of(runs[0]) | {"failed_pct": float(share)}
            for runs, share in zip(cells, shares, strict=True)
        ]
    layout.label_x(axes)
    axes.set(ylabel="runs that failed (%)", ylim=(-4, 104))
    return drawn


def _figure_of(row: Row, name: str) -> float | None:
    """A run that gave no band stopped early, so its cost would flatter the fault."""
    value: float | None = row.get(SAFE_GAP if name == "gap" else name)
    untimed = name == "solve_s" and row["runtime"] != "processes"
    if value is None or untimed or row["geomean_width_kw"] is None:
        return None
    return 100 * value if name in _IN_PERCENT else value
