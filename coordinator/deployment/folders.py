"""Writes a deployment: a private folder for each bus, one for the collector, and a Compose file."""

import contextlib
import dataclasses
import os
import re
import secrets
from pathlib import Path

from feederflex.agents.algorithms.registry import Code
from feederflex.coordinator.deployment import compose, config, hosts
from feederflex.coordinator.deployment.busfile import BUS_FILE, write_bus
from feederflex.coordinator.deployment.unchanged import SNAPSHOT_FILE, save_snapshot
from feederflex.coordinator.results.breaking_off import is_shortage
from feederflex.coordinator.results.folder import FAULTS, files_of_run
from feederflex.coordinator.results.out_folders import locked
from feederflex.coordinator.settings.options import Settings
from feederflex.coordinator.settings.plans import PlanSource, load_plan, plan_table, write_plan
from feederflex.protocol.faults import Crash, Medium, Outages, Pause, Plan
from feederflex.protocol.keys import new_keys
from feederflex.protocol.remote import Peer
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.files import meant_name
from feederflex.scenarios.format.writer import PROFILES_FILE, SCENARIO_FILE, write_scenario
from feederflex.scenarios.inputs.toml import read_toml
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem
from feederflex.scenarios.staging import replacing_together, settle

# Long enough for a container or a small computer to start again.
LOST_AFTER_S = 60.0
_STATE = re.compile(r"delivered|(bus-[a-z0-9-]+\.)?journal|([0-9]+|\w*-[0-9a-f]{10})\.checkpoint")


def deployable_plan(source: PlanSource | None, problem: Problem | None) -> Plan:
    """Load a fault plan, and refuse the faults that only a launcher can act out."""
    plan, table = load_plan(source, problem), plan_table({} if source is None else source)
    for number, fault in enumerate(plan.faults, start=1):
        where = f"{table.source}: fault {number} ({fault.kind})"
        if isinstance(fault, Crash | Pause) or (isinstance(fault, Outages) and fault.of == "buses"):
            raise InputError(
                f"{where}: a deployment has no launcher to act it out; stop the agent's process "
                "yourself"
            )
        if isinstance(fault, Medium):
            raise InputError(f"{where}: a deployment's agents have no queue to share; use `run`")
    if "lost_after_s" in table.values:
        return plan
    return dataclasses.replace(plan, lost_after_s=LOST_AFTER_S)


@dataclasses.dataclass(frozen=True)
class Deployment:
    scenario: Scenario
    problem: Problem
    settings: Settings
    plan: Plan
    addresses: hosts.Addresses
    wait_s: float

    def write(self, out: Path, force: bool) -> None:
        """Write all folders. An earlier deployment goes only once the new one is whole."""
        names = [*map(config.folder_name, self.addresses), compose.COMPOSE_FILE]
        try:
            out.mkdir(parents=True, exist_ok=True)
            settle(out)
            old = [path for folder in _earlier(out, names, force) for path in _files_of(folder)]
            old += [out / name for name in names]
            with replacing_together(out, compose.COMPOSE_FILE, old) as stage:
                self._fill(stage)
        except FileExistsError:
            raise InputError(f"{out}: is a file, not a folder") from None
        except OSError as error:
            if is_shortage(str(error)):  # which is no mistake of the user's
                raise
            raise InputError(f"{out}: cannot write there: {error.strerror}") from None

    def _fill(self, out: Path) -> None:
        problem, settings, token = self.problem, self.settings, secrets.token_bytes(16)
        keys = {name: new_keys() for name in self.addresses}
        peers = {name: Peer(address, keys[name].public) for name, address in self.addresses.items()}
        place, _, attribute = (settings.algorithm_source or "").rpartition(":")
        plug_in: dict[str, bytes] = {}
        if place.endswith(".py"):
            plug_in = _plug_in_files(settings.code)
            algorithm = f"{Path(place).name}:{attribute}"
            settings = dataclasses.replace(settings, algorithm=algorithm)
        for bus in (None, *problem.buses):
            name = bus.name if bus else None
            folder = out / config.folder_name(name)
            folder.mkdir(0o700)
            known = bus.peers if bus else problem.bus_index
            own = config.Config(
                folder,
                name,
                token,
                hosts.listening_address(self.addresses[name]),
                keys[name],
                settings,
                {other: peers[other] for other in known},
                peers[None] if bus else None,
                self.wait_s,
            )
            config.write_config(own)
            write_plan(self.plan, folder / FAULTS)
            for file, code in plug_in.items():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_bytes(code)
            if bus:
                write_bus(folder / BUS_FILE, bus, None if bus.line else problem.goal)
            else:
                write_scenario(self.scenario, folder)
            save_snapshot(own)
        user = compose.give_to_services_user(out)
        (out / compose.COMPOSE_FILE).write_text(compose.for_deployment(problem.buses, user))


def _plug_in_files(code: Code) -> dict[str, bytes]:
    """Return a plug-in's file and modules, by the paths at which it finds them beside itself."""
    files = {code.file.path.name: code.file.code} if code.file else {}
    return files | {path.as_posix(): content for path, content in code.module_files.items()}


def _module_files(name: str) -> tuple[str, str]:
    """Return a module's path as a plain module, and as a package."""
    stem = name.replace(".", "/")
    return f"{stem}.py", f"{stem}/__init__.py"


def _earlier(out: Path, names: list[str], force: bool) -> list[Path]:
    """Return the agents' folders that may be replaced. Nothing else ever is."""
    found = [out / config.COLLECTOR, *out.glob("bus-*")]
    folders = [
        path for path in found if (path / config.AGENT_FILE).is_file() and not path.is_symlink()
    ]
    ours = {path.name for path in folders} | ({compose.COMPOSE_FILE} if folders else set())
    for name in names:
        if name not in ours and os.path.lexists(out / name) and not _is_empty_folder(out / name):
            raise InputError(f"{out}: a deployment would replace its {name}; choose another folder")
    if folders and not force:
        raise InputError(
            f"{out}: holds a deployment already; choose another folder, "
            "or replace it, with its keys and any result, by --force"
        )
    for folder in folders:
        with locked(folder, "its agent is running"):
            pass
    return folders


def _files_of(folder: Path) -> list[Path]:
    """Return the files in a folder that `deploy` or the folder's agent wrote."""
    names = [config.AGENT_FILE, config.KEY_FILE, FAULTS, SNAPSHOT_FILE, config.STATE]
    is_collector = folder.name == config.COLLECTOR
    names += [SCENARIO_FILE, PROFILES_FILE, config.RUN] if is_collector else [BUS_FILE]
    present = {path.name: path for path in folder.iterdir()}
    found = [folder]
    if any(name.endswith(".py") for name in present):
        with contextlib.suppress(InputError, KeyError, TypeError, AttributeError):
            settings = read_toml(folder / config.AGENT_FILE)["settings"]
            if (plug_in := settings["algorithm"].rpartition(":")[0]).endswith(".py"):
                names.append(plug_in)
                for module in settings.get("algorithm_modules", ()):
                    if all(part.isidentifier() for part in module.split(".")):
                        plain, package = map(Path, _module_files(module))
                        found += [folder / p for p in (plain, package, *package.parents[:-1])]
    found += [present[name] for name in names if name in present]
    if state := present.get(config.STATE):
        found += [path for path in state.glob("*") if _STATE.fullmatch(meant_name(path))]
    if is_collector:
        found += files_of_run(folder / config.RUN)
    return found


def _is_empty_folder(path: Path) -> bool:
    """Return whether it is an empty folder, such as Docker makes for a container in advance."""
    return path.is_dir() and not path.is_symlink() and not any(path.iterdir())
