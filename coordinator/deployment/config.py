"""Reads and writes agent.toml, and the key beside it."""

import dataclasses
import json
import logging
import os
import re
import shlex
import stat
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from feederflex.agents.processes.checkpoint_files import file_name
from feederflex.agents.processes.journal import Journal
from feederflex.coordinator.deployment.upgrades import upgrade_agent_file
from feederflex.coordinator.settings.checking import check_settings
from feederflex.coordinator.settings.options import Settings, options_of
from feederflex.protocol.keys import Keys, public_key_of
from feederflex.protocol.remote import Address, Peer, is_ip
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.writer import toml_pairs
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, blaming
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, POSITIVE, Schema, check_format
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.inputs.toml import read_toml, write_toml

FORMAT = 2
AGENT_FILE, KEY_FILE, STATE, JOURNAL = "agent.toml", "secret.key", "state", "journal"
COLLECTOR, RUN = "collector", "run"
EVERY_INTERFACE = "0.0.0.0"
LINGER_S = 30.0
# What Docker Desktop shows for every file of a Windows folder, whoever may read it there.
_MODES_FROM_WINDOWS = (0o777, 0o755)
_LABEL = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}"
_HOST_NAME = re.compile(rf"(?![\d.]+$)(?=.{{1,253}}$){_LABEL}(\.{_LABEL})*\.?")
_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


@dataclass(frozen=True)
class Config:
    """What one agent, or the collector, is told of its deployment."""

    folder: Path
    bus: str | None  # None for the collector
    token: bytes
    listen: Address
    keys: Keys
    settings: Settings
    peers: dict[str, Peer]  # a bus's neighbours, or the collector's buses
    collector: Peer | None
    wait_s: float
    linger_s: float = LINGER_S
    has_snapshot: bool = True  # whether snapshot.json ties the folder to what was deployed

    def in_containers(self) -> "Config":
        """Return the same for Compose, where each host is named after its folder."""

        def renamed(bus: str | None, peer: Peer) -> Peer:
            return Peer(Address(folder_name(bus), peer.address.port), peer.public_key)

        return dataclasses.replace(
            self,
            listen=Address(EVERY_INTERFACE, self.listen.port),
            peers={bus: renamed(bus, peer) for bus, peer in self.peers.items()},
            collector=self.collector and renamed(None, self.collector),
        )

    def journal(self, name: str) -> Journal:
        path = self.folder / STATE / name
        try:
            return Journal(path, self.token)
        except ValueError as error:
            raise InputError(f"{path}: {error}; remove {path.parent}") from None


@dataclass(frozen=True)
class _TopTable:
    token: str
    listen: str
    public_key: str
    wait_s: float
    linger_s: float
    has_snapshot: bool
    settings: dict[str, Any]
    peers: list[Any]
    collector: dict[str, Any] | None = None
    bus: str | None = None


@dataclass(frozen=True)
class _PeerTable:
    address: str
    public_key: str
    bus: str = ""


_TOP = Schema(_TopTable, {"wait_s": POSITIVE, "linger_s": NOT_NEGATIVE})
_PEER = Schema(_PeerTable)


def folder_name(bus: str | None) -> str:
    """Return the name of a bus's folder, which also suits a host and a Compose service."""
    if bus is None:
        return COLLECTOR
    is_plain = re.fullmatch("[a-z0-9]{1,40}", bus)
    return f"bus-{bus if is_plain else file_name(bus).lower().replace('_', '-')}"


def is_host(text: str) -> bool:
    return is_ip(text) or bool(_HOST_NAME.fullmatch(text))


def write_config(config: Config) -> None:
    """Write a folder's agent.toml, and its secret key, which only the owner may read."""
    top: dict[str, Any] = {"format": FORMAT}
    if config.bus is not None:
        top["bus"] = config.bus
    top |= {
        "token": config.token.hex(),
        "listen": str(config.listen),
        "public_key": config.keys.public,
        "wait_s": config.wait_s,
        "linger_s": config.linger_s,
        "has_snapshot": config.has_snapshot,
    }
    if not config.peers:
        top["peers"] = []
    blocks = [toml_pairs(top), ["[settings]", *toml_pairs(_settings_table(config.settings))]]
    if modules := config.settings.algorithm_modules:
        hashes = {f'"{name}"': sha256 for name, sha256 in modules.items()}
        blocks.append(["[settings.algorithm_modules]", *toml_pairs(hashes)])
    if config.collector:
        blocks.append(["[collector]", *toml_pairs(_peer_table(config.collector))])
    for bus, peer in config.peers.items():
        blocks.append(["[[peers]]", *toml_pairs({"bus": bus} | _peer_table(peer))])
    write_toml(config.folder / AGENT_FILE, blocks)
    descriptor = os.open(config.folder / KEY_FILE, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w") as file:
        print(config.keys.secret, file=file)


def _settings_table(settings: Settings) -> dict[str, Any]:
    """Return the options of `deploy` that are set, and the hash of a plug-in."""
    table = {declared.name: getattr(settings, declared.name) for declared in options_of("deploy")}
    table["params"] = [
        f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.params.items()
    ]
    table["algorithm_sha256"] = settings.algorithm_sha256
    return {key: value for key, value in table.items() if value is not None}


def _peer_table(peer: Peer) -> dict[str, str]:
    return {"address": str(peer.address), "public_key": peer.public_key}


def read_config(path: Path, in_container: bool = False) -> Config:
    """Read and check an agent.toml, which a user may have edited, and its key."""
    table, folder = RawTable(read_toml(path), str(path)), path.parent
    upgrade_agent_file(table.values, check_format(table, FORMAT))
    if "token" not in table.values:
        raise InputError(f"{path}: is not an {AGENT_FILE}; `feederflex deploy` writes those")
    with Mistakes() as mistakes:
        top = _TOP.build(table, mistakes)
    assert top
    if not re.fullmatch("([0-9a-f]{2})+", top.token):
        raise InputError(f"{path}: token: is damaged")
    if not isinstance(top.settings, dict) or not isinstance(top.peers, list):
        raise InputError(f"{path}: needs one [settings] table, and each peer headed [[peers]]")
    listen = _address(top.listen, f"{path}: listen")
    if not is_ip(listen.host):
        raise InputError(f"{path}: listen: needs an IPv4 address, or {EVERY_INTERFACE} for all")
    return Config(
        folder,
        top.bus,
        bytes.fromhex(top.token),
        listen,
        _keys(folder / KEY_FILE, top.public_key, in_container),
        _settings(top.settings, path),
        dict(_peer(item, path, f"peer {n}") for n, item in enumerate(top.peers, start=1)),
        None if top.bus is None else _peer(top.collector, path, "[collector]")[1],
        top.wait_s,
        top.linger_s,
        top.has_snapshot,
    )


def _peer(values: object, path: Path, item: str) -> tuple[str, Peer]:
    if not isinstance(values, dict):
        raise InputError(f"{path}: {item}: must be a table with an address and a public_key")
    with Mistakes() as mistakes:
        peer = _PEER.build(RawTable(values, str(path), item), mistakes)
    assert peer
    if not _KEY.fullmatch(peer.public_key):
        raise InputError(f"{path}: {item}: public_key: is damaged")
    return peer.bus, Peer(_address(peer.address, f"{path}: {item}: address"), peer.public_key)


def _address(text: str, where: str) -> Address:
    host, _, port = text.rpartition(":")
    if not (is_host(host) and re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 2**16):
        raise InputError(f"{where}: must be HOST:PORT, with a name or IPv4 address, not {text!r}")
    return Address(host, int(port))


def _settings(values: dict[str, Any], path: Path) -> Settings:
    options = values | {"runtime": "processes", "trace": False}
    if str(values.get("algorithm")).rpartition(":")[0].endswith(".py"):
        options["algorithm_source"] = str(path.parent / values["algorithm"])
    with blaming(f"{path}: [settings]", InputError):
        return check_settings(options)


def _keys(path: Path, public: str, in_container: bool) -> Keys:
    secret, mode = read_utf8(path).strip(), stat.S_IMODE(path.stat().st_mode)
    if in_container and mode in _MODES_FROM_WINDOWS:
        text = "Warning: %s has mode %o. Unless it is shared from Windows, others can read it."
        logging.getLogger("feederflex").warning(text, path, mode)
    elif sys.platform != "win32" and mode & 0o077:
        raise InputError(f"{path}: is open to other users; run: chmod 600 {shlex.quote(str(path))}")
    if _KEY.fullmatch(secret) and public_key_of(secret) == public:
        return Keys(public, secret)
    raise InputError(f"{path}: is not the key that belongs to this {AGENT_FILE}")
