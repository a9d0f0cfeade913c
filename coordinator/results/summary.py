"""summary.json: every key and its type. docs/reference/run-folder.md gives their meanings."""

import json
import platform
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Required, TypedDict, cast, get_type_hints

import feederflex
from feederflex.coordinator.settings.options import OPTIONS
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import shown
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.registry import NETWORKS

FORMAT = 2
ACCURACIES = {"1%": 0.01, "0.1%": 0.001}
_LIBRARIES = ("numpy", "msgpack", "zmq", "cvxpy", "clarabel")


class TheoryFigures(TypedDict, total=False):
    theory_bound_kw: float | None
    water_filling_kw: float | None
    water_level_kw: float | None
    held_back_by: str | None


class DayFigures(TypedDict, total=False):
    missed_kwh: float
    breaches: list[str]
    device_breaches: int
    network_breaches: int
    overruled: int
    out_of_reach: list[str]


class Summary(TheoryFigures, DayFigures, total=False):
    """The keys of a summary. One of agents also has a key for each field of `Settings`.

    A new `Required` key needs a new FORMAT, and a step in `upgrades.py`.
    """

    format: Required[int]
    status: Required[str]
    reason: Required[str]
    scenario: Required[str]
    iterations: Required[int]
    geomean_width_kw: Required[float | None]
    bound_kw: Required[float | None]
    voltage_breach_pu: Required[float | None]
    messages: Required[int]
    bytes: Required[int]
    wall_s: Required[float]
    solve_s: Required[float]
    virtual_s: Required[float | None]
    lost: Required[list[str]]
    algorithm: Required[str]
    runtime: Required[str]
    model: Required[str]
    started: Required[str]
    versions: Required[dict[str, str]]
    device_width_kw: Required[float | None]
    mean_loss_kw: Required[float | None]
    warnings: Required[list[str]]
    extra_files: Required[list[str]]
    # Of a linear run: what the exact AC power flow makes of its band.
    ac: dict[str, float | None]
    ac_breaches: list[str]
    # Of a feeder whose regulators move.
    deadband_kw: float | None
    voltage_margin_pu: float
    rating_margin: float
    # Of the agents' algorithm, so that `verify` and `rerun` need not load a user's code.
    exchanges: int
    asynchronous: bool
    param_defaults: dict[str, float | str | bool] | None  # None if they are not known
    # An option is named here only so that typed code may read it back.
    tolerance: float
    anytime: bool
    trace: bool
    report: bool
    record: list[str]
    values: bool
    # Of some endings only.
    reported_iteration: int | None
    central_width_kw: float
    gap: float
    closed_slots: list[int]
    values_note: str | None
    revenue: float | None
    revenue_bound: float | None
    central_revenue: float
    cost_to: dict[str, dict[str, float] | None]
    faults_fired: dict[str, bool]
    launcher_bytes: int
    medium_bytes: int
    time_spent_s: dict[str, float]
    counts_note: str | None
    solver_status: str
    broke_off: bool
    timed_out: bool
    safe_band: bool
    proved_gap: float | None


def opening_summary(scenario: Scenario, options: Mapping[str, Any]) -> Summary:
    """Return the summary of a run that has just begun."""
    feeder = scenario.feeder
    return {
        "format": FORMAT,
        "status": "running",
        "reason": "under way, or its launcher was killed",
        "scenario": scenario.name,
        "iterations": 0,
        "geomean_width_kw": None,
        "device_width_kw": None,
        "mean_loss_kw": None,
        "bound_kw": None,
        "voltage_breach_pu": None,
        "messages": 0,
        "bytes": 0,
        "wall_s": 0.0,
        "solve_s": 0.0,
        "virtual_s": None,
        "lost": [],
        "warnings": [],
        "extra_files": [],
        **cast(Summary, options),
        "model": NETWORKS["phases" if feeder.is_unbalanced else feeder.power_flow].description,
        "started": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        "versions": versions(),
    }


def key_types() -> dict[str, Any]:
    """Return the type of every key that a summary may have."""
    of_options = {name: declared.annotation for name, declared in OPTIONS.items()}
    return of_options | get_type_hints(Summary)


def check_summary(values: Mapping[str, Any], path: Path) -> Summary:
    """Check the keys' types. A wrong figure is for `verify` to find, and unknown keys may stay."""
    for key, kind in key_types().items():
        if key in values and not _has_type(values[key], kind):
            raise InputError(f"{path}: {key}: is damaged: it cannot be {shown(values[key])}")
        if key not in values and key in Summary.__required_keys__:
            raise InputError(f"{path}: is damaged: it has no {key}")
    return cast(Summary, values)


def is_deliverable(summary: Mapping[str, Any]) -> bool:
    """Whether the run's tables hold a band that can be offered."""
    if summary["status"] == "interrupted":
        return bool(summary.get("safe_band"))
    return summary["status"] in ("converged", "degraded", "safe")


def input_warnings(summary: Mapping[str, Any]) -> list[str]:
    """Return the warnings about a run's inputs, without those about its band."""
    of_band = summary.get("ac_breaches", [])
    return [warning for warning in summary["warnings"] if warning not in of_band]


def device_width_of(summary: Mapping[str, Any]) -> float | None:
    """Return the width of the devices' own band, to which bounds and gaps refer."""
    width: float | None = summary["device_width_kw"]
    return width


def merit_of(summary: Mapping[str, Any]) -> float | None:
    """Return what the run maximised: the revenue under reserve, and otherwise the width."""
    merit: float | None = summary.get("revenue", device_width_of(summary))
    return merit


def versions() -> dict[str, str]:
    """Return the versions of the libraries in use. Importing the others would cost a second."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {
        "feederflex": feederflex.__version__,
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        **{name.replace("zmq", "pyzmq"): version for name, version in loaded.items()},
    }


def _has_type(value: Any, kind: Any) -> bool:
    import msgspec  # here, since a new run reads no summary

    try:
        msgspec.convert(value, kind)
        json.dumps(value, allow_nan=False)  # which refuses NaN at any depth
    except (msgspec.ValidationError, ValueError):
        return False
    return not isinstance(value, int) or abs(value) <= sys.float_info.max
