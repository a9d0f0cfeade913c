"""The solving commands as functions. They import on call, since start-up time counts.

Their options are declared in `agents/options.py` and `settings/options.py`. The signatures spell
them out for `help()` and type checkers, and a test holds the two together.
"""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any, Literal

from feederflex.agents.options import SLOT_SECONDS
from feederflex.coordinator.settings.options import Settings

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from feederflex.agents.algorithms.base import Algorithm
    from feederflex.coordinator.results.result import Result
    from feederflex.coordinator.settings.checking import Params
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
    runtime: str = Settings.runtime,
    local_solver: str = Settings.local_solver,
    encoding: str = Settings.encoding,
    processes: int | None = None,
    scheduler: str | None = None,
    faults: PlanSource | None = None,
    seed: int = Settings.seed,
    max_iterations: int = Settings.max_iterations,
    tolerance: float = Settings.tolerance,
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
    return _launch(
        scenario,
        overrides=set,
        out=out,
        faults=faults,
        force=force,
        progress=progress,
        live=live,
        algorithm=algorithm,
        param=param,
        runtime=runtime,
        local_solver=local_solver,
        encoding=encoding,
        processes=processes,
        scheduler=scheduler,
        seed=seed,
        max_iterations=max_iterations,
        tolerance=tolerance,
        anytime=anytime,
        time_limit=time_limit,
        trace=trace,
        record=record,
        curve=curve,
        values=values,
        report=report,
    )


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
    runtime: str = Settings.runtime,
    local_solver: str = Settings.local_solver,
    encoding: str = Settings.encoding,
    processes: int | None = None,
    faults: PlanSource | None = None,
    seed: int = Settings.seed,
    max_iterations: int = Settings.max_iterations,
    tolerance: float = Settings.tolerance,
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
    return _launch(
        scenario,
        overrides=set,
        out=out,
        faults=faults,
        force=force,
        progress=progress,
        live=live,
        requests="" if requests is None else requests,  # so that None is refused
        slot_seconds=slot_seconds or 0,  # likewise
        actual=actual,
        replan_every=replan_every,
        time_limit=time_limit,
        algorithm=algorithm,
        param=param,
        runtime=runtime,
        local_solver=local_solver,
        encoding=encoding,
        processes=processes,
        seed=seed,
        max_iterations=max_iterations,
        tolerance=tolerance,
        trace=trace,
        report=report,
    )


def _launch(
    scenario: Source,
    *,
    overrides: Overrides | None,
    out: str | os.PathLike[str] | None,
    faults: PlanSource | None,
    force: bool,
    progress: bool,
    live: bool | Callable[[str], object],
    **options: Any,
) -> Result:
    """Start the fork server, check the inputs, and run the agents."""
    from feederflex.coordinator.runtimes.starters import spawner_for

    began = time.monotonic()
    scheduler = options.get("scheduler")
    # The fork server does its imports while the launcher does these.
    with spawner_for(options["runtime"], options["local_solver"], scheduler) as spawner:
        from feederflex.coordinator.settings.checking import check_arguments
        from feederflex.coordinator.solve import launcher
        from feederflex.scenarios.format.overrides import under_ac_flow
        from feederflex.scenarios.format.reader import load

        is_day = "requests" in options
        loaded = load(scenario, under_ac_flow(overrides) if is_day else overrides)
        result = launcher.start(
            loaded,
            check_arguments(options, loaded),
            faults,
            out=out,
            force=force,
            spawner=spawner,
            show_progress=progress,
            began=began,
            live=live,
        )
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
    from feederflex.coordinator.settings.checking import check_each
    from feederflex.coordinator.solve import launcher

    asked = check_each({"anytime": anytime, "time_limit": time_limit})
    result = launcher.resume(folder, asked.anytime, asked.time_limit, show_progress=progress)
    return unless_interrupted(result)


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
    from feederflex.coordinator.settings.checking import check_each
    from feederflex.coordinator.solve.central import solve_and_record

    return solve_and_record(loaded, check_each({"values": values}), out, force, began)


def unless_interrupted(result: Result) -> Result:
    """Return the result, or raise `Interrupted` with it."""
    if result.status == "interrupted":
        raise Interrupted(result)
    return result
