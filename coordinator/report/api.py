"""The `report` command: a run as one HTML page that needs nothing else."""

import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import feederflex
from feederflex.coordinator.analysis.band import Band, has_band
from feederflex.coordinator.analysis.theory_figures import theory_lines
from feederflex.coordinator.analysis.verification import Verification, examine
from feederflex.coordinator.report import market, power, stores
from feederflex.coordinator.report.charts import number, slot_axis
from feederflex.coordinator.report.effort import (
    agents_effort,
    convergence_charts,
    safe_width_charts,
)
from feederflex.coordinator.report.feeder import draw_feeder
from feederflex.coordinator.report.firm import firm_view
from feederflex.coordinator.report.network import NetworkView
from feederflex.coordinator.report.out_file import writing
from feederflex.coordinator.report.phases import PhaseView
from feederflex.coordinator.report.text import busiest_channels, size_in_words, worst_delays
from feederflex.coordinator.report.timeline import build_timeline
from feederflex.coordinator.report.verdict import judge
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.folder import REPORT, is_unfinished
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.results.tables import setpoint_tables
from feederflex.scenarios.problem import Problem


def report(
    folder: str | os.PathLike[str] | Result,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Path:
    """Write a run's report, whatever its status, and return the page's path.

    The folder's own report.html is always renewed. Any other `out` is replaced only with `force`.
    """
    # Read afresh even from a Result, since it is the files that the page vouches for.
    result = read_run(folder.folder if isinstance(folder, Result) else folder)
    # A diverged run's numbers can be anything.
    with writing(result.folder / REPORT, out, force) as (path, file), np.errstate(all="ignore"):
        file.write(templates().get_template("page.html").render(_content(result)))
    return path


def _content(result: Result) -> dict[str, Any]:
    problem, found = result.problem, examine(result)
    verdict = judge(result, found)
    network = (
        PhaseView(problem) if problem.substation.wiring else NetworkView(result.scenario, problem)
    )
    return {
        "version": feederflex.__version__,
        "summary": result.summary,
        "scenario": result.scenario,
        "buses": len(problem.buses),
        "is_ac": problem.network_model.is_exact,
        "network": network,
        "has_stores": bool(stores.stores_by_kind(result.scenario)),
        "device_width_kw": result.device_width_kw,
        "found": found,
        "ac_warnings": found.ac_warnings,
        "verdict": verdict,
        "can_resume": is_unfinished(result.summary)
        and result.summary["runtime"] in ("processes", "sim"),
        "theory": [line.removeprefix("Theory").strip() for line in theory_lines(result.summary)]
        if verdict.is_offered
        else [],
        **dict.fromkeys(("band", "fleets", "firm")),
        **(_drawn(result, problem, found, network) if found.ac else {}),
        "day": power.day_charts(result) if len(result.operation.get("slot", ())) else None,
        "offers": market.offers_of(result) if verdict.is_offered else [],
        "rankings": market.rankings(result),
        "left_out": market.baseline_in_words(result) if verdict.is_offered else "",
        "plans": list(zip(*result.plans.values(), strict=True)),
        "progress": result.convergence,
        "convergence": convergence_charts(result),
        "safe_widths": safe_width_charts(result),
        "drawing": draw_feeder(result, problem, market.marks(result)),
        "effort": agents_effort(result),
        "delays": worst_delays(result, 8),
        "channels": busiest_channels(result, 8),
        "timeline": build_timeline(result, problem),
    }


def _drawn(
    result: Result, problem: Problem, found: Verification, network: NetworkView | PhaseView
) -> dict[str, Any]:
    """Draw the band from its set-points alone, so that an edited envelope cannot flatter it."""
    band = Band.of(result)
    tables: dict[str, Any] = setpoint_tables(result.scenario, band.problem, band.setpoints)
    if "envelope" in tables and "p_schedule_kw" in result.envelope:
        tables["envelope"]["p_schedule_kw"] = result.envelope["p_schedule_kw"]
    result, axis = replace(result, **tables), slot_axis(result.scenario)
    is_ac = problem.network_model.is_exact
    drawn: dict[str, Any] = {"fleets": list(stores.fleets(result, problem, axis))}
    network.draw(result, axis, found, has_flow="envelope" in tables)
    if "envelope" in tables:  # or else the voltage collapses
        charts = (
            power.band_chart(result, axis, found.ac, is_ac),
            power.filling_chart(result, axis, is_ac),
        )
        drawn["band"] = {"width_kw": result.width_kw, "charts": charts}
        if problem.is_firm and has_band(result):
            drawn["firm"] = firm_view(result, band, axis)
    return drawn


def templates(*homes: str) -> jinja2.Environment:
    """Return the report's templates, and those of any other packages."""
    packages = (*homes, "feederflex.coordinator.report")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader([str(files(package)) for package in packages]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "number": number,
        "size": size_in_words,
        "percent": percent_in_words,
        "whole": "{:,}".format,
        "pu": lambda value: f"{round(value, 4) + 0.0:.4f}".replace("-", "−"),
        "sentence": lambda text: f"{text[:1].upper()}{text[1:]}.",
    }
    return templates
