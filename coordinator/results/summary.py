"""summary.json: every key and its type. docs/reference/run-folder.md gives their meanings."""

import platform
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import Any, Required, TypedDict, cast, get_args, get_origin, get_type_hints

import feederflex
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import shown
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.registry import NETWORKS

FORMAT = 1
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
    """A new key must not be `Required`, since stored folders lack it."""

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
    device_width_kw: float | None
    mean_loss_kw: float | None
    warnings: list[str]
    # Of a linear run: what the exact AC power flow makes of its band.
    ac: dict[str, float | None]
    ac_breaches: list[str]
    # The other options, which a central solve lacks.
    local_solver: str
    encoding: str
    max_iterations: int
    tolerance: float
    seed: int
    trace: bool
    processes: int | None
    scheduler: str | None
    report: bool
    anytime: bool
    time_limit: float | None
    params: dict[str, float | str | bool]
    param_defaults: dict[str, float | str | bool]
    curve: bool
    trace_values: bool
    algorithm_source: str | None
    algorithm_sha256: str | None
    algorithm_modules: dict[str, str] | None
    exchanges: int
    asynchronous: bool
    record: list[str]
    requests: str | None
    actual: str | None
    replan_every: int | None
    slot_seconds: float | None
    extra_files: list[str]
    # Of some endings only.
    reported_iteration: int | None
    central_width_kw: float
    gap: float
    closed_slots: list[int]
    values: bool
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
        **cast(Summary, options),
        "model": NETWORKS[scenario.feeder.power_flow].description,
        "started": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        "versions": versions(),
    }


def check_summary(values: Mapping[str, Any], path: Path) -> Summary:
    """Types only: a wrong figure is for `verify` to find. Unknown keys are a later release's."""
    for key, kind in get_type_hints(Summary).items():
        if key in values and not _fits(values[key], kind):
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
    return [warning for warning in summary.get("warnings", []) if warning not in of_band]


def device_width_of(summary: Mapping[str, Any]) -> float | None:
    """What bounds and gaps refer to. A folder without the key is lossless."""
    width: float | None = summary.get("device_width_kw", summary.get("geomean_width_kw"))
    return width


def merit_of(summary: Mapping[str, Any]) -> float | None:
    """As `limits.merit`."""
    merit: float | None = summary.get("revenue", device_width_of(summary))
    return merit


def versions() -> dict[str, str]:
    """Of the libraries that this process has used. Importing the others would cost a second."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {
        "feederflex": feederflex.__version__,
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.machine()}",
        **{name.replace("zmq", "pyzmq"): version for name, version in loaded.items()},
    }


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, UnionType):
        return any(_fits(value, one) for one in get_args(kind))
    if container := get_origin(kind):
        items = value.values() if isinstance(value, dict) else value
        return type(value) is container and all(_fits(item, get_args(kind)[-1]) for item in items)
    if kind in (int, float):
        return type(value) in (int, kind) and abs(value) <= sys.float_info.max
    return type(value) is kind
