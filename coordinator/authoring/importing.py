"""`import`: from another tool's file to a scenario that can be run."""

import math
import os
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.overrides import Overrides
from feederflex.scenarios.format.overview import overview
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.format.warnings import overloads
from feederflex.scenarios.format.writer import SCENARIO_FILE, write_scenario
from feederflex.scenarios.importers.conversion import Converted, convert
from feederflex.scenarios.importers.days import SHIPPED, day_error, with_a_day
from feederflex.scenarios.importers.formats import read_grid, recognise
from feederflex.scenarios.importers.grid import Grid
from feederflex.scenarios.importers.opendss.switching import with_switching
from feederflex.scenarios.importers.phases.conversion import ConvertedPhases, convert_phases
from feederflex.scenarios.importers.placing import Placement, Placer
from feederflex.scenarios.importers.taps import frozen_taps
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.mistakes import blaming, listed
from feederflex.scenarios.model import Feeder, Scenario
from feederflex.scenarios.networks.ac import AcNetwork
from feederflex.scenarios.problem import build_problem
from feederflex.scenarios.staging import replacing_together, settle

_NAMED_IN_A_NOTE = 4
_TARGET_ERROR_PU, _TARGET_WITH_PHASES_PU = 0.002, 0.0001


@dataclass(frozen=True, eq=False)
class Imported:
    """What `import_feeder` wrote. docs/guides/importing.md describes each field."""

    path: Path
    scenario: Scenario
    load_kw: float
    voltages_pu: dict[str, float]
    voltage_error_pu: float | None
    limits_that_hold_pu: tuple[float, float] | None
    summary: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Imported {str(self.path)!r}: {self.scenario!r}>"


def import_feeder(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    substation: str | int | None = None,
    pv: Placement = 0,
    batteries: Placement = 0,
    flexible_loads: Placement = 0,
    seed: int = 0,
    profiles: str | None = None,
    day: str | None = None,
    set: Overrides | None = None,
    balanced: bool = False,
    force: bool = False,
) -> Imported:
    """Write a MATPOWER case, an OpenDSS script or a pandapower JSON file as the scenario `out`.

    `pv`, `batteries` and `flexible_loads` each take a count of buses, a share such as "30%" or
    the path of a table. `profiles` is "clear" or "cloudy". An unbalanced feeder keeps its phases,
    unless `balanced` asks for its equivalent. A file that cannot be read rightly raises an
    InputError that says why.
    """
    source, path = Path(file), Path(out)
    if profiles is not None and profiles not in SHIPPED:
        raise InputError(f"--profiles: must be {' or '.join(SHIPPED)}, not {profiles!r}")
    profiles_path = _check_destination(source, path, force)
    format, text = recognise(source)
    with blaming(source, InputError):
        grid = read_grid(source, format, text, day and str(day), balanced)
        wanted = None if substation is None else str(substation)
        found = (
            convert_phases(grid, grid.circuit, wanted) if grid.circuit else convert(grid, wanted)
        )

    bare = with_a_day(_printable(path.stem), grid, found, profiles, day and str(day))
    scenario = load(Placer(bare, grid, seed).place(pv, batteries, flexible_loads), set)
    if isinstance(found, ConvertedPhases):
        with blaming(source, InputError):
            scenario = with_switching(scenario, source, grid, found.names)
    errors = found.errors_pu(grid)
    own = _without_placed(scenario, bare)
    limits, warnings = _limits_advice(own, grid, found)
    if _rated_lines(own.feeder):
        warnings += overloads(own, overview(own))
    summary = _summary(source, grid, found, scenario)
    if not profiles and (worst := day_error(grid, found, bare)):
        error_pu, where = worst
        controls = "with its taps" if grid.circuit else "with its controls at work"
        line = (
            f"Voltage error against {grid.tool}, {controls}, at the day's highest and lowest "
            f"demand: at most {error_pu:.5f} pu"
        )
        if error_pu >= 5e-6:  # so it does not print as zero
            line += f", {where}"
        summary += (line,)
        if error_pu > _target_pu(grid):
            warnings.append(line)
    imported = Imported(
        path,
        scenario,
        sum(load.p_kw for load in found.loads),
        found.voltages_pu,
        max(errors.values(), default=None),
        limits,
        summary,
        tuple(grid.notes.lines(_NAMED_IN_A_NOTE)),
        (*_fidelity_advice(grid, found, errors), *warnings, *_flexibility_advice(scenario)),
    )
    _write(imported, profiles_path, grid.notes.lines(caps.MAX_DEVICES))
    return imported


def _check_destination(source: Path, path: Path, force: bool) -> Path:
    if not path.name or os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"--out: {path} is a folder; name a file, such as {path / 'feeder.toml'}")
    profiles_path = path.with_name(f"{_printable(path.stem)}-profiles.csv")
    settle(path.parent)
    for target in (path, profiles_path):
        if os.path.realpath(target) == os.path.realpath(source):
            raise InputError(f"--out: {target} is the file to import")
        if os.path.lexists(target) and not force:
            raise InputError(f"{target}: exists already; use --force to replace it")
    return profiles_path


def _target_pu(grid: Grid) -> float:
    """Return the voltage error above which the import warns."""
    return _TARGET_WITH_PHASES_PU if grid.circuit else _TARGET_ERROR_PU


def _rated_lines(feeder: Feeder) -> int:
    rated = {line.to_bus for line in feeder.lines if line.rating_kva or line.rating_a}
    return len(rated | {element.to_bus for element in feeder.elements if element.ratings_a})


def _summary(source: Path, grid: Grid, found: Converted, scenario: Scenario) -> tuple[str, ...]:
    feeder, voltages = scenario.feeder, found.voltages_pu
    load_kva = sum(complex(load.p_kw, load.q_kvar) for load in found.loads)
    flexible = sum(load.min_fraction < 1 for load in scenario.loads)
    lines = [
        f"Imported {source.name} ({grid.tool}): {len(voltages):,} buses, fed from "
        f"{feeder.substation} at {feeder.v_substation_pu:.5g} pu; base {feeder.base_kv:g} kV",
        f"Load: {load_kva.real:,.1f} kW and {load_kva.imag:,.1f} kvar, with {flexible:,} of "
        f"{len(found.loads):,} loads flexible",
        f"PV: {len(scenario.pv):,} ({sum(unit.rating_kva for unit in scenario.pv):,.0f} kVA). "
        f"Batteries: {len(scenario.batteries):,} "
        f"({sum(unit.capacity_kwh for unit in scenario.batteries):,.0f} kWh)",
        f"Lines with a rating: {_rated_lines(feeder):,} of "
        f"{len(feeder.lines):,}. Buses with voltage limits of their own: {len(feeder.buses):,}",
    ]
    lowest, lowest_pu = found.lowest
    lines.append(
        f"Lowest AC voltage at the file's operating point: {lowest_pu:.5f} pu, at bus {lowest}"
    )
    injected_kva = [grid.dispatch_kva[unit.id] - (unit.peak_kw or 0) for unit in found.pv]
    injected_kva += [grid.dispatch_kva[unit.id] for unit in found.batteries]
    if sum(map(abs, injected_kva)) > 1e-3 * abs(load_kva):
        lines[-1] += " (with PV and batteries as the file dispatches them)"
    errors = found.errors_pu(grid)
    worst = max(errors, key=errors.__getitem__, default="")
    if feeder.is_unbalanced:
        lines.append(
            f"Voltage error against {grid.solver or grid.tool}, on any phase and with its taps: "
            f"at most {errors[worst]:.7f} pu"
            + (f", at bus {worst}" if errors[worst] >= 5e-8 else "")
        )
        lines.append(
            "The phases are kept (--balanced merges them). Regulators that follow their controls: "
            f"{sum(regulator.live for regulator in feeder.regulators):,}"
        )
    elif errors:
        lines.append(
            f"Voltage error against {grid.solver or grid.tool}, whose lowest is "
            f"{min(grid.solved_pu[bus] for bus in errors):.5f} pu: at most {errors[worst]:.5f} pu"
            + f", at bus {worst}"
            * (errors[worst] >= 5e-6)
        )
    phases = {bus: grid.lowest_phase_pu[bus] for bus in errors if bus in grid.lowest_phase_pu}
    if any(abs(phases[bus] - grid.solved_pu[bus]) > 1e-4 for bus in phases):
        bus = min(phases, key=phases.__getitem__)
        lines.append(
            f"The feeder is unbalanced: its lowest single phase is {phases[bus]:.5f} pu to earth, "
            f"at bus {bus}, where the equivalent has {voltages[bus]:.5f} pu"
        )
    return tuple(lines)


def _fidelity_advice(grid: Grid, found: Converted, errors: dict[str, float]) -> Iterator[str]:
    yield from grid.warnings
    yield from grid.notes.lines(_NAMED_IN_A_NOTE, only_warnings=True)
    # Load that --substation leaves to another feeder is no surprise, but a dead island is.
    is_whole = list(grid.sources_pu) == [found.feeder.substation]
    lost = [load for load in grid.loads if load.p_kw and load.bus not in found.voltages_pu]
    if is_whole and lost:
        buses = listed(dict.fromkeys(load.bus for load in lost), _NAMED_IN_A_NOTE)
        yield (
            f"{sum(load.p_kw for load in lost):,.1f} kW of the file's load has no supply and is "
            f"left out, at buses {buses}. Is a switch or a fuse open?"
        )
    if (error := max(errors.values(), default=0)) > _target_pu(grid):
        whose = f"those of {grid.solver}" if grid.solver else f"{grid.tool}'s"
        yield f"Voltages differ from {whose} by up to {error:.4f} pu, for the reasons above."


def _without_placed(scenario: Scenario, bare: Scenario) -> Scenario:
    """Leave out placed PV, which can be curtailed and so cannot make the limits infeasible."""
    own = {unit.id for unit in bare.pv}
    return replace(scenario, pv=tuple(unit for unit in scenario.pv if unit.id in own))


def _limits_advice(
    scenario: Scenario, grid: Grid, found: Converted
) -> tuple[tuple[float, float] | None, list[str]]:
    """Suggest limits that hold with no device controlled, by the scenario's flow and by AC."""
    feeder, problem = scenario.feeder, build_problem(scenario)
    network, places = problem.network(), problem.network().voltage_places
    names, margins = places.owners[places.varying], places.margins_pu[places.varying, None]
    if not names:
        return None, []
    fallback = np.array([device.fallback for device in problem.devices])
    fallback = fallback.reshape(len(problem.devices), 2, scenario.profiles.slots)
    models = [None] if network.is_exact else [None, AcNetwork]
    both = np.stack([problem.flow(fallback, one).voltage_pu[places.varying] for one in models])
    if np.isnan(both).all():
        return None, ["Uncontrolled, the voltage collapses in every slot."]
    low, high = float(np.nanmin(both - margins)), float(np.nanmax(both + margins))
    changes = dict(_wider_limits(feeder, names, both - margins, "v_min_pu", -1))
    changes |= _wider_limits(feeder, names, both + margins, "v_max_pu", 1)
    if not changes:
        return None, []
    options = " ".join(f"--set feeder.{key}={value:g}" for key, value in changes.items())
    limits = changes.get("v_min_pu", feeder.v_min_pu), changes.get("v_max_pu", feeder.v_max_pu)
    if advice := frozen_taps(grid, found, scenario, problem, both[-1]):
        return limits, [advice]
    own_limits = ", or those of single buses," if feeder.buses else ""
    deadbands = " with its regulators anywhere in their deadbands" if margins.any() else ""
    return limits, [
        f"The feeder breaks its voltage limits of {feeder.v_min_pu:g} to {feeder.v_max_pu:g} pu"
        f"{own_limits} "
        f"before any device is added or controlled: it runs from {low:.4f} to {high:.4f} pu"
        f"{deadbands}, so a run may be infeasible. These limits would hold: {options}"
    ]


def _wider_limits(
    feeder: Feeder, names: list[str], voltages_pu: Array, key: str, sign: int
) -> Iterator[tuple[str, float]]:
    """Yield keys below `feeder`, and values that hold. Voltages are [model, place, slot]."""
    by_place = np.nanmax(sign * voltages_pu, axis=(0, 2)).tolist()
    worst = {name: size for size, name in sorted(zip(by_place, names, strict=True))}
    own = {bus.name: getattr(bus, key) for bus in feeder.buses if getattr(bus, key) is not None}
    usual = {name: getattr(feeder, key) for name in names if name not in own}
    # One option sets the limit of every listed bus, so it must suit them all.
    listed_buses = [bus.name for bus in feeder.buses if bus.name in worst]
    for path, limits, buses in ((key, usual, usual), (f"buses.{key}", own, listed_buses)):
        if any(worst[name] > sign * limit + 1e-9 for name, limit in limits.items()):
            yield path, sign * math.ceil(200 * max(worst[name] for name in buses) + 0.1) / 200


def _flexibility_advice(scenario: Scenario) -> list[str]:
    if build_problem(scenario).reach.any():
        return []
    return ["Nothing is flexible, so the band is empty. Add --pv, --batteries or --flexible-loads."]


def _write(imported: Imported, profiles_path: Path, notes: list[str]) -> None:
    """Write the scenario and its profiles. Both are made whole before either takes its place."""
    paragraphs = [*imported.summary, "", "Approximated or left out:", *(f"- {n}" for n in notes)]
    header = "\n".join(
        textwrap.fill(_printable(paragraph), 98, subsequent_indent="  ", break_on_hyphens=False)
        for paragraph in paragraphs
    )
    path = imported.path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing_together(path.parent, path.name, [path, profiles_path]) as stage:
            write_scenario(imported.scenario, stage, {"format": header}, profiles_path.name)
            toml = (stage / SCENARIO_FILE).rename(stage / path.name)
            caps.check_count("the scenario", toml.stat().st_size, caps.MAX_TOML_BYTES, "bytes")
    except OSError as error:
        raise InputError(f"--out: cannot write {path}: {error.strerror}") from None


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() and c != "\\" else "_" for c in text)
