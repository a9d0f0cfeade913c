"""Holds each folder to what `deploy` wrote in it, so that all solve the same problem."""

import json
from pathlib import Path
from typing import Any

import msgspec

from feederflex.agents.algorithms.state import restorable
from feederflex.agents.processes.checkpoint_files import FolderStore
from feederflex.agents.processes.journal import Started
from feederflex.agents.rules import Rules
from feederflex.coordinator.deployment.busfile import BUS_FILE, read_bus
from feederflex.coordinator.deployment.config import AGENT_FILE, JOURNAL, STATE, Config
from feederflex.coordinator.deployment.upgrades import upgrade_snapshot
from feederflex.coordinator.results.folder import FAULTS
from feederflex.coordinator.settings.snapshot import SCENARIO_FILES, Snapshot
from feederflex.protocol import plain
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.schema import check_format
from feederflex.scenarios.problem import Bus

SNAPSHOT_FILE = "snapshot.json"
FORMAT = 2


class _SnapshotFile(msgspec.Struct):
    format: int
    token: str
    bus: str | None  # None for the collector
    files: dict[str, str]
    settings: dict[str, Any]


def save_snapshot(config: Config) -> None:
    snapshot = Snapshot.of(config.folder, _inputs(config), config.settings)
    snapshot.settings["algorithm_source"] = None  # a path on the machine that deployed it
    stored = _SnapshotFile(
        format=FORMAT,
        token=config.token.hex(),
        bus=config.bus,
        files=snapshot.files,
        settings=snapshot.settings,
    )
    (config.folder / SNAPSHOT_FILE).write_text(json.dumps(msgspec.structs.asdict(stored)) + "\n")


def check_inputs(config: Config) -> None:
    """Refuse a folder whose inputs have changed since `deploy` wrote them."""
    if not config.has_snapshot:
        return
    readers = {BUS_FILE: _bus_and_goal}
    if change := _snapshot(config).change(config.folder, config.settings, AGENT_FILE, readers):
        advice = "all folders must hold one problem, so undo that or deploy again"
        raise InputError(f"{change}; {advice}")


def check_state(config: Config, bus: Bus, rules: Rules) -> None:
    """Refuse a journal or a checkpoint that is not this bus's in this deployment."""
    folder = config.folder / STATE
    for entry in config.journal(JOURNAL).entries[:1]:
        if isinstance(first := plain.unpack(entry), Started) and first.bus != bus.name:
            whose = f"is the journal of bus {first.bus}, not of bus {bus.name}"
            raise InputError(f"{folder / JOURNAL}: {whose}; put the right file back")
    saved = FolderStore(folder).checked(bus, config.token, not config.has_snapshot)
    if saved and saved["agent"]:
        restorable(rules.method_for(bus), saved["agent"], bus.name)


def _inputs(config: Config) -> tuple[str, ...]:
    return (*SCENARIO_FILES, FAULTS) if config.bus is None else (BUS_FILE, FAULTS)


def _snapshot(config: Config) -> Snapshot:
    path = config.folder / SNAPSHOT_FILE
    refusal = f"{path}: is missing, damaged or another folder's; copy it again"
    try:
        values = msgspec.json.decode(path.read_bytes(), type=dict[str, Any])
        version = check_format(RawTable(dict(values), str(path)), FORMAT)
        stored = msgspec.convert(upgrade_snapshot(values, version), _SnapshotFile)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{refusal} ({error})") from None
    is_own = stored.token == config.token.hex() and stored.bus == config.bus
    if not is_own or stored.files.keys() != set(_inputs(config)):
        raise InputError(refusal)
    return Snapshot(stored.files, stored.settings)


def _bus_and_goal(path: Path) -> dict[str, object]:
    bus, goal = read_bus(path)
    return {"bus": bus, "goal": goal}
