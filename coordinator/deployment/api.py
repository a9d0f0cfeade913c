"""`deploy` and `agent` as functions. They import on call, since start-up time counts."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from feederflex.coordinator.api import unless_interrupted
from feederflex.coordinator.settings.options import Settings
from feederflex.scenarios.errors import InputError

if TYPE_CHECKING:
    from feederflex.agents.processes.journal import Outcome
    from feederflex.coordinator.results.result import Result
    from feederflex.coordinator.settings.checking import Params
    from feederflex.coordinator.settings.plans import PlanSource
    from feederflex.scenarios.format.overrides import Overrides
    from feederflex.scenarios.model import Scenario

WAIT_S = 3600.0


def deploy(
    scenario: str | os.PathLike[str] | Scenario = "ieee37",
    *,
    out: str | os.PathLike[str],
    set: Overrides | None = None,
    hosts: str | os.PathLike[str] | None = None,
    algorithm: str | None = None,
    param: Params | None = None,
    local_solver: str = Settings.local_solver,
    encoding: str = Settings.encoding,
    faults: PlanSource | None = None,
    seed: int = Settings.seed,
    max_iterations: int = Settings.max_iterations,
    tolerance: float = Settings.tolerance,
    anytime: bool = False,
    time_limit: float | None = None,
    wait_s: float = WAIT_S,
    force: bool = False,
) -> list[Path]:
    """Write a folder for each bus and one for the collector, with new keys, and a Compose file.

    Returns the files to give to `agent`, the collector's first.
    """
    from feederflex.coordinator.deployment.config import AGENT_FILE, folder_name
    from feederflex.coordinator.deployment.folders import Deployment, deployable_plan
    from feederflex.coordinator.deployment.hosts import on_this_machine, read_hosts
    from feederflex.coordinator.results.out_folders import out_folder
    from feederflex.coordinator.settings.checking import check_arguments, check_fits
    from feederflex.coordinator.settings.plans import load_plan, with_default_deadline
    from feederflex.coordinator.settings.warnings import warn_about_inputs
    from feederflex.scenarios.format.reader import load
    from feederflex.scenarios.inputs.mistakes import blaming
    from feederflex.scenarios.inputs.schema import POSITIVE
    from feederflex.scenarios.problem import build_problem

    folder = out_folder(out)
    with blaming("--wait-s", ValueError):
        wait_s = POSITIVE.check(wait_s)
    loaded = load(scenario, set)
    options = {
        "algorithm": algorithm,
        "param": param,
        "local_solver": local_solver,
        "encoding": encoding,
        "seed": seed,
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "anytime": anytime,
        "time_limit": time_limit,
    }
    settings = check_arguments(options, loaded)
    problem = build_problem(loaded)
    plan, buses = deployable_plan(faults, problem), problem.bus_index
    check_fits(settings, problem, plan)
    plan = with_default_deadline(plan, faults, problem, settings.code.method)
    if plan.on_lost == "bridge":
        problem = problem.with_lineage()
    addresses = on_this_machine(buses) if hosts is None else read_hosts(Path(hosts), buses)
    warn_about_inputs(loaded, settings, load_plan(faults, problem), faults is not None)
    Deployment(loaded, problem, settings, plan, addresses, wait_s).write(folder, force)
    return [folder / folder_name(name) / AGENT_FILE for name in addresses]


def agent(
    file: str | os.PathLike[str], *, compose: bool = False, progress: bool = False
) -> Result | Outcome:
    """Run one agent of a deployment, or its collector, until it is done.

    `file` is an agent.toml, or its folder. The collector returns the run's Result. A bus's agent
    returns only its `bus`, `status` and `reason`.
    """
    from feederflex.coordinator.deployment import running
    from feederflex.coordinator.deployment.config import AGENT_FILE, STATE, read_config
    from feederflex.coordinator.results.out_folders import locked
    from feederflex.coordinator.results.progress import Progress
    from feederflex.scenarios.staging import settle

    settle(Path(file))
    path = Path(file, AGENT_FILE) if os.path.isdir(file) else Path(file)  # noqa: PTH112
    config = read_config(path, in_container=compose)
    if compose:
        config = config.in_containers()
    if not os.access(config.folder, os.W_OK):
        raise InputError(f"{config.folder}: cannot write to the folder, where state is kept")
    with locked(config.folder, "its agent is running"):
        (config.folder / STATE).mkdir(exist_ok=True)
        if config.bus is not None:
            return running.run_bus(config, Progress(progress))
        with Progress(progress) as shown:
            return unless_interrupted(running.run_collector(config, shown))
