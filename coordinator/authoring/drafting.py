"""`new` and `check`: start a scenario of your own, and look it over before a run."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.comments import comments
from feederflex.scenarios.format.overrides import Overrides, assignments, under_ac_flow
from feederflex.scenarios.format.overview import Extremes, Loading, Overview, overview
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.format.warnings import (
    remarks_on_ratings,
    slot_in_words,
    warnings_about,
)
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE, write_scenario
from feederflex.scenarios.inputs.mistakes import MistakeList, listed, shown
from feederflex.scenarios.inputs.schema import as_path
from feederflex.scenarios.model import KINDS, Scenario
from feederflex.scenarios.staging import replacing_together, settle

FORMAT = 1
_MODELS = {"linear": "in the lossless linear model", "ac": "by the exact AC power flow"}


@dataclass(frozen=True, eq=False, repr=False)
class Checked:
    """A valid scenario. Arrays are by slot, with every device at its fallback."""

    scenario: Scenario
    warnings: list[str]
    summary: dict[str, Any]
    p_baseline_kw: Array
    v_lowest_pu: Array
    v_highest_pu: Array

    def __repr__(self) -> str:
        return f"<Checked {self.scenario.name!r}: {len(self.warnings)} warnings>"


def new(
    folder: str | os.PathLike[str],
    from_: str | os.PathLike[str] | Scenario | None = None,
    *,
    set: Overrides | None = None,
    force: bool = False,
) -> Path:
    """Write a commented copy of a scenario, named after the folder, and return its path.

    By default it is the IEEE 37 feeder, under AC flow.
    """
    if not os.fspath(folder):
        raise InputError("the folder's name is empty")
    scenario = load("ieee37", under_ac_flow(set)) if from_ is None else load(from_, set)
    target = Path(folder)
    try:
        settle(target)
        _refuse_overwriting(target, force)
        name = target.resolve().name
        is_named = any(key == ["name"] for _, key, _ in assignments(set or ()))
        if name.strip() and name.isprintable() and not is_named:
            scenario = replace(scenario, name=name)
        target.mkdir(parents=True, exist_ok=True)
        old = [target / SCENARIO_FILE, target / PROFILES_FILE]
        with replacing_together(target, SCENARIO_FILE, old) as stage:
            write_scenario(scenario, stage, comments(scenario.feeder.is_unbalanced))
    except FileExistsError:
        raise InputError(f"{target}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"{target}: cannot write: {error.strerror}") from None
    return target / SCENARIO_FILE


def save(scenario: Scenario, folder: str | os.PathLike[str], *, force: bool = False) -> Path:
    """Write a scenario under its own name, and return the path that `load` takes."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario: must be a Scenario, as from `load`, not {shown(scenario)}")
    as_path(folder, "folder")
    return new(folder, scenario, set={"name": scenario.name}, force=force)


def _refuse_overwriting(folder: Path, force: bool) -> None:
    taken = [name for name in (SCENARIO_FILE, PROFILES_FILE) if os.path.lexists(folder / name)]
    if taken and (folder / "summary.json").exists():
        raise InputError(f"{folder}: is a run folder, whose scenario belongs to its results")
    if taken and not force:
        raise InputError(
            f"{folder / taken[0]}: exists; choose another folder, or replace it with --force"
        )


def check(
    scenario: str | os.PathLike[str] | Scenario = "ieee37", *, set: Overrides | None = None
) -> Checked:
    """Summarise a scenario and warn of implausible numbers, without solving it.

    Faults raise one InputError that lists them all, a line each.
    """
    try:
        loaded = load(scenario, set)
    except MistakeList as error:
        raise InputError("\n".join(error.mistakes)) from None
    seen = overview(loaded)
    warnings = [*warnings_about(loaded, seen), *remarks_on_ratings(loaded, seen)]
    summary = {"format": FORMAT, "valid": True, "faults": [], "warnings": warnings}
    summary |= _figures(loaded, seen)
    return Checked(loaded, warnings, summary, seen.p_baseline_kw, seen.lowest.pu, seen.highest.pu)


def _figures(scenario: Scenario, seen: Overview) -> dict[str, Any]:
    feeder, times = scenario.feeder, scenario.profiles.time

    solved = np.isfinite(seen.p_baseline_kw)
    baseline_kw = seen.p_baseline_kw[solved]

    def extreme(extremes: Extremes, pick: Callable[[Array], Any]) -> dict[str, Any] | None:
        if np.isnan(extremes.pu).all():
            return None
        slot = int(pick(extremes.pu))
        place = {"bus": extremes.buses[slot]}
        if extremes.phases:
            place["phases"] = extremes.phases[slot]
        return {"v_pu": round(float(extremes.pu[slot]), 6), **place, "slot": slot}

    def tidy(number: Any) -> float:
        return round(float(number), 3) + 0.0

    def totals(name: str) -> dict[str, float]:
        devices = getattr(scenario, name)
        figures = {"count": len(devices)} | KINDS[name].totals(devices, seen.by_kind_kw[name])
        return {key: n if type(n) is int else tidy(n) for key, n in figures.items()}

    def fullest(one: Loading) -> dict[str, Any]:
        ends = {"id": one.line.id, "from": one.line.from_bus, "to": one.line.to_bus}
        carried = tidy(one.share * one.rating)
        if one.conductor:
            amps = {"conductor": one.conductor, "a": carried, "rating_a": tidy(one.rating)}
            return ends | amps | {"slot": one.slot}
        return ends | {"kva": carried, "rating_kva": one.rating, "slot": one.slot}

    return {
        "name": scenario.name,
        "buses": len(feeder.lines) + 1,
        "lines": len(feeder.lines),
        "depth": seen.depth,
        "substation": feeder.substation,
        "base_kv": feeder.base_kv,
        "power_flow": feeder.power_flow,
        "phases": feeder.phases,
        "regulators": sum(regulator.live for regulator in feeder.regulators),
        "slots": scenario.profiles.slots,
        "slot_minutes": scenario.slot_minutes,
        "first_time": times[0] if times else None,
        "last_time": times[-1] if times else None,
        **{name: totals(name) for name in KINDS},
        "baseline": {
            "lowest_kw": tidy(baseline_kw.min()) if solved.any() else None,
            "highest_kw": tidy(baseline_kw.max()) if solved.any() else None,
        },
        "voltages": {
            "v_substation_pu": feeder.v_substation_pu,
            "v_min_pu": feeder.v_min_pu,
            "v_max_pu": feeder.v_max_pu,
            "buses_with_own_limits": len(feeder.buses),
            "lowest": extreme(seen.lowest, np.nanargmin),
            "highest": extreme(seen.highest, np.nanargmax),
            "slots_outside_limits": int(seen.is_outside.sum()) if feeder.lines else 0,
            "slots_collapsed": int((~solved).sum()),
        },
        "ratings": {
            "count": len(seen.loadings),
            "overloaded": sum(one.is_over for one in seen.loadings),
            "fullest": fullest(seen.loadings[0]) if seen.loadings and solved.any() else None,
        },
    }


def describe(checked: Checked) -> str:
    """Write the summary that `check` prints."""
    count = len(checked.warnings)
    warnings = "1 warning" if count == 1 else f"{count or 'no'} warnings"
    blocks = [
        [f"{checked.scenario.name}: no faults, {warnings}"],
        [f"{label:<12}{text}" for label, text in _rows(checked.scenario, checked.summary)],
        [f"Warning: {warning}" for warning in checked.warnings],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _rows(scenario: Scenario, figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    feeder = "{buses:,} buses at {base_kv:g} kV, up to {depth:,} lines from bus {substation}"
    yield "Feeder", feeder.format(**figures)
    if figures["phases"]:
        live = f"; regulators at work: {figures['regulators']:,}" if figures["regulators"] else ""
        yield "", f"unbalanced, with phases {figures['phases']} at the source{live}"
    span = " from {first_time} to {last_time}" if figures["first_time"] else ""
    yield "Slots", ("{slots:,} of {slot_minutes:g} minutes" + span).format(**figures)
    if uncertain := scenario.forecast.ranges(scenario.profiles):
        yield "Ranges", f"of {listed(list(uncertain), 4)}; all below is as forecast"
    for name, kind in KINDS.items():
        (label, details), own = kind.heading, figures[name]
        yield label, f"{own['count']:,}: {details.format(**own)}" if own["count"] else "none"
    if figures["baseline"]["lowest_kw"] is not None:
        baseline = "{lowest_kw:,.1f} to {highest_kw:,.1f} kW towards the transmission grid"
        yield "Baseline", baseline.format(**figures["baseline"])
    yield "Voltages", f"uncontrolled, {_MODELS[figures['power_flow']]}:"
    yield from (("", text) for text in _voltage_rows(scenario, figures["voltages"]))
    if fullest := figures["ratings"]["fullest"]:
        rated = "{count:,} of the lines; uncontrolled, {overloaded:,} of them overloaded"
        yield "Ratings", rated.format(**figures["ratings"])
        name = fullest["id"] or "{from}-{to}".format(**fullest)
        if "conductor" in fullest:
            load = "{a:,.1f} of {rating_a:,.1f} A in conductor {conductor}".format(**fullest)
        else:
            load = "{kva:,.1f} of {rating_kva:,.1f} kVA".format(**fullest)
        yield "", f"fullest {load} on line {name} in {slot_in_words(scenario, fullest['slot'])}"


def _voltage_rows(scenario: Scenario, voltages: dict[str, Any]) -> Iterator[str]:
    for key in ("lowest", "highest"):
        if found := voltages[key]:
            place = (
                f"{found['bus']} (phase {found['phases']})" if "phases" in found else found["bus"]
            )
            slot = slot_in_words(scenario, found["slot"])
            yield f"{key} {found['v_pu']:.4f} pu at bus {place} in {slot}"
    if collapsed := voltages["slots_collapsed"]:
        yield f"no solution in {collapsed:,} of the slots"
    limits = "the limits of {v_min_pu:g} and {v_max_pu:g} pu".format(**voltages)
    if own := voltages["buses_with_own_limits"]:
        limits += f" ({own:,} buses have their own)" if own > 1 else " (1 bus has its own)"
    if outside := voltages["slots_outside_limits"]:
        yield f"outside {limits} in {outside:,} of the slots, so control must bring them back"
    else:
        yield f"within {limits}"
