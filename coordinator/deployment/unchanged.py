"""Holds each folder to what `deploy` wrote in it, so that all solve the same problem."""

import contextlib
import json
from pathlib import Path

from feederflex.agents.algorithms.state import restorable
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.agents.processes.journal import Started
from feederflex.agents.rules import Rules
from feederflex.coordinator.deployment.busfile import BUS_FILE, read_bus
from feederflex.coordinator.deployment.config import AGENT_FILE, JOURNAL, STATE, Config
from feederflex.coordinator.results.folder import FAULTS
from feederflex.coordinator.settings.snapshot import SCENARIO_FILES, Snapshot
from feederflex.protocol import plain
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.problem import Bus

SNAPSHOT_FILE = "snapshot.json"


def save_snapshot(config: Config) -> None:
    snapshot = Snapshot.of(config.folder, _inputs(config), config.settings)
    snapshot.settings["algorithm_source"] = None  # a path on the machine that deployed it
    stored = {"format": 1, "token": config.token.hex(), "bus": config.bus, **vars(snapshot)}
    (config.folder / SNAPSHOT_FILE).write_text(json.dumps(stored) + "\n")


def check_inputs(config: Config) -> None:
    if not config.has_snapshot:
        return
    readers = {BUS_FILE: _bus_and_goal}
    if change := _snapshot(config).change(config.folder, config.settings, AGENT_FILE, readers):
        advice = "all folders must hold one problem, so undo that or deploy again"
        raise InputError(f"{change}; {advice}")


def check_state(config: Config, bus: Bus, rules: Rules) -> None:
    folder = config.folder / STATE
    for entry in config.journal(JOURNAL).entries[:1]:
        if isinstance(first := plain.unpack(entry), Started) and first.bus != bus.name:
            whose = f"is the journal of bus {first.bus}, not of bus {bus.name}"
            raise InputError(f"{folder / JOURNAL}: {whose}; put the right file back")
    saved = FolderStore(folder).checked(bus, config.token, not config.has_snapshot)
    if saved and saved["agent"]:
        restorable(rules.method, saved["agent"], bus.name)


def _inputs(config: Config) -> tuple[str, ...]:
    return (*SCENARIO_FILES, FAULTS) if config.bus is None else (BUS_FILE, FAULTS)


def _snapshot(config: Config) -> Snapshot:
    path = config.folder / SNAPSHOT_FILE
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        stored = json.loads(path.read_bytes())
        if (stored["format"], stored["token"], stored["bus"]) == (
            1,
            config.token.hex(),
            config.bus,
        ):
            files = {name: str(stored["files"][name]) for name in _inputs(config)}
            return Snapshot(files, dict(stored["settings"]))
    raise InputError(f"{path}: is missing, damaged or another folder's; copy it again")


def _bus_and_goal(path: Path) -> dict[str, object]:
    return dict(zip(("bus", "goal"), read_bus(path), strict=True))
