"""The `dispatch` command: set-points for every device that meet a request (Theorem 1)."""

import numbers
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from feederflex.coordinator.analysis import other_days, records
from feederflex.coordinator.analysis.ac_check import ADVICE, AcCheck
from feederflex.coordinator.analysis.band import Band, has_band
from feederflex.coordinator.analysis.requests import (
    POWER,
    Requests,
    given_request,
    in_kw,
    powers,
    read_requests_with_gaps,
    skipped_in_words,
)
from feederflex.coordinator.optimum import limits, wording
from feederflex.coordinator.results import tables
from feederflex.coordinator.results.folder import FAULTS, SUMMARY
from feederflex.coordinator.results.offers import sales_of
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.settings.warnings import show
from feederflex.scenarios.arrays import UP, Array, P, Q
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.files import replacing
from feederflex.scenarios.format.reader import load_actual
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE
from feederflex.scenarios.inputs.schema import as_path

# So that a request for an edge, rounded to two decimals, is met.
_ALLOWANCE_KW = limits.DEVICE_ACCURACY + 1e-9
_SLOTS_SHOWN = 10
_CSV_SUFFIXES = (".csv", ".txt", "")
_SCRIPT_SUFFIX = ".dss"
_RUN_FILES = (
    SUMMARY,
    SCENARIO_FILE,
    PROFILES_FILE,
    FAULTS,
    *(f"{name}.csv" for name in tables.TABLES | tables.EXTRA_TABLES),
)


class Dispatcher:
    """Meets requests one slot at a time, from a deliverable run or a day's first plan.

    It keeps no state: whatever is asked in one slot, every other slot's whole band stays open.
    But a store that recharges goes by its level. For that it remembers what it has dispatched, so
    ask for the slots in order. To ask for a slot again forgets all that came after it.
    A firm band's set-points are for the forecast day, or for an `actual` one within its ranges.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | Result, actual: str | os.PathLike[str] | None = None
    ) -> None:
        self.result = result = folder if isinstance(folder, Result) else read_run(folder)
        if not has_band(result):
            raise InputError(
                f"{result.folder}: the run is {result.status}, so it has no band to dispatch: "
                f"{result.reason}"
            )
        self._band = band = Band.of(result)
        faults = list(records.table_mismatches(result, band))
        if sales_of(band.problem):
            faults += records.offer_mismatches(result, band)
        faults += map(wording.breach_in_words, band.assessment.breaches)
        if faults:
            raise InputError(f"{result.folder}: has changed since its run: {faults[0]}")
        if not band.problem.network_model.is_exact and (breaches := AcCheck.of(band).warnings):
            show([*breaches, ADVICE])
        self._on_the_day = band if actual is None else _on_day(band, as_path(actual, "--actual"))
        self._given_kw = np.full_like(band.kw[:, P, UP], np.nan)

    def dispatch(self, slot: int, p_kw: float) -> tables.Table:
        """Return a row for each device. Their `p_kw` add up to the request and any losses.

        The exception is a load that varies with voltage, whose `p_kw` is at its rated voltage.
        """
        scenario = self.result.scenario
        count, times = scenario.profiles.slots, scenario.profiles.time
        if (
            isinstance(slot, bool)
            or not isinstance(slot, numbers.Integral)
            or not 0 <= slot < count
        ):
            raise InputError(f"slot: must be a whole number from 0 to {count - 1}, not {slot!r}")
        kw = self._follow(powers([p_kw], "p_kw"), slot, "the request")
        table = tables.by_slot(
            scenario,
            tables.device_labels(self._band.problem),
            {"p_kw": kw[:, P], "q_kvar": kw[:, Q]},
        )
        table["slot"] += slot
        if times:
            table["time"][:] = times[slot]
        return table

    def _schedule(self, requests: Requests, source: str) -> Array:
        """Return [device, P or Q, slot], up to the last slot that is requested."""
        scenario, sold = self.result.scenario, vars(self.result)
        request_kw = in_kw(requests, scenario, self._band.problem, sold)[POWER]
        if len(request_kw) > scenario.profiles.slots:
            raise InputError(
                f"{source}: has {len(request_kw)} slots, but the run has {scenario.profiles.slots}"
            )
        if skipped := skipped_in_words(requests, scenario):
            show([f"{source}: {skipped}, where the feeder keeps nearest to its uncontrolled power"])
            request_kw = np.where(
                np.isnan(request_kw), self._idle_kw[: len(request_kw)], request_kw
            )
        return self._follow(request_kw, 0, source)

    @property
    def _idle_kw(self) -> Array:
        """By slot, the power when nothing is asked: the schedule, or the nearest to no control."""
        envelope, (up, low) = self.result.envelope, self._band.edges_kw
        wanted = envelope.get("p_schedule_kw", envelope["p_baseline_kw"])
        collapses = np.isnan(wanted)
        nearest = np.minimum(np.maximum(wanted, low), up)
        return np.asarray(np.where(collapses, (up + low) / 2, nearest))

    def _follow(self, request_kw: Array, first: int, source: str) -> Array:
        """Return [device, P or Q, slot], for consecutive slots from the `first`."""
        slots = slice(first, first + len(request_kw))
        if np.abs(self._band.excess_kw(request_kw, slots)).max() > _ALLOWANCE_KW:
            raise InputError("\n".join(self._refusal(request_kw, slots, source)))
        is_firm = self.result.envelope.get("is_firm", np.ones(slots.stop))[slots]
        if unpromised := (first + np.flatnonzero(is_firm == 0)).tolist():
            show([f"{source}: is not promised in {wording.named_slots(unpromised)}"])
        kw = self._on_the_day.follow(request_kw[None], slots, self._earlier_kw(slots))[:, :, 0]
        self._given_kw[:, slots], self._given_kw[:, slots.stop :] = kw[:, P], np.nan
        return tables.rounded(kw)

    def _earlier_kw(self, slots: slice) -> Array:
        """Return the active powers before these slots, which a store that recharges must know."""
        band, given_kw = self._band, self._given_kw[:, : slots.start]
        is_missing = np.isnan(given_kw)
        if is_missing.any() and band.crossing_kw[slots].max() > limits.DEVICE_ACCURACY:
            raise InputError(
                f"slot: stores recharge in slot {slots.start}, by what they have given before it; "
                f"dispatch the slots in order, from slot {is_missing.any(axis=0).argmax()}"
            )
        return np.where(is_missing, band.kw[:, P, :, : slots.start].mean(axis=1), given_kw)

    def _refusal(self, request_kw: Array, slots: slice, source: str) -> list[str]:
        band, times = self._band, self.result.scenario.profiles.time
        excess = band.excess_kw(request_kw, slots)
        outside = np.flatnonzero(np.abs(excess) > _ALLOWANCE_KW)
        named = wording.named_slots((slots.start + outside).tolist())
        lines = [f"{source}: is outside the band in {named}"]
        worst = outside[np.argsort(-np.abs(excess[outside]), kind="stable")[:_SLOTS_SHOWN]]
        for row in sorted(worst):
            slot = slots.start + row
            up, low = band.edges_kw[:, slot]
            lines.append(
                f"  slot {slot}{f' ({times[slot]})' if times else ''}: {request_kw[row]:.10g} kW "
                f"is {abs(excess[row]):.3f} kW {'above' if excess[row] > 0 else 'below'} "
                f"the band of {low:.3f} to {up:.3f} kW"
            )
        if rest := len(outside) - len(worst):
            lines.append(f"  and {rest} more, none of them further outside")
        if np.abs(band.excess_kw(-request_kw, slots)).max() <= _ALLOWANCE_KW:
            lines.append(
                "With the opposite sign the request fits, so this may be a sign error: power is "
                "positive towards the transmission grid, and an import is negative."
            )
        return lines


def _on_day(band: Band, path: Path) -> Band:
    if not band.problem.is_firm:
        raise InputError("--actual: is only for a firm band, whose scenario has [forecast]")
    day = load_actual(band.scenario, path).profiles
    if outside := other_days.outside_ranges(band.scenario, day):
        raise InputError(f"{path}: {outside}")
    return other_days.band_on(band, day)


def dispatch(
    folder: str | os.PathLike[str] | Result,
    request: str | os.PathLike[str] | Mapping[str, ArrayLike] | ArrayLike | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    master: str | os.PathLike[str] | None = None,
    actual: str | os.PathLike[str] | None = None,
) -> tables.Table:
    """Turn a request inside a run's band into a set-point for each device and slot.

    The request is a file, dict or DataFrame of `slot` or `time`, and `p_kw` or activations, or else
    the kW for the first slots. One outside the band raises InputError.

    With `out`, the set-points are also saved: as CSV, or if it ends in .dss as a script for OpenDSS
    to run after the feeder's `master` file. Only a balanced run needs to be told that file. A
    script with no request plays the whole day as near to the uncontrolled power as the band allows.

    A firm band can be dispatched on an `actual` day within its ranges: a table of the profiles.
    """
    dispatcher = Dispatcher(folder, actual)
    scenario, inputs = (
        dispatcher._on_the_day.scenario,
        [dispatcher.result.folder / name for name in _RUN_FILES],
    )
    if actual is not None:
        inputs.append(Path(actual))
    script = Path(out) if out is not None and Path(out).suffix.lower() == _SCRIPT_SUFFIX else None
    if request is None:
        if not script:
            raise InputError(f"request: is needed, unless --out ends in {_SCRIPT_SUFFIX}")
        kw = dispatcher._schedule({POWER: dispatcher._idle_kw}, "the request")
    elif isinstance(request, str | os.PathLike):
        inputs.append(path := Path(request))
        kw = dispatcher._schedule(read_requests_with_gaps(path, scenario, [POWER]), str(path))
    else:
        kw = dispatcher._schedule(given_request(request, scenario), "the request")
    table = tables.dispatched_table(scenario, kw)
    if script:
        _save_script(dispatcher._on_the_day, kw, script, master, force, inputs)
    elif master is not None:
        raise InputError(f"--master: is only for an --out that ends in {_SCRIPT_SUFFIX}")
    elif out is not None:
        _save_table(table, out, force, inputs)
    return table


def _save_table(
    table: tables.Table, out: str | os.PathLike[str], force: bool, inputs: list[Path]
) -> None:
    if not os.fspath(out):
        raise InputError("--out: is empty; name a file")
    path = Path(out)
    if path.suffix.lower() not in _CSV_SUFFIXES:
        raise InputError(
            f"{path}: set-points are written as CSV; name a .csv file, or a .dss file for OpenDSS"
        )
    _save(path, lambda target: tables.write_columns(target, table), force, inputs)


def _save_script(
    band: Band,
    kw: Array,
    path: Path,
    master: str | os.PathLike[str] | None,
    force: bool,
    inputs: list[Path],
) -> None:
    from feederflex.scenarios.exporters.tools import is_a_dispatch, opendss_script

    file = None if master is None else as_path(master, "--master")
    if os.path.isfile(path) and not is_a_dispatch(path):  # noqa: PTH113
        raise InputError(
            f"{path}: is a script that dispatch did not write, perhaps the feeder's own, so not "
            "even --force replaces it; choose another file"
        )
    text, warnings = opendss_script(band.scenario, band.problem, kw, file)
    _save(path, lambda target: target.write_text(text, encoding="utf-8"), force, inputs)
    show(warnings)


def _save(path: Path, write: Callable[[Path], object], force: bool, inputs: list[Path]) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; --out names a file")
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise InputError(f"{path}: is an input of this dispatch; choose another file")
        if path.exists() and not force:
            raise InputError(f"{path}: exists already; choose another, or replace it with --force")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():  # a pipe or a device holds nothing to lose
            write(path)
        else:
            with replacing(path.resolve()) as partial:
                write(partial)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
