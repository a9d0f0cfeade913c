"""One run from start to finish: its folder, its runtime, and the result that it leaves."""

import dataclasses
import os
import time

from feederflex.agents.algorithms.state import restorable
from feederflex.agents.processes.checkpoint_files import FolderStore, load_file
from feederflex.coordinator.operation.inputs import DayInputs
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
from feederflex.coordinator.results.summary import check_summary
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.placement import check_memory, default_processes
from feederflex.coordinator.runtimes.starters import Starter, spawner_for
from feederflex.coordinator.runtimes.supervisor import History
from feederflex.coordinator.settings.checking import check_fits, check_settings
from feederflex.coordinator.settings.options import Settings, options_among, options_of
from feederflex.coordinator.settings.plans import PlanSource, load_plan, with_default_deadline
from feederflex.coordinator.settings.warnings import EMPTY_PLAN
from feederflex.coordinator.solve.recording import RunInputs, open_run
from feederflex.coordinator.solve.running import Live, run_agents
from feederflex.protocol.faults import Plan
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem, build_problem


def start(
    scenario: Scenario,
    settings: Settings,
    faults: PlanSource | None,
    *,
    out: str | os.PathLike[str] | None,
    force: bool,
    spawner: Starter | None,
    show_progress: bool,
    began: float,
    live: Live,
) -> Result:
    """Check the inputs together, open a new run folder, and run the agents in it."""
    problem = build_problem(scenario)
    plan = load_plan(faults, problem)
    check_fits(settings, problem, plan)
    plan = with_default_deadline(plan, faults, problem, settings.code.method)
    if spawner and not settings.scheduler:
        processes = settings.processes or default_processes(problem)
        settings = dataclasses.replace(settings, processes=processes)
        check_memory(problem, settings)
    if not (isinstance(live, bool) or callable(live)):
        raise InputError(f"--live: must be true, false or a function, not {live!r}")
    if live and settings.scheduler:
        raise InputError("--live: needs all agents on this machine; leave out --scheduler")
    day = DayInputs.read(scenario, settings) if settings.requests else None
    inputs = RunInputs(
        scenario, settings, settings.runtime, plan, is_plan_given=faults is not None, day=day
    )
    with (
        Interruption() as interruption,
        RunFolder.new(out, scenario.name, force, inputs.extra_files) as folder,
    ):
        recording = open_run(folder, inputs, Progress(show_progress))
        return run_agents(recording, problem, settings, plan, spawner, interruption, began, live)


def resume(
    path: str | os.PathLike[str], anytime: bool, more_s: float | None, show_progress: bool
) -> Result:
    """Finish a stored run, or give one that reached its time limit `more_s` more seconds."""
    began, progress = time.monotonic(), Progress(show_progress)
    with RunFolder.existing(path) as folder:
        summary = read_summary(folder.path)
        if not (is_unfinished(summary) or (more_s and can_go_on(summary))):
            message = f"{folder.path}: had finished already"
            if can_go_on(summary):
                message += "; --time-limit gives it more time"
            if more_s:
                message += "; only a run that reached its time limit can have more"
            progress.say(message)
            return read_run(folder.path)
        earlier = check_summary(summary, folder.path / SUMMARY)
        if earlier["runtime"] not in RESUMABLE:
            raise InputError(f"{folder.path}: only what `run` began can be resumed; start it again")
        settings = check_settings(options_among(summary))
        scenario = load_stored(folder.path / SCENARIO_FILE)
        problem = build_problem(scenario)
        plan = load_plan(folder.path / FAULTS, problem)
        history = _checked_history(folder, problem, settings, plan)
        # A simulation need save nothing: it replays exactly, unless it was steered by hand.
        replays = settings.runtime == "sim" and not (history and history.is_steered)
        kept = history if history and history.starts and not replays else None
        if settings.requests and (more_s or anytime):
            raise InputError(f"{folder.path}: is a day of `operate`, which goes on as it began")
        if more_s:
            spent_s = kept.seconds if kept else earlier["virtual_s"] or 0.0
            settings = dataclasses.replace(settings, time_limit=round(spent_s, 3) + more_s)
        if more_s or anytime:
            settings = dataclasses.replace(settings, anytime=True)
        was_plan_given = EMPTY_PLAN in earlier["warnings"]
        inputs = RunInputs(scenario, settings, settings.runtime, plan, is_plan_given=was_plan_given)
        with spawner_for(settings.runtime, settings.local_solver, settings.scheduler) as spawner:
            if not is_unfinished(summary):
                folder.reopen()
            recording = open_run(folder, inputs, progress, earlier)
            folder.begin(afresh=kept is None)
            with Interruption() as interruption:
                return run_agents(recording, problem, settings, plan, spawner, interruption, began)


def _checked_history(
    folder: RunFolder, problem: Problem, settings: Settings, plan: Plan
) -> History | None:
    """Load the launcher's history, and refuse saved state that came from other inputs."""
    history = load_file(folder.history)
    if history is None:
        return None
    if not isinstance(history, History):
        raise InputError(f"{folder.history}: is not a launcher's history; remove it to begin again")
    if snapshot := history.snapshot:
        # `resume` itself may have changed its own options since the snapshot.
        at_first = Settings.unchecked(snapshot.settings)
        own = {declared.name: getattr(at_first, declared.name) for declared in options_of("resume")}
        if change := snapshot.change(folder.path, dataclasses.replace(settings, **own), SUMMARY):
            raise InputError(
                f"{change}; {folder.history} and the checkpoints are of the run as it began, so "
                "undo that, or start a new run"
            )
    rules, store = settings.rules(plan), FolderStore(folder.checkpoints)
    for bus in problem.buses:
        saved = store.checked(bus, history.token, not history.is_tied) or {}
        history.seconds = max(history.seconds, saved.get("seconds", 0.0))  # as the supervisor will
        if saved.get("agent"):
            restorable(rules.method_for(bus), saved["agent"], bus.name)
    return history
