"""The `verify` command: everything that a run claims, rechecked from its folder alone."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.agents.defaults import TOLERANCE
from feederflex.coordinator.analysis import records
from feederflex.coordinator.analysis.ac_check import ADVICE, AcCheck
from feederflex.coordinator.analysis.band import Band
from feederflex.coordinator.analysis.day import day_mismatches
from feederflex.coordinator.analysis.water_filling import Basin
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.folder import SUMMARY, read_summary
from feederflex.coordinator.results.offers import revenue_allowance
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.results.summary import input_warnings
from feederflex.coordinator.results.tables import Table, write_columns
from feederflex.coordinator.settings.warnings import scenario_warnings
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.staging import replacing_together, settle

FORMAT = 1
AC_FILE, AC_BUSES_FILE = "ac.csv", "ac_buses.csv"
_MOST_DISPATCHES, _FEWEST_DISPATCHES = 1000, 10
# In voltages and set-points: how many the random dispatches hold in all, and at one time.
_NUMBERS_IN_ALL, _NUMBERS_AT_ONCE = 3e7, 2e6
_AC_COST = 10  # of a dispatch, against a lossless one
_CENTRAL_ACCURACY = 1e-5
_FAULTS_SHOWN = 3


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool | None  # None if it was not made
    detail: str


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` found. Read the `warnings` too: they do not count against `passed`."""

    folder: Path
    checks: tuple[Check, ...]
    warnings: tuple[str, ...] = ()
    central_width_kw: float | None = None
    gap: float | None = None
    ac: Table = field(default_factory=dict)
    ac_buses: Table = field(default_factory=dict)
    ac_figures: dict[str, float | None] = field(default_factory=dict)
    advice: str = ""  # on the warnings
    input_warnings: tuple[str, ...] = ()  # those of `warnings` that are about the run's inputs

    @property
    def passed(self) -> bool:
        return not self.faults

    @property
    def faults(self) -> list[str]:
        return [f"{check.name}: {check.detail}" for check in self.checks if check.passed is False]

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "folder": str(self.folder),
            "passed": self.passed,
            "checks": [vars(check).copy() for check in self.checks],
            "warnings": list(self.warnings),
            "central_width_kw": self.central_width_kw,
            "gap": self.gap,
            "ac": self.ac_figures,
        }

    def __repr__(self) -> str:
        counts = f"{len(self.faults)} faults, {len(self.warnings)} warnings"
        return f"<Verification of {self.folder}: {'passed' if self.passed else 'failed'}, {counts}>"


def verify(
    folder: str | os.PathLike[str] | Result,
    *,
    central: bool = True,
    write: bool = True,
    seed: int = 0,
    progress: bool = False,
) -> Verification:
    """Recheck a run from its files, and find what an exact AC power flow makes of its band.

    `central=False` leaves out the central solve, and `write=False` leaves the folder untouched.
    Only a path that is no run folder raises InputError. A damaged one fails its checks.
    """
    path = folder.folder if isinstance(folder, Result) else Path(folder)
    if type(seed) is not int or seed < 0:
        raise InputError(f"--seed: must be a whole number, 0 or more, not {seed!r}")
    settle(path)
    if not os.path.isfile(path / SUMMARY):  # noqa: PTH113
        read_summary(path)  # which says why it is no run folder
    try:
        result = read_run(path)
    except (InputError, RecursionError) as error:  # the latter from absurdly nested JSON
        return Verification(path, (Check("files", False, str(error)),))
    found = examine(result, central=central, seed=seed, progress=progress)
    return _saved(found) if write and found.ac else found


def examine(
    result: Result, *, central: bool = False, seed: int = 0, progress: bool = False
) -> Verification:
    """Verify a result that has been read already, writing nothing."""
    found = _examine(result, central, seed, progress)
    # Afresh too, since release 0.1.0 stored none.
    odd = (*input_warnings(result.summary), *scenario_warnings(result.scenario))
    odd = tuple(dict.fromkeys(odd))
    return replace(found, warnings=odd + found.warnings, input_warnings=odd)


def _examine(result: Result, central: bool, seed: int, progress: bool) -> Verification:
    is_offered = result.deliverable
    refusal = f"the run is {result.status}, so it has no band to offer: {result.reason}"
    offer = result.status + ", with a safe band" * (result.status == "interrupted")
    status = Check("status", is_offered, offer if is_offered else refusal)
    if not is_offered and not result.devices:
        return Verification(result.folder, (status,))
    try:
        band = Band.of(result)
    except InputError as error:
        return Verification(result.folder, (status, Check("files", False, str(error))))

    with np.errstate(all="ignore"):  # an edited number can be anything, and then fails a check
        checks = [status, *_record_checks(result, band), *_limit_checks(band, seed)]
        ac = AcCheck.of(band)
    found = Verification(
        result.folder,
        tuple(checks),
        (*ac.warnings, *(f"in operation, {b}" for b in result.summary.get("breaches", []))),
        advice=ADVICE if ac.warnings else "",
        ac=ac.slots,
        ac_buses=ac.buses,
        ac_figures=ac.figures,
    )
    if not central:
        return _with_optimum(found, None, "not compared with the central optimum")
    Progress(progress).say("solving centrally, to compare")
    return _compared_centrally(found, result, band)


def _check(name: str, faults: Iterable[object], otherwise: str) -> Check:
    found = [str(fault) for fault in faults]
    rest = [f"and {len(found) - _FAULTS_SHOWN} more"] * (len(found) > _FAULTS_SHOWN)
    return Check(name, not found, "; ".join(found[:_FAULTS_SHOWN] + rest) or otherwise)


def _record_checks(result: Result, band: Band) -> Iterator[Check]:
    yield _check(
        "tables",
        records.table_mismatches(result, band),
        "the envelope, charges and voltages follow from the set-points",
    )
    yield _check(
        "summary", records.summary_mismatches(result, band), "its figures match the tables"
    )
    if result.summary["runtime"] != "central" or result.links:
        yield _check(
            "agents",
            records.agent_mismatches(result, band),
            "traffic and progress match the summary",
        )
    goal = band.problem.goal
    if result.deliverable and (goal.market or goal.baseline == "uncontrolled"):
        found = [
            b
            for b in limits.breaches(band.problem, band.setpoints, band.scenario)
            if b.where == limits.BAND
        ]
        faults = [*map(str, found), *records.offer_mismatches(result, band)]
        yield _check("offers", faults, "the band holds its baseline, and any capacities around it")
    if result.summary.get("requests") and result.deliverable:
        try:
            faults = list(day_mismatches(result))
        except InputError as error:
            faults = [str(error)]
        yield _check(
            "operation", faults, "the meter, voltages and totals follow from delivered.csv"
        )


def _limit_checks(band: Band, seed: int) -> Iterator[Check]:
    breaches = limits.breaches(band.problem, band.setpoints, band.scenario)
    of_voltage = [breach for breach in breaches if breach.unit == "pu"]
    of_order = [breach for breach in breaches if breach.limit == "out of order"]
    of_lines = [breach for breach in breaches if breach.unit == "%"]
    of_devices = [b for b in breaches if b.unit not in ("pu", "%") and b.limit != "out of order"]
    of_devices = [breach for breach in of_devices if breach.where != limits.BAND]
    is_ac = band.problem.network_model.has_losses
    model = "by the exact AC power flow" if is_ac else "in the linear model"
    yield _check("devices", of_devices, "every range, rating, charge and temperature limit holds")
    yield _check("ordering", of_order, "every upper set-point is at or above its lower one")
    yield _check("voltages", of_voltage, f"every limit holds, {model}")
    if is_ac:
        yield _check("lines", of_lines, f"every rating holds, {model}")
    if breaches:
        yield Check("dispatches", None, "not tried, since the band's own edges break limits")
        return
    size = (len(band.problem.buses) + 2 * len(band.kw)) * band.scenario.profiles.slots
    affordable = min(int(_NUMBERS_IN_ALL // size), _MOST_DISPATCHES) // (_AC_COST if is_ac else 1)
    count = max(affordable, _FEWEST_DISPATCHES)
    faults = _dispatch_breaches(band, count, int(_NUMBERS_AT_ONCE // size) + 1, seed)
    met = f"{count:,} random requests are met{' at the meter,' * is_ac} within every limit"
    yield _check("dispatches", faults, met)


def _dispatch_breaches(band: Band, count: int, at_once: int, seed: int) -> Iterator[object]:
    up, low = band.edges_kw
    shares = np.random.default_rng(seed).random((count, len(up)))
    shares[::2] = shares[::2].round()  # jumps from edge to edge are the hardest on a battery
    for start in range(0, count, at_once):
        requests = low + shares[start : start + at_once] * (up - low)
        kw = band.follow(requests, slice(None))
        missed = np.abs(limits.metered_kw(band.problem, kw) - requests).max()
        if missed > limits.DEVICE_ACCURACY:
            yield f"a request is missed by {missed:.3g} kW"
        # The order is checked between the first two trajectories, so the edges go there.
        trajectories = np.concatenate([band.setpoints, kw / KW_PER_MW], axis=2)
        if breaches := limits.breaches(band.problem, trajectories, band.scenario):
            yield from breaches
            return


def _compared_centrally(found: Verification, result: Result, band: Band) -> Verification:
    from feederflex.coordinator.optimum.solver import solve_centrally

    problem, reference = band.problem, solve_centrally(band.problem)
    if reference.setpoints is None or reference.status != "optimal":
        why = f"the gap is unknown, since the central solver ended as {reference.status}"
        return _with_optimum(replace(found, warnings=(*found.warnings, why)), None, why)

    if problem.goal.market:
        return _compared_in_revenue(found, result, band, reference.setpoints)
    # The quadratic utility's optimum is not that of the geometric mean, so it is judged by its own.
    basin = Basin.of(problem.without_slots(reference.closed))
    reached, best = (
        basin.steady_width(limits.widths(setpoints)[basin.slots])
        for setpoints in (band.setpoints, reference.setpoints)
    )
    gap = 1 - reached / best if KW_PER_MW * best > limits.DEVICE_ACCURACY else 0.0
    best_kw, tolerance = limits.width_kw(problem, reference.setpoints), records.tolerance_of(result)
    found = replace(found, central_width_kw=round(best_kw, 6), gap=round(gap, 9) + 0.0)
    detail = (
        f"the band is {abs(gap):.3%} {'below' if gap >= 0 else 'above'} the central optimum "
        f"of {best_kw:,.2f} kW"
    )
    if reference.closed:
        detail += f", with no width in {len(reference.closed)} of its slots"
    if problem.network_model.has_losses:
        rest = problem.without_slots(reference.closed)
        gap = limits.score_gap(rest, band.setpoints, reference.setpoints)
        return _with_local_optimum(found, result, gap, detail)
    if opened := sorted(set(result.summary.get("closed_slots", ())) - set(reference.closed)):
        return _with_optimum(found, False, f"{detail}, but slot {opened[0]} need not be closed")
    is_safe_band = result.summary.get("safe_band", False)
    promise = _promise(result) if is_safe_band else f"its tolerance is {100 * tolerance:g}%"
    above = TOLERANCE if is_safe_band else max(tolerance, TOLERANCE)
    if not -above <= gap <= tolerance + _CENTRAL_ACCURACY:
        return _with_optimum(found, False, f"{detail}, and {promise}")
    noise_kw = _CENTRAL_ACCURACY * best_kw + limits.DEVICE_ACCURACY
    bound_kw, recorded_kw = (result.summary.get(key) for key in ("bound_kw", "central_width_kw"))
    if bound_kw is not None and bound_kw < best_kw - noise_kw:
        return _with_optimum(found, False, f"{detail}, so a bound_kw of {bound_kw} is false")
    if recorded_kw is not None and abs(recorded_kw - best_kw) > noise_kw:
        return _with_optimum(found, False, f"{detail}, but central_width_kw is {recorded_kw}")
    if is_safe_band:
        detail += f", and {promise}"
    elif gap > TOLERANCE + _CENTRAL_ACCURACY:
        loose = f"{detail}, which only its loose tolerance of {100 * tolerance:g}% allows"
        found = replace(found, warnings=(*found.warnings, loose))
    return _with_optimum(found, True, detail)


def _compared_in_revenue(
    found: Verification, result: Result, band: Band, best: Array
) -> Verification:
    problem, most = band.problem, limits.merit(band.problem, best)
    gap = limits.score_gap(problem, band.setpoints, best)
    found = replace(
        found, central_width_kw=round(limits.width_kw(problem, best), 6), gap=round(gap, 9) + 0.0
    )
    side = "below" if gap >= 0 else "above"
    detail = f"the revenue is {abs(gap):.3%} {side} the central optimum of {most:,.2f}"
    allowance, bound = revenue_allowance(problem, most), result.summary.get("revenue_bound")
    is_short = gap > records.tolerance_of(result) + allowance / (most or 1) + _CENTRAL_ACCURACY
    if (
        problem.network_model.has_losses
    ):  # a band within the limits is none the worse for another local optimum
        detail += ", once losses are charged; neither is proved global"
        is_short = gap > records.tolerance_of(result) + limits.LOCAL_ALLOWANCE
        return _with_optimum(
            replace(found, warnings=found.warnings + (detail,) * is_short), True, detail
        )
    if bound is not None and bound < (1 - _CENTRAL_ACCURACY) * most - allowance:
        return _with_optimum(found, False, f"{detail}, so a revenue_bound of {bound} is false")
    return _with_optimum(found, not is_short, detail)


def _with_local_optimum(
    found: Verification, result: Result, gap: float, detail: str
) -> Verification:
    """Under AC flow, `gap` is in the score. A band within the limits may well beat the solver's."""
    allowed = records.tolerance_of(result) + limits.LOCAL_ALLOWANCE
    detail += (
        f" in the devices' width, and {abs(gap):.3%} {'below' if gap >= 0 else 'above'} it once "
        "losses are charged; neither is proved global"
    )
    best_kw, recorded_kw = found.central_width_kw or 0.0, result.summary.get("central_width_kw")
    if result.summary.get("safe_band"):  # an early model's bound need not hold far from its point
        detail += f"; {_promise(result)}"
        warnings = found.warnings + (f"{detail}, but only in its own convex model",) * (
            gap > allowed
        )
        return _with_optimum(replace(found, warnings=warnings), True, detail)
    if gap > allowed:
        return _with_optimum(found, False, f"{detail}, and {100 * allowed:g}% is allowed")
    noise_kw = limits.LOCAL_ALLOWANCE * best_kw + limits.DEVICE_ACCURACY
    if recorded_kw is not None and abs(recorded_kw - best_kw) > noise_kw:
        return _with_optimum(found, False, f"{detail}, but central_width_kw is {recorded_kw}")
    if abs(gap) > TOLERANCE + limits.LOCAL_ALLOWANCE:
        found = replace(found, warnings=(*found.warnings, detail))
    return _with_optimum(found, True, detail)


def _promise(result: Result) -> str:
    gap = result.proved_gap
    return "it claims no gap" if gap is None else f"its proved gap is {percent_in_words(gap)}"


def _with_optimum(found: Verification, passed: bool | None, detail: str) -> Verification:
    return replace(found, checks=(*found.checks, Check("optimum", passed, detail)))


def _saved(found: Verification) -> Verification:
    """An archived folder may be read-only, which is no fault of its run."""
    tables = {AC_FILE: found.ac, AC_BUSES_FILE: found.ac_buses}
    paths = [found.folder / name for name in tables]
    try:
        with replacing_together(found.folder, AC_FILE, paths) as stage:
            for name, table in tables.items():
                write_columns(stage / name, table)
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", error)
        unsaved = (f"{path} could not be saved: {cause}" for path in paths)
        return replace(found, warnings=(*found.warnings, *unsaved))
    return found
