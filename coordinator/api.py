"""The solving commands as functions. They import on call, since start-up time counts."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any, Literal

from feederflex.agents.defaults import MAX_ITERATIONS, SLOT_SECONDS, TOLERANCE
from feederflex.coordinator.runtimes.starters import spawner_for

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from feederflex.agents.algorithms.base import Algorithm
    from feederflex.coordinator.results.result import Result
    from feederflex.coordinator.settings.options import Params
    from feederflex.coordinator.settings.plans import PlanSource
    from feederflex.scenarios.format.overrides import Overrides
    from feederflex.scenarios.format.reader import Source


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. `result` is what there was, and `resume` can finish it."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"interrupted; the run is kept in {result.folder}")
        self.result = result


def run(
    scenario: Source = "ieee37",
    *,
    set: Overrides | None = None,
    out: str | os.PathLike[str] | None = None,
    algorithm: str | type[Algorithm] | None = None,
    param: Params | None = None,
    runtime: str = "processes",
    local_solver: str = "direct",
    encoding: str = "float64",
    processes: int | None = None,
    scheduler: str | None = None,
    faults: PlanSource | None = None,
    seed: int = 0,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    anytime: bool = False,
    time_limit: float | None = None,
    trace: bool | Literal["values"] = False,
    record: str | Sequence[str] | None = None,
    curve: bool = False,
    values: bool = False,
    report: bool = False,
    force: bool = False,
    progress: bool = False,
    live: bool | Callable[[str], object] = False,
) -> Result:
    """Find the widest band with one agent per bus, and write a run folder.

    The options are those of `feederflex run`. Bad input raises InputError. Any other outcome,
    `infeasible` and `failed` too, is the result's `status`.
    """
    return _launch(dict(locals()))


def operate(
    scenario: Source = "ieee37",
    *,
    set: Overrides | None = None,
    out: str | os.PathLike[str] | None = None,
    requests: str | os.PathLike[str] = "random",
    actual: str | os.PathLike[str] | None = None,
    replan_every: int | None = None,
    time_limit: float | None = None,
    slot_seconds: float = SLOT_SECONDS,
    algorithm: str | type[Algorithm] | None = None,
    param: Params | None = None,
    runtime: str = "processes",
    local_solver: str = "direct",
    encoding: str = "float64",
    processes: int | None = None,
    faults: PlanSource | None = None,
    seed: int = 0,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    trace: bool | Literal["values"] = False,
    report: bool = False,
    force: bool = False,
    progress: bool = False,
    live: bool | Callable[[str], object] = False,
) -> Result:
    """Find the band, deliver it slot by slot with the same agents, and write a run folder.

    The options are those of `feederflex operate`. The status and the band are the first plan's.
    The plant has AC flow, and so do the plans unless `set` says otherwise.
    """
    requests = "" if requests is None else requests  # which is refused, like a missing number
    slot_seconds = slot_seconds or 0
    return _launch(dict(locals()))


def _launch(arguments: dict[str, Any]) -> Result:
    began, where = time.monotonic(), map(arguments.get, ("runtime", "local_solver", "scheduler"))
    # The fork server does its imports while the launcher does these.
    with spawner_for(*where) as spawner:  # type: ignore[arg-type]
        from feederflex.coordinator.settings.options import settings_among
        from feederflex.coordinator.solve import launcher
        from feederflex.scenarios.format.overrides import under_ac_flow
        from feederflex.scenarios.format.reader import load

        is_day = "requests" in arguments
        overrides = under_ac_flow(arguments["set"]) if is_day else arguments["set"]
        loaded = load(arguments["scenario"], overrides)
        options = settings_among(arguments, loaded)
        faults, out, force, shown, live = (
            arguments[name] for name in ("faults", "out", "force", "progress", "live")
        )
        result = launcher.start(loaded, options, faults, out, force, spawner, shown, began, live)
    return unless_interrupted(result)


def resume(
    folder: str | os.PathLike[str],
    *,
    anytime: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Finish a run that was interrupted, or whose launcher was killed.

    `time_limit` gives it so many more seconds, also if it had ended at an earlier time limit.
    """
    from feederflex.coordinator.solve import launcher

    return unless_interrupted(launcher.carry_on(folder, anytime, time_limit, progress))


def central(
    scenario: Source = "ieee37",
    *,
    set: Overrides | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    values: bool = False,
) -> Result:
    """Solve the same problem with one central solver, and write a run folder."""
    began = time.monotonic()
    from feederflex.scenarios.format.reader import load

    loaded = load(scenario, set)
    from feederflex.coordinator.solve.central import solve_and_record

    return solve_and_record(loaded, out, force, began, bool(values))


def unless_interrupted(result: Result) -> Result:
    if result.status == "interrupted":
        raise Interrupted(result)
    return result
