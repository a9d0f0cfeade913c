"""One run from start to finish: its folder, its runtime, and the result that it leaves."""

import dataclasses
import os
import time
from collections.abc import Mapping
from typing import Any

from feederflex.agents.algorithms.state import restorable
from feederflex.agents.processes.checkpoint_files import FolderStore, load_file
from feederflex.coordinator.analysis.day import FILES as DAY_FILES
from feederflex.coordinator.operation.inputs import DayInputs
from feederflex.coordinator.results import offers
from feederflex.coordinator.results.code_copy import PLUG_IN, files_of, save_code
from feederflex.coordinator.results.folder import (
    FAULTS,
    RESUMABLE,
    SUMMARY,
    RunFolder,
    can_go_on,
    is_unfinished,
    read_summary,
)
from feederflex.coordinator.results.progress import Progress
from feederflex.coordinator.results.result import Result, read_run
from feederflex.coordinator.results.summary import check_summary, opening_summary
from feederflex.coordinator.runtimes.collector import History
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.placement import check_memory, default_processes
from feederflex.coordinator.runtimes.starters import Starter, spawner_for
from feederflex.coordinator.settings.options import SETTING_NAMES, Settings, check_settings
from feederflex.coordinator.settings.plans import PlanSource, load_plan, with_default_deadline
from feederflex.coordinator.settings.warnings import EMPTY_PLAN, warned
from feederflex.coordinator.solve.recording import Recording
from feederflex.coordinator.solve.running import Live, run_agents
from feederflex.protocol.faults import Plan
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.inputs.mistakes import blaming
from feederflex.scenarios.inputs.schema import POSITIVE
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem, build_problem


def start(
    scenario: Scenario,
    options: Mapping[str, Any],
    faults: PlanSource | None,
    out: str | os.PathLike[str] | None,
    force: bool,
    spawner: Starter | None,
    shown: bool,
    began: float,
    live: Live = False,
) -> Result:
    settings, problem = check_settings(options), build_problem(scenario)
    plan = load_plan(faults, problem)
    settings.check_fits(problem, plan)
    plan = with_default_deadline(plan, faults, problem, settings.code.method)
    if spawner and not settings.scheduler:
        processes = settings.processes or default_processes(problem)
        settings = dataclasses.replace(settings, processes=processes)
        check_memory(problem, settings)
    if live is not False and not (live is True or callable(live)):
        raise InputError(f"--live: must be true, false or a function, not {live!r}")
    if live and settings.scheduler:
        raise InputError("--live: needs all agents on this machine; leave out --scheduler")
    day = DayInputs.read(scenario, settings) if settings.requests else None
    summary = opening_summary(scenario, settings.recorded)
    summary["warnings"] = warned(scenario, settings, plan, faults is not None)
    code = files_of(settings.code, settings.algorithm_source or "")
    extras = [*DAY_FILES * bool(day), *["curve.csv"] * settings.curve, *[PLUG_IN] * bool(code)]
    extras += offers.files_of(scenario, settings.values)
    summary["extra_files"] = extras
    with Interruption() as interruption, RunFolder.new(out, scenario.name, force, extras) as folder:
        recording = Recording(folder, scenario, summary, Progress(shown))
        if day:
            day.save(folder.path)
        if code:
            save_code(code, folder.path)
        recording.save_inputs(plan)
        return run_agents(recording, problem, settings, plan, spawner, interruption, began, live)


def carry_on(
    path: str | os.PathLike[str], anytime: bool, more_s: float | None, shown: bool
) -> Result:
    began = time.monotonic()
    with blaming("--time-limit", ValueError):
        more_s = None if more_s is None else POSITIVE.check(more_s)
    with RunFolder.existing(path) as folder:
        summary = read_summary(folder.path)
        if not (is_unfinished(summary) or (more_s and can_go_on(summary))):
            advice = "; --time-limit gives it more time" * can_go_on(summary)
            advice += "; only a run that reached its time limit can have more" * bool(more_s)
            Progress(shown).say(f"{folder.path}: had finished already{advice}")
            return read_run(folder.path)
        earlier = check_summary(summary, folder.path / SUMMARY)
        if earlier["runtime"] not in RESUMABLE:
            raise InputError(f"{folder.path}: only what `run` began can be resumed; start it again")
        settings = check_settings({k: summary[k] for k in SETTING_NAMES if k in summary})
        scenario = load_stored(folder.path / SCENARIO_FILE)
        problem = build_problem(scenario)
        plan = load_plan(folder.path / FAULTS, problem)
        history = _checked_history(folder, problem, settings, plan)
        # A simulation need save nothing: it replays exactly, unless it was steered by hand.
        replays = settings.runtime == "sim" and not (history and history.is_steered)
        begun = history if history and history.starts and not replays else None
        if settings.requests and (more_s or anytime):
            raise InputError(f"{folder.path}: is a day of `operate`, which goes on as it began")
        if more_s:
            spent_s = begun.seconds if begun else earlier["virtual_s"] or 0.0
            settings = dataclasses.replace(settings, time_limit=round(spent_s, 3) + more_s)
        if more_s or anytime:
            settings = dataclasses.replace(settings, anytime=True)
        with spawner_for(settings.runtime, settings.local_solver, settings.scheduler) as spawner:
            if not is_unfinished(summary):
                folder.reopen()
            opening = opening_summary(scenario, settings.recorded)
            opening |= {"started": earlier["started"], "wall_s": earlier["wall_s"]}
            opening["extra_files"] = earlier.get("extra_files", [])
            had_a_plan = EMPTY_PLAN in earlier.get("warnings", [])
            opening["warnings"] = warned(scenario, settings, plan, had_a_plan)
            recording = Recording(folder, scenario, opening, Progress(shown))
            folder.begin(afresh=not begun)
            with Interruption() as interruption:
                return run_agents(recording, problem, settings, plan, spawner, interruption, began)


def _checked_history(
    folder: RunFolder, problem: Problem, settings: Settings, plan: Plan
) -> History | None:
    """Refuses what was computed from other inputs, before anything in the folder changes."""
    history = load_file(folder.history)
    if history is None:
        return None
    if not isinstance(history, History):
        raise InputError(f"{folder.history}: is not a launcher's history; remove it to begin again")
    snapshot = history.snapshot and history.snapshot.without("anytime", "time_limit")
    at_any_time = dataclasses.replace(settings, anytime=False, time_limit=None)
    if snapshot and (change := snapshot.change(folder.path, at_any_time, SUMMARY)):
        raise InputError(
            f"{change}; {folder.history} and the checkpoints are of the run as it began, so undo "
            "that, or start a new run"
        )
    method, store = settings.rules(plan).method, FolderStore(folder.checkpoints)
    for bus in problem.buses:
        saved = store.checked(bus, history.token, not history.is_tied) or {}
        history.seconds = max(history.seconds, saved.get("seconds", 0.0))  # as the collector will
        if saved.get("agent"):
            restorable(method, saved["agent"], bus.name)
    return history
