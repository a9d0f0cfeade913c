"""Runs the agents in an open run folder, and records what they found."""

import time
from collections.abc import Callable
from functools import partial

from feederflex.agents.compiled.machine_code import is_compiled, warn_if_uncached
from feederflex.coordinator.operation.day import Day
from feederflex.coordinator.operation.inputs import DayInputs
from feederflex.coordinator.results import offers, tables
from feederflex.coordinator.results.breaking_off import is_shortage
from feederflex.coordinator.results.certificate import CERTIFICATE, Certificate
from feederflex.coordinator.results.folder import (
    FAULTS,
)
from feederflex.coordinator.results.result import Result
from feederflex.coordinator.runtimes.interruption import Interruption
from feederflex.coordinator.runtimes.placement import share_out
from feederflex.coordinator.runtimes.processes import ProcessDriver
from feederflex.coordinator.runtimes.sim import SimulationDriver
from feederflex.coordinator.runtimes.starters import Starter
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.settings.options import Settings
from feederflex.coordinator.settings.snapshot import SCENARIO_FILES, Snapshot
from feederflex.coordinator.solve.accounts import settle_accounts
from feederflex.coordinator.solve.conclusion import conclude
from feederflex.coordinator.solve.curve import Curve
from feederflex.coordinator.solve.operating import conclude_day, first_plan
from feederflex.coordinator.solve.recording import Recording
from feederflex.coordinator.solve.valuing import add_values, agents_prices
from feederflex.protocol.faults import Plan
from feederflex.scenarios.problem import Problem

Live = bool | Callable[[str], object]


def run_agents(
    recording: Recording,
    problem: Problem,
    settings: Settings,
    plan: Plan,
    spawner: Starter | None,
    interruption: Interruption,
    began: float,
    live: Live = False,
) -> Result:
    buses, rules = problem.buses, settings.rules(plan)
    supervisor = Supervisor(problem, rules, settings.trace, recording.folder, recording.tell)
    hosts = settings.processes or (spawner.hosts if spawner else None)
    groups = share_out(supervisor.problem.buses, hosts)
    day = _begin_day(recording, supervisor, settings) if settings.requests else None
    if curve := Curve(supervisor) if settings.curve else None:
        recording.observers.append(curve.hear)
    if live:
        from feederflex.coordinator.live.session import LiveSession

        session = LiveSession(supervisor, recording.scenario, day)
        recording.observers.append(session.hear)
        began += session.await_start(live, interruption)
    with recording.progress as progress:
        where = f"{len(groups)} processes" if spawner else "one process, in virtual time"
        progress.say(f"{recording.scenario.name}: starting {len(buses)} agents in {where}")
        if not is_compiled():
            progress.say("compiling the local solver")
        supervisor.tie_to(Snapshot.of(recording.folder.path, (*SCENARIO_FILES, FAULTS), settings))
        solving = time.monotonic()
        if spawner:
            ProcessDriver(supervisor, spawner, groups).run(interruption)
        else:
            SimulationDriver(supervisor).run(interruption)
    solve_s = supervisor.seconds if spawner else time.monotonic() - solving
    if not settings.scheduler:  # whose workers have their own caches
        warn_if_uncached()
    return record(recording, supervisor, solve_s, began, day, curve)


def _begin_day(recording: Recording, supervisor: Supervisor, settings: Settings) -> Day:
    inputs = DayInputs.stored(recording.folder.path, recording.scenario)
    day = Day(
        supervisor, recording.scenario, inputs, settings, partial(first_plan, recording, supervisor)
    )
    supervisor.world.directors.append(day)
    recording.observers.append(day.hear)
    return day


def record(
    recording: Recording,
    supervisor: Supervisor,
    solve_s: float,
    began: float,
    day: Day | None = None,
    curve: Curve | None = None,
) -> Result:
    """Write what the agents found into the run folder, whoever started them."""
    scenario, summary = recording.scenario, recording.summary
    supervisor.log_unreached()
    if day and day.state.outcome:
        setpoints, written = day.state.setpoints, conclude_day(day, supervisor, summary)
    else:
        setpoints, written = conclude(supervisor, scenario, summary), {}
    problem = supervisor.problem
    written |= offers.with_offers(
        scenario, problem, tables.setpoint_tables(scenario, problem, setpoints)
    )
    if summary.get("values"):
        add_values(scenario, problem, setpoints, summary, written, agents_prices(supervisor))
    if summary["status"] in ("converged", "degraded") and CERTIFICATE in summary["extra_files"]:
        written["certificate"] = Certificate.of_reports(problem, supervisor.answer).table()
    written |= settle_accounts(supervisor, summary)
    summary["solve_s"] = round(solve_s, 3)
    if curve:
        judging = time.monotonic()
        written["curve"] = curve.table(recording.folder.path, summary, setpoints)
        began += time.monotonic() - judging  # its central solve is no part of the run
    if summary["status"] == "failed" and is_shortage(summary["reason"]):
        summary["broke_off"] = True
    result = recording.finish(problem, written, began)
    if summary["report"]:
        from feederflex.coordinator.report.api import report

        report(result)
    return result
