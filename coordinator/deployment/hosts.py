"""Where each agent listens: on this machine, or where a hosts file says."""

import itertools
import random
import socket
from collections.abc import Collection
from pathlib import Path

from feederflex.coordinator.deployment.config import COLLECTOR, EVERY_INTERFACE, is_host
from feederflex.protocol.remote import Address, is_ip
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, listed, suggestion
from feederflex.scenarios.inputs.tables import read_table

LOOPBACK = "127.0.0.1"
FIRST_PORT = 7400
# Systems give outgoing connections the ports above these, so one could take an agent's.
_QUIET_PORTS = range(10_000, 32_768)
_COLUMNS = ("bus", "host", "port")

Addresses = dict[str | None, Address]  # by bus, and the collector's under None


def on_this_machine(buses: Collection[str]) -> Addresses:
    """Choose free ports from a random one on, so that two deployments are unlikely to meet."""
    start = random.SystemRandom().randrange(len(_QUIET_PORTS))
    free = filter(_is_free, itertools.chain(_QUIET_PORTS[start:], _QUIET_PORTS[:start]))
    found = {b: Address(LOOPBACK, port) for b, port in zip([None, *buses], free, strict=False)}
    if len(found) <= len(buses):
        raise InputError(f"this machine has too few ports for {len(buses):,} buses; use --hosts")
    return found


def listening_address(address: Address) -> Address:
    """Return where to listen. A name may differ by machine, so it opens every interface."""
    return address if is_ip(address.host) else Address(EVERY_INTERFACE, address.port)


def read_hosts(path: Path, buses: Collection[str]) -> Addresses:
    """Read a hosts file, and choose a port for each row that gives none."""
    sheet = read_table(path, _COLUMNS)
    # Remarks may stand beside all three. With fewer, one may be the ports under another name.
    others = [column for column in sheet.columns if column not in _COLUMNS]
    if others and not sheet.columns.keys() >= set(_COLUMNS):
        raise InputError(f"{path}: {others[0]}: unknown column{suggestion(others[0], _COLUMNS)}")
    if missing := [column for column in _COLUMNS[:2] if column not in sheet.columns]:
        raise InputError(f"{path}: has no column named {' or '.join(missing)}")
    collector = COLLECTOR
    while collector in buses:
        collector = f"_{collector}"
    names: dict[str, str | None] = {collector: None} | {bus: bus for bus in buses}
    ports = sheet.numbers(["port"])["port"] if "port" in sheet.columns else [""] * len(sheet.lines)
    rows: dict[str, Address] = {}
    owners: dict[Address, str] = {}
    with Mistakes() as mistakes:
        for line, name, host, port in zip(
            sheet.lines, sheet.columns["bus"], sheet.columns["host"], ports, strict=True
        ):
            row = RawTable({}, str(path), f"line {line}")
            if name not in names and name.casefold() == collector:
                name = collector
            address = _address(host, port, row, mistakes)
            if name not in names:
                hint = mistakes.suggestion(name, names)
                mistakes.add(row, "bus", f"the feeder has no bus {name!r}{hint}")
            elif name in rows:
                mistakes.add(row, "bus", f"{name} has a row already")
            elif address.port and owners.setdefault(address, name) != name:
                mistakes.add(row, "port", f"{address} is taken by {owners[address]}")
            rows.setdefault(name, address)
        if absent := [name for name in names if name not in rows]:
            mistakes.add(RawTable({}, str(path)), (), f"has no row for {listed(absent)}")
    local = [name for name, address in rows.items() if address.host.startswith("127.")]
    if 0 < len(local) < len(rows):
        raise InputError(
            f"{path}: {listed(local)}: other machines cannot reach a loopback address; "
            "give the name or address by which they know this one"
        )
    counters = {address.host: itertools.count(FIRST_PORT) for address in rows.values()}
    for name, (host, port) in rows.items():
        if not port:
            unused = (Address(host, number) for number in counters[host])
            rows[name] = next(address for address in unused if address not in owners)
    return {bus: rows[name] for name, bus in names.items()}


def _address(host: str, port: float | str, row: RawTable, mistakes: Mistakes) -> Address:
    """Check a row's host and port. Port 0 stands for one that is not given."""
    host = LOOPBACK if host.lower() == "localhost" else host.lower()
    if not is_host(host) or host == EVERY_INTERFACE:
        hint = "; a port goes in its own column" if host.count(":") == 1 else ""
        mistakes.add(row, "host", f"must be a machine's name or IPv4 address, not {host!r}{hint}")
    if port == "":
        return Address(host, 0)
    if isinstance(port, str) or not (port.is_integer() and 0 < port < 2**16):
        shown = repr(port) if isinstance(port, str) else f"{port:g}"
        mistakes.add(row, "port", f"must be a whole number from 1 to 65535, not {shown}")
        return Address(host, 0)
    return Address(host, int(port))


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True
