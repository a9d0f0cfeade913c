"""The `verify` command: everything that a run claims, rechecked from its folder alone.

Only the scenario and the set-points of devices.csv are taken as given. It checks these things.

1. The records: the other tables and the summary must follow from those set-points (`records`), and
   a day's from what it delivered (`day`).
2. The limits: the band is assessed as its run assessed it, and each sort of breach has a check.
3. The dispatches: random requests inside the band must be met, and keep every limit too.
   A firm band is also tried on other days within its ranges (`other_days`).
4. The optimum: the run's certificate must prove the gap (`proof`). Where it does not, the band is
   compared with a central solve (`optimality`).
5. If asked, the user's own model: OpenDSS or pandapower must find every limit kept (`against`).

A failed check is a fault of the run. What the exact AC power flow finds wrong with a linear band is
only a warning, since the run never claimed that.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.analysis import other_days, records
from feederflex.coordinator.analysis.ac_check import ADVICE, AcCheck
from feederflex.coordinator.analysis.band import Band, has_band
from feederflex.coordinator.analysis.day import day_mismatches
from feederflex.coordinator.optimum import limits
from feederflex.coordinator.optimum.assessment import (
    DEVICE_LIMITS,
    ORDER_LIMITS,
    VOLTAGE_LIMITS,
    BreachKind,
    assess,
)
from feederflex.coordinator.optimum.wording import breach_in_words, first_few
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.coordinator.results.folder import SUMMARY, read_summary
from feederflex.coordinator.results.offers import has_schedule
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.results.summary import input_warnings
from feederflex.coordinator.results.tables import Table, write_columns
from feederflex.coordinator.settings.warnings import scenario_warnings
from feederflex.scenarios.arrays import KW_PER_MW, Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.schema import as_path
from feederflex.scenarios.staging import replacing_together, settle

FORMAT = 1
AC_FILE, AC_BUSES_FILE = "ac.csv", "ac_buses.csv"
_MOST_DISPATCHES, _FEWEST_DISPATCHES = 1000, 10
_MOST_DAYS, _FEWEST_DAYS, _CASES_IN_A_DAY = 30, 6, 100
# In voltages and set-points: how many the random dispatches hold in all, and at one time.
_NUMBERS_IN_ALL, _NUMBERS_AT_ONCE = 3e7, 2e6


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
    proved_gap: float | None = None  # if the certificate has made a central solve needless
    # Returns `central_width_kw` and `gap`, and solves for them if that has not been done.
    compare: Callable[[], tuple[float | None, float | None]] | None = None
    ac: Table = field(default_factory=dict)
    ac_buses: Table = field(default_factory=dict)
    ac_figures: dict[str, float | None] = field(default_factory=dict)
    advice: str = ""  # on the warnings
    input_warnings: tuple[str, ...] = ()  # those of `warnings` that are about the run's inputs
    ac_warnings: tuple[str, ...] = ()  # those that the exact AC power flow has of a linear band
    losses_remark: str = ""  # to follow the losses in `ac_figures`
    against: dict[str, Any] = field(default_factory=dict)  # what the user's own tool found

    @property
    def passed(self) -> bool:
        return not self.faults

    @property
    def central_width_kw(self) -> float | None:
        return self._compared[0]

    @property
    def gap(self) -> float | None:
        return self._compared[1]

    @cached_property
    def _compared(self) -> tuple[float | None, float | None]:
        return self.compare() if self.compare else (None, None)

    @property
    def faults(self) -> list[str]:
        return [f"{check.name}: {check.detail}" for check in self.checks if check.passed is False]

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        central_width_kw, gap = self._compared if self.proved_gap is None else (None, None)
        return {
            "format": FORMAT,
            "folder": str(self.folder),
            "passed": self.passed,
            "checks": [vars(check).copy() for check in self.checks],
            "warnings": list(self.warnings),
            "central_width_kw": central_width_kw,
            "gap": gap,
            "proved_gap": self.proved_gap,
            "ac": self.ac_figures,
            "against": self.against,
        }

    def __repr__(self) -> str:
        counts = f"{len(self.faults)} faults, {len(self.warnings)} warnings"
        return f"<Verification of {self.folder}: {'passed' if self.passed else 'failed'}, {counts}>"


def verify(
    folder: str | os.PathLike[str] | Result,
    *,
    central: bool | None = None,
    write: bool = True,
    seed: int = 0,
    progress: bool = False,
    against: str | os.PathLike[str] | None = None,
) -> Verification:
    """Recheck a run from its files, and find what an exact AC power flow makes of its band.

    The optimum is checked by the run's certificate, or else by a central solve. `central=True`
    always solves, and `False` leaves that check out. `write=False` leaves the folder untouched.
    `against` is an OpenDSS script or a pandapower file, in whose own tool the band is replayed.
    InputError is raised if that is not the run's feeder, or if the path is no run folder. A damaged
    folder fails its checks.
    """
    path = folder.folder if isinstance(folder, Result) else Path(folder)
    if type(seed) is not int or seed < 0:
        raise InputError(f"--seed: must be a whole number, 0 or more, not {seed!r}")
    file = None if against is None else as_path(against, "--against")
    settle(path)
    if not os.path.isfile(path / SUMMARY):  # noqa: PTH113
        read_summary(path)  # which says why it is no run folder
    try:
        result = read_run(path)
    except (InputError, RecursionError) as error:  # the latter from absurdly nested JSON
        return Verification(path, (Check("files", False, str(error)),))
    # First, so that a wrong file is refused before any long solve.
    replayed = _replayed(result, file, seed, progress) if file else None
    found = examine(result, central=central, seed=seed, progress=progress)
    if replayed:
        checks, warnings = found.checks + replayed.checks, found.warnings + replayed.warnings
        found = replace(found, checks=checks, warnings=warnings, against=replayed.against)
    return _saved(found) if write and found.ac else found


def examine(
    result: Result, *, central: bool | None = False, seed: int = 0, progress: bool = False
) -> Verification:
    """Verify a result that has been read already, writing nothing."""
    found = _examine(result, central, seed, progress)
    # The scenario is looked at afresh too, since the summary is not taken on trust.
    stored, fresh = input_warnings(result.summary), scenario_warnings(result.scenario)
    of_inputs = tuple(dict.fromkeys([*stored, *fresh]))
    return replace(found, warnings=of_inputs + found.warnings, input_warnings=of_inputs)


def _examine(result: Result, central: bool | None, seed: int, progress: bool) -> Verification:
    status = _status_check(result)
    if not status.passed and not result.devices:
        return Verification(result.folder, (status,))
    try:
        band = Band.of(result)
    except InputError as error:
        return Verification(result.folder, (status, Check("files", False, str(error))))

    with np.errstate(all="ignore"):  # an edited number can be anything, and then fails a check
        checks = [status, *_record_checks(result, band), *_limit_checks(band)]
        checks.append(_dispatch_check(band, seed))
        if band.problem.is_firm:
            checks.append(_ranges_check(band, seed))
        ac = AcCheck.of(band)
    in_operation = [f"in operation, {breach}" for breach in result.summary.get("breaches", [])]
    found = Verification(
        folder=result.folder,
        checks=tuple(checks),
        warnings=(*ac.warnings, *in_operation),
        advice=ADVICE if ac.warnings else "",
        ac_warnings=ac.warnings,
        ac=ac.slots,
        ac_buses=ac.buses,
        ac_figures=ac.figures,
        losses_remark=band.problem.network_model.phrases.of_losses,
    )
    if central is False:
        skipped = Check("optimum", None, "not compared with the central optimum")
        return replace(found, checks=(*checks, skipped))

    if central is None and (gap := _proved_gap(result, band)) is not None:
        within = f"the certificate proves the band within {percent_in_words(gap)} of the optimum"
        proved = Check("optimum", True, within + band.problem.network_model.phrases.of_optimum)
        compare = partial(_solve_to_compare, result, band)
        return replace(found, checks=(*checks, proved), proved_gap=gap, compare=compare)

    Progress(progress).say("solving centrally, to compare")
    from feederflex.coordinator.analysis.optimality import compare_with_optimum

    optimality = compare_with_optimum(result, band.assessment)
    if optimality.warning:
        found = replace(found, warnings=(*found.warnings, optimality.warning))
    return replace(
        found,
        checks=(*checks, Check("optimum", optimality.passed, optimality.detail)),
        compare=optimality.figures,
    )


def _proved_gap(result: Result, band: Band) -> float | None:
    if not result.certificate:
        return None
    from feederflex.coordinator.analysis.proof import proved_gap

    with np.errstate(all="ignore"):  # an edited number can be anything, and then proves nothing
        return proved_gap(result, band)


def _solve_to_compare(result: Result, band: Band) -> tuple[float | None, float | None]:
    from feederflex.coordinator.analysis.optimality import compare_with_optimum

    return compare_with_optimum(result, band.assessment).figures()


def _replayed(result: Result, file: Path, seed: int, progress: bool) -> Verification:
    """Return only what the user's own tool finds."""
    from feederflex.coordinator.analysis.against import Against

    band = None
    with contextlib.suppress(InputError), np.errstate(all="ignore"):  # the other checks say why
        band = Band.of(result) if has_band(result) else None
        band = band if band and np.isfinite(band.edges_kw).all() else None
    if band is None:
        return Verification(result.folder, (Check("against", None, "there is no band to replay"),))
    Progress(progress).say(f"replaying the band in {file.name}")
    found = Against.of(band, file, seed)
    faults, otherwise = list(found.faults), found.otherwise
    if band.problem.is_firm:
        days = other_days.trial_days(band.scenario, seed)
        for name, day in zip(("most", "least"), days, strict=False):
            on_day = Against.of(other_days.band_on(band, day), file, seed)
            faults += (f"on the day of {name} injection, {fault}" for fault in on_day.faults)
        otherwise += ", and so on the days of most and of least injection"
    check = _check("against", faults, otherwise)
    return Verification(result.folder, (check,), tuple(found.warnings), against=found.figures)


def _status_check(result: Result) -> Check:
    if not has_band(result):
        refusal = f"the run is {result.status}, so it has no band to offer: {result.reason}"
        return Check("status", False, refusal)
    if result.status != "interrupted":
        return Check("status", True, result.status)
    if result.operation:
        return Check("status", True, f"interrupted, with its first plan: {result.reason}")
    return Check("status", True, "interrupted, with a safe band")


def _check(name: str, faults: Iterable[str], otherwise: str) -> Check:
    """Return a check that passes if there are no faults, and then says `otherwise`."""
    found = list(faults)
    return Check(name, not found, first_few(found) or otherwise)


def _breaches(band: Band, kinds: Sequence[BreachKind]) -> list[str]:
    return [breach_in_words(breach) for breach in band.assessment.breaches_of(kinds)]


def _record_checks(result: Result, band: Band) -> Iterator[Check]:
    faults = list(records.table_mismatches(result, band))
    yield _check("tables", faults, "the envelope, charges and voltages follow from the set-points")
    faults = list(records.summary_mismatches(result, band))
    yield _check("summary", faults, "its figures match the tables")
    if result.summary["runtime"] != "central" or result.links:
        faults = list(records.agent_mismatches(result, band))
        yield _check("agents", faults, "traffic and progress match the summary")
    if not has_band(result):
        return
    if has_schedule(band.problem):
        faults = [*_breaches(band, [BreachKind.BASELINE]), *records.offer_mismatches(result, band)]
        yield _check("offers", faults, "the band holds its baseline, and any capacities around it")
    if result.summary.get("requests"):
        try:
            faults = list(day_mismatches(result))
        except InputError as error:
            faults = [str(error)]
        otherwise = "the meter, voltages and totals follow from delivered.csv"
        yield _check("operation", faults, otherwise)


def _limit_checks(band: Band) -> Iterator[Check]:
    network = band.problem.network_model
    method, in_order = network.phrases.method, "every upper set-point is at or above its lower one"
    if band.crossing_kw.any():
        in_order += ", but where a store recharges; its levels and the band's edges are in order"
    checks: list[tuple[str, Sequence[BreachKind], str]] = [
        ("devices", DEVICE_LIMITS, "every range, rating, charge and temperature limit holds"),
        ("ordering", ORDER_LIMITS, in_order),
        ("voltages", VOLTAGE_LIMITS, f"every limit holds, {method}"),
    ]
    if network.keeps_ratings:
        checks.append(("lines", [BreachKind.OVERLOAD], f"every rating holds, {method}"))
    for name, kinds, otherwise in checks:
        yield _check(name, _breaches(band, kinds), otherwise)


def _dispatch_check(band: Band, seed: int) -> Check:
    """Try as many random requests as the feeder's size allows."""
    if band.assessment.breaches:
        return Check("dispatches", None, "not tried, since the band's own edges break limits")
    network = band.problem.network_model
    size = (len(band.problem.buses) + 2 * len(band.kw)) * band.scenario.profiles.slots
    affordable = min(int(_NUMBERS_IN_ALL // size), _MOST_DISPATCHES) // network.flow_cost
    count = max(affordable, _FEWEST_DISPATCHES)
    faults = _dispatch_faults(band, count, at_once=int(_NUMBERS_AT_ONCE // size) + 1, seed=seed)
    tried = "hard sequences of requests" if band.crossing_kw.any() else "random requests"
    met = f"{count:,} {tried} are met{network.phrases.where_met} within every limit"
    return _check("dispatches", faults, met)


def _ranges_check(band: Band, seed: int) -> Check:
    """Try as many other days as the feeder's size allows."""
    if band.assessment.breaches:
        return Check("ranges", None, "not tried, since the band's own edges break limits")
    size = (len(band.problem.buses) + 2 * len(band.kw)) * band.scenario.profiles.slots
    affordable = int(_NUMBERS_IN_ALL // (size * _CASES_IN_A_DAY))
    days = min(max(affordable, _FEWEST_DAYS), _MOST_DAYS)
    faults = other_days.broken_promises(band, days, seed)
    return _check("ranges", faults, other_days.promise_in_words(band, days))


def request_shares(count: int, slots: int, seed: int, with_runs: bool) -> Array:
    """Return [sequence, slot]: how far up the band each request lies.

    Jumps from edge to edge are the hardest on a battery. If it recharges, so are long runs along
    one edge and then the other, which take it to a planned level and make it leave that in full.
    """
    rng = np.random.default_rng(seed)
    shares = rng.random((count, slots))
    shares[::2] = shares[::2].round()
    if with_runs:
        runs = len(shares[::4])
        turns = rng.random((runs, slots)) < np.linspace(0, 4 / slots, runs)[:, None]
        shares[::4] = (np.arange(runs)[:, None] + turns.cumsum(axis=1)) % 2
        shares[:2] = [[0.0], [1.0]]
    return shares


def _dispatch_faults(band: Band, count: int, at_once: int, seed: int) -> Iterator[str]:
    up, low = band.edges_kw
    shares = request_shares(count, len(up), seed, with_runs=bool(band.crossing_kw.any()))
    # Where a firm band promises nothing, stores may recharge whatever is requested.
    must_be_met = limits.is_promised(band.problem, band.kw) | (band.crossing_kw == 0)
    for start in range(0, count, at_once):
        requests = low + shares[start : start + at_once] * (up - low)
        kw = band.follow(requests, slice(None))
        missed = (np.abs(limits.metered_kw(band.problem, kw) - requests) * must_be_met).max()
        if missed > limits.DEVICE_ACCURACY:
            yield f"a request is missed by {missed:.3g} kW"
        # The order is checked between the first two trajectories, so the edges go there.
        trajectories = np.concatenate([band.setpoints, kw / KW_PER_MW], axis=2)
        if breaches := assess(band.scenario, band.problem, trajectories).breaches:
            yield from map(breach_in_words, breaches)
            return


def _saved(found: Verification) -> Verification:
    """Write the AC tables. A folder may be read-only, which is no fault of its run."""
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
