"""Warnings about a run's inputs, which every command that solves shows before it begins."""

from collections.abc import Iterable, Iterator

from feederflex.agents.algorithms.registry import with_phases
from feederflex.coordinator.settings.options import Settings
from feederflex.protocol.faults import Burst, Chance, Delay, Fault, Outages, Partition, Plan
from feederflex.scenarios.format.overview import overview
from feederflex.scenarios.format.warnings import warnings_about
from feederflex.scenarios.model import Scenario

EMPTY_PLAN = "faults: the plan has no [[faults]], so none is injected"


def warn_about_inputs(
    scenario: Scenario, settings: Settings, plan: Plan | None, is_plan_given: bool
) -> list[str]:
    """Show the warnings about a scenario and any fault plan, and return them for the summary."""
    warnings = scenario_warnings(scenario)
    if plan is not None:
        warnings += plan_warnings(scenario, settings, plan, is_plan_given)
    show(warnings)
    return warnings


def scenario_warnings(scenario: Scenario) -> list[str]:
    return warnings_about(scenario, overview(scenario))


def plan_warnings(
    scenario: Scenario, settings: Settings, plan: Plan, is_given: bool
) -> Iterator[str]:
    # Without faults, a plan may still say what to do about a controller that is really lost.
    calm = Plan(delivery=plan.delivery, deadline_ms=plan.deadline_ms)
    if is_given and plan == calm:
        yield EMPTY_PLAN
    takes_no_time = not (plan.faults or settings.code.method.asynchronous)
    if settings.time_limit and settings.runtime == "sim" and takes_no_time:
        yield (
            "--time-limit: under sim it counts virtual seconds, which only delays and faults take, "
            "so it is never reached; add --faults, such as lte, or use --max-iterations"
        )
    is_lossy = plan.delivery == "best-effort" and any(_loses(f, plan) for f in plan.faults)
    method, remedy = settings.code.method, "pcpm"
    if scenario.feeder.is_unbalanced:  # where PCPM sweeps too
        method, remedy = with_phases(method), "async"
    if is_lossy and method.sweeps:
        yield (
            f"faults: {settings.algorithm} sweeps the whole feeder in each iteration, and may "
            f"diverge when best-effort delivery loses messages; use reliable delivery, or {remedy}"
        )


def show(warnings: Iterable[str]) -> None:
    for warning in warnings:
        import logging

        logging.getLogger("feederflex").warning("Warning: %s", warning)


def _loses(fault: Fault, plan: Plan) -> bool:
    """Return whether a fault can make a message miss its deadline."""
    match fault:
        case Chance(kind="drop" | "corrupt", probability=chance) | Burst(enter=chance):
            return chance > 0
        case Delay():
            return fault.ms + fault.jitter_ms > plan.deadline_ms
    return isinstance(fault, Partition | Outages)
