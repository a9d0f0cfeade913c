"""The run folder's tables, as columns of NumPy arrays and as CSV files."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederflex.agents.hosting.notices import Ledger
from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.optimum.limits import (
    is_promised,
    line_name,
    line_rows,
    metered_kw,
    offered_edges_kw,
)
from feederflex.coordinator.results.phase_rows import phase_rows
from feederflex.protocol.counters import Count
from feederflex.scenarios.arrays import KW_PER_MW, LOW, UP, Array, P, Q
from feederflex.scenarios.devices.kind import StoreKind
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.inputs.tables import cell_of, read_written_table, write_cells
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.network import Flow
from feederflex.scenarios.networks.phases.network import PhaseFlow
from feederflex.scenarios.networks.registry import NETWORKS
from feederflex.scenarios.problem import Problem

Table = dict[str, NDArray[Any]]

# Each table, with the columns that format 1 promises. Later versions may add others.
TABLES = {
    "envelope": "slot p_up_kw p_low_kw p_baseline_kw",
    "devices": "device bus slot p_up_kw q_up_kvar p_low_kw q_low_kvar "
    "charge_up_end_kwh charge_low_end_kwh",
    "buses": "bus slot v_up_pu v_low_pu",
    "lines": "line from to slot rating_kva loading_up_kva loading_low_kva loss_up_kw loss_low_kw",
    "links": "sender receiver kind messages bytes dropped rejected",
    "agents": "bus host pid restarts compute_s wait_s",
    "convergence": "iteration geomean_width_kw bound_kw voltage_breach_pu messages bytes seconds",
    "delays": "bus towards total_s computing_s queueing_s crossing_s repeating_s restarting_s",
    "channels": "fault kind sender receiver kbit_s bytes busy_s utilisation",
}
# A folder may hold a user's own files of these names, so they count only if the summary lists them.
EXTRA_TABLES = {
    "operation": "slot p_up_kw p_low_kw request_kw metered_kw missed_kw v_lowest_pu v_highest_pu "
    "messages bytes",
    "delivered": "device bus slot p_kw q_kvar",
    "plans": "slot outcome iterations seconds geomean_width_kw",
    "curve": "iteration gap voltage_breach_pu device_breach_kw messages bytes rounds seconds",
    "offers": "product capacity_kw revenue",
    "values": "item key value kind bus",
    "certificate": "kind place slot up low",
    "taps": "regulator bus slot tap_up_pu tap_low_pu",
    "delivered_buses": "bus phases supply slot v_min_pu v_max_pu v_pu",
    "delivered_lines": "line from to phases supply slot base_kv rating_a current_a loss_kw",
    "delivered_taps": "regulator bus slot tap_pu",
}
# What an unbalanced feeder's tables promise besides.
_PHASE_COLUMNS = {
    "buses": "phases supply v_min_pu v_max_pu",
    "lines": "phases supply base_kv rating_a current_up_a current_low_a",
}
_DAY_BY_PHASE = "delivered_buses", "delivered_lines", "delivered_taps"
SETPOINT_COLUMNS = "p_up_kw", "p_low_kw", "q_up_kvar", "q_low_kvar"
_LEVEL_ALWAYS_SHOWN = "charge", "kWh"
_TEXT = {"device", "bus", "line", "from", "to", "time", "sender", "receiver", "kind", "address"}
_TEXT |= {"towards", "outcome", "product", "item", "key", "phases", "supply", "regulator"}
_ALWAYS_NUMBERS = "p_", "q_", "v_", "loading_", "loss_"
_WHOLE = {"slot", "iteration", "messages", "bytes", "dropped", "rejected"}
_WHOLE |= {
    "host",
    "pid",
    "restarts",
    "stray_frames",
    "medium_bytes",
    "packets",
    "packets_lost",
    "fault",
    "place",
    "iterations",
    "is_firm",
}
# A milliwatt: far inside the accuracy, even summed over thousands of devices or slots.
_DECIMALS, _FINE_DECIMALS = 6, 15
_ROWS_AT_ONCE = 10_000


@dataclass
class Placement:
    host: int
    pid: int
    address: str = ""


def setpoint_tables(scenario: Scenario, problem: Problem, setpoints: Array) -> dict[str, Table]:
    """Return the tables that follow from set-points: devices, envelope, buses, lines and taps.

    The envelope is the meter's reading of the set-points, so the devices can always deliver it.
    Set-points under which the voltage collapses have no flow, and so give only their own table.
    """
    decimals = _DECIMALS if _can_round(problem, setpoints) else _FINE_DECIMALS
    kw = rounded(KW_PER_MW * setpoints, decimals)
    devices = {
        "p_up_kw": kw[:, P, UP],
        "q_up_kvar": kw[:, Q, UP],
        "p_low_kw": kw[:, P, LOW],
        "q_low_kvar": kw[:, Q, LOW],
    } | level_columns(scenario, levels_of(scenario, kw[:, P]))
    tables = {"devices": by_slot(scenario, device_labels(problem), devices)}
    flow = problem.flow(kw / KW_PER_MW)
    if not flow.is_solved.all():
        return tables

    edges = rounded(offered_edges_kw(problem, kw), decimals)
    fallback = np.reshape([d.fallback for d in problem.devices], (-1, 2, scenario.profiles.slots))
    baseline = rounded(metered_kw(problem, KW_PER_MW * fallback))
    envelope = {"p_up_kw": edges[UP], "p_low_kw": edges[LOW], "p_baseline_kw": baseline}
    if scenario.forecast:
        envelope["is_firm"] = is_promised(problem, kw).astype(int)
    tables["envelope"] = by_slot(scenario, {}, envelope)
    if isinstance(flow, PhaseFlow):
        return tables | _phase_tables(scenario, problem, flow)
    voltages = flow.voltage_pu.round(9)
    tables["buses"] = by_slot(
        scenario,
        {"bus": list(problem.bus_index)},
        {"v_up_pu": voltages[:, UP], "v_low_pu": voltages[:, LOW]},
    )
    if problem.network_model.has_losses:
        tables["lines"] = lines_table(scenario, problem, flow)
    return tables


def delivered_phase_tables(scenario: Scenario, problem: Problem, powers: Array) -> dict[str, Table]:
    """Return an unbalanced feeder's tables of a day, from [device, P or Q, slot]."""
    tables = _phase_tables(scenario, problem, problem.phase_network.flow(powers))
    return {f"delivered_{name}": table for name, table in tables.items()}


def phase_files(scenario: Scenario, is_day: bool) -> list[str]:
    """Return the files that only a run on an unbalanced feeder writes."""
    if not scenario.feeder.is_unbalanced:
        return []
    return [f"{name}.csv" for name in (("taps", *_DAY_BY_PHASE) if is_day else ("taps",))]


def _phase_tables(scenario: Scenario, problem: Problem, flow: PhaseFlow) -> dict[str, Table]:
    """Return the buses, lines and taps of a flow whose cases are [slot] or [UP or LOW, slot]."""
    tables, slots = {}, flow.is_solved.shape[-1]
    for name, rows in phase_rows(scenario, problem, flow).items():
        values = {key: own[:, None].repeat(slots, axis=1) for key, own in rows.constants.items()}
        for key, readings in rows.readings.items():
            stem, unit = key.split("_")
            values |= {f"{stem}{side}_{unit}": own for side, own in _by_side(readings).items()}
        for key, own in values.items():
            values[key] = rounded(own, 9 if key.endswith("_pu") else _DECIMALS)
        tables[name] = by_slot(scenario, rows.labels, values)
    return tables


def _by_side(values: Array) -> dict[str, Array]:
    """Split [item, slot] or [item, side, slot], by what each part adds to a column's name."""
    return {"": values} if values.ndim == 2 else {"_up": values[:, UP], "_low": values[:, LOW]}


def setpoints_kw(devices: Table, problem: Problem) -> Array:
    """Read devices.csv into [device, P or Q, UP or LOW, slot]."""
    shape = 2, 2, len(problem.devices), problem.substation.slots
    return np.moveaxis(np.reshape([devices[name] for name in SETPOINT_COLUMNS], shape), 2, 0)


def lines_table(scenario: Scenario, problem: Problem, flow: Flow) -> Table:
    lines, rows = scenario.feeder.lines, line_rows(scenario, problem)
    loading, losses = (rounded(KW_PER_MW * mw[rows]) for mw in (flow.loading, flow.losses))
    ratings = [line.rating_kva or np.nan for line in lines]
    labels = {
        "line": [line_name(line) for line in lines],
        "from": [line.from_bus for line in lines],
        "to": [line.to_bus for line in lines],
    }
    values = {
        "rating_kva": np.outer(ratings, scenario.profiles.series()),
        "loading_up_kva": loading[:, UP],
        "loading_low_kva": loading[:, LOW],
        "loss_up_kw": losses[:, UP],
        "loss_low_kw": losses[:, LOW],
    }
    return by_slot(scenario, labels, values)


def _can_round(problem: Problem, setpoints: Array) -> bool:
    """Return whether a milliwatt from each device would not show in a width, voltage or rating."""
    step, count = 10.0**-_DECIMALS / KW_PER_MW, len(problem.devices)
    width = (setpoints[:, P, UP] - setpoints[:, P, LOW]).sum(axis=0)[problem.weights > 0]
    width = problem.utility.without_slivers(width)
    nudges = np.tile(step * np.eye(2, 3), (count, 1, 1))  # of P, of Q, and of neither
    voltages = problem.flow(nudges).voltage
    moved = np.abs(voltages - voltages[:, 2:]).max(initial=0.0)
    ratings = [bus.line.rating for bus in problem.buses if bus.line and bus.line.rating]
    ratings += [bus.wiring.feed.ratings.min() for bus in problem.buses if bus.wiring]
    smallest = min([np.inf, *width[width > 0], *ratings])
    return bool(moved <= 1e-6 and count * step <= 1e-5 * smallest)


def levels_of(scenario: Scenario, p_kw: Array) -> Array:
    """Return each store's level after each slot, from [device, slot] or [device, side, slot]."""
    levels, is_range = np.full_like(p_kw, np.nan), scenario.objective.recharge and p_kw.ndim == 3
    for row, device in enumerate(scenario.devices):
        if isinstance(device, StoreKind):
            find = device.level_range if is_range else device.levels
            levels[row] = rounded(find(p_kw[row], scenario.profiles, scenario.slot_minutes))
    return levels


def level_columns(scenario: Scenario, levels: Array) -> dict[str, Array]:
    """Return columns such as charge_end_kwh, from [device, slot] or [device, side, slot]."""
    own = [device.level if isinstance(device, StoreKind) else None for device in scenario.devices]
    columns = {}
    for name, unit in dict.fromkeys([_LEVEL_ALWAYS_SHOWN, *filter(None, own)]):
        is_own = np.array([level == (name, unit) for level in own], bool)[:, None]
        for side, values in _by_side(levels).items():
            columns[f"{name}{side}_end_{unit.lower().lstrip('°')}"] = np.where(
                is_own, values, np.nan
            )
    return columns


def device_labels(holder: Problem | Scenario) -> dict[str, Sequence[str]]:
    return {"device": [d.id for d in holder.devices], "bus": [d.bus for d in holder.devices]}


def dispatched_table(scenario: Scenario, kw: Array) -> Table:
    """Return powers and levels, from [device, P or Q, slot] for the first slots."""
    levels = level_columns(scenario, levels_of(scenario, kw[:, P]))
    return by_slot(
        scenario, device_labels(scenario), {"p_kw": kw[:, P], "q_kvar": kw[:, Q]} | levels
    )


def by_slot(
    scenario: Scenario, labels: Mapping[str, Sequence[str]], values: Mapping[str, Array]
) -> Table:
    """Return a row for each label and slot, from arrays indexed [label, slot]."""
    slots = next(iter(values.values())).shape[-1]
    items = len(next(iter(labels.values()))) if labels else 1
    table = {name: np.repeat(np.array(names, object), slots) for name, names in labels.items()}
    table["slot"] = np.tile(np.arange(slots), items)
    if scenario.profiles.time:
        table["time"] = np.tile(np.array(scenario.profiles.time[:slots], object), items)
    return table | {name: array.ravel() for name, array in values.items()}


def links_table(ledgers: Mapping[str, Ledger]) -> Table:
    sent = {
        (bus, receiver, kind): count
        for bus, ledger in ledgers.items()
        for (receiver, kind), count in ledger.traffic.sent.items()
    }
    rejected = {
        (sender, bus, kind): number
        for bus, ledger in ledgers.items()
        for (sender, kind), number in ledger.traffic.rejected.items()
    }
    rows = []
    for key in sorted(sent.keys() | rejected.keys()):
        count = sent.get(key, Count())
        frames = count.messages, count.bytes, count.dropped, rejected.get(key, 0)
        rows.append(
            (*key, *frames, count.bytes + count.extra_bytes, count.packets, count.packets_lost)
        )
    return from_rows(f"{TABLES['links']} medium_bytes packets packets_lost", rows)


def agents_table(
    problem: Problem,
    placements: Mapping[str, Placement],
    restarts: Mapping[str, int],
    ledgers: Mapping[str, Ledger] | None = None,
    virtual: bool = False,
) -> Table:
    rows = []
    for bus in problem.bus_index:
        ledger, place = (ledgers or {}).get(bus) or Ledger(), placements.get(bus)
        host, pid, address = (place.host, place.pid, place.address) if place else (0, 0, "")
        # Computing takes no virtual time.
        wait_s = ledger.elapsed_s if virtual else max(ledger.elapsed_s - ledger.compute_s, 0.0)
        spent = round(ledger.compute_s, 6), round(wait_s, 6)
        rows.append((bus, host, pid, restarts.get(bus, 0), *spent, address, ledger.traffic.strays))
    return from_rows(f"{TABLES['agents']} address stray_frames", rows)


def convergence_table(findings: Sequence[Finding], ledgers: Mapping[str, Ledger]) -> Table:
    """Return a row for each check. The first ledger is the substation's, whose clock is shown."""
    iterations = [finding.iteration for finding in findings]
    spent = []
    for ledger in ledgers.values():
        # An agent that never reached an iteration has spent all that it ever did.
        marked = sorted(ledger.marks)
        marks = [*(ledger.marks[i] for i in marked), (*ledger.traffic.totals(), ledger.elapsed_s)]
        spent.append(np.array(marks)[np.searchsorted(marked, iterations)])
    messages, size, _ = np.sum(spent, axis=0).T
    found = [(f.width, f.bound, f.safe.width if f.safe else np.nan) for f in findings]
    widths = rounded(KW_PER_MW * np.reshape(found, (-1, 3)))
    return {
        "iteration": np.array(iterations, int),
        "geomean_width_kw": widths[:, 0],
        "bound_kw": np.where(np.isfinite(widths[:, 1]), widths[:, 1], np.nan),
        "voltage_breach_pu": np.array([finding.breach_pu for finding in findings]).round(12),
        "messages": messages.astype(int),
        "bytes": size.astype(int),
        "seconds": spent[0][:, 2].round(6),
        "safe_width_kw": widths[:, 2],
    }


def write_columns(path: Path, table: Table) -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for start in range(0, max(map(len, table.values())), _ROWS_AT_ONCE):
            parts = (column[start : start + _ROWS_AT_ONCE] for column in table.values())
            yield from zip(*map(_spelled, parts), strict=True)

    write_cells(path, list(table), rows())


def _spelled(column: NDArray[Any]) -> list[str]:
    """Return a column's cells. Each distinct value is spelled once, since that is slow."""
    if column.dtype.kind not in "fi":
        return list(map(cell_of, column.tolist()))
    bits, places = np.unique(column.view(f"u{column.itemsize}"), return_inverse=True)
    values = bits.view(column.dtype)
    cells = np.array(list(map(str, values.tolist())), object)
    cells[np.isnan(values)] = ""
    return list(cells[places].tolist())


def read_columns(path: Path) -> Table:
    table = {}
    for name, cells in read_written_table(path).items():
        try:
            table[name] = _column(name, cells if name in _TEXT else [c or "nan" for c in cells])
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}: column {name}: is damaged: {error}") from None
    return table


def read_tables(folder: Path, scenario: Scenario, extras: Collection[str] = ()) -> dict[str, Table]:
    """Read the tables that the folder has, and check that each is whole."""
    items = {
        "envelope": 1,
        "devices": len(scenario.devices),
        "buses": len(scenario.feeder.lines) + 1,
        "lines": len(scenario.feeder.lines),
    }
    tables, network = {}, NETWORKS[scenario.feeder.power_flow]
    listed = {name: columns for name, columns in EXTRA_TABLES.items() if f"{name}.csv" in extras}
    for name, columns in (TABLES | listed).items():
        path = folder / f"{name}.csv"
        if not path.exists() or (name == "lines" and not network.has_losses):
            continue
        tables[name] = table = read_columns(path)
        of_phases = _PHASE_COLUMNS.get(name, "") if scenario.feeder.is_unbalanced else ""
        if missing := [key for key in f"{columns} {of_phases}".split() if key not in table]:
            raise InputError(f"{path}: is damaged: it has no column {missing[0]}")
        if name in _DAY_BY_PHASE:
            _check_slots(path, table, len(tables.get("operation", {}).get("slot", ())))
        elif of_phases or name == "taps":  # `verify` checks which rows they have
            _check_slots(path, table, scenario.profiles.slots)
        if name not in items:
            continue
        if not of_phases and len(table["slot"]) != (rows := items[name] * scenario.profiles.slots):
            raise InputError(
                f"{path}: has {len(table['slot'])} rows, but its scenario needs {rows}"
            )
        for column in columns.split():
            if column == "p_baseline_kw" and network.can_collapse:  # with no control, it may
                continue
            if column.startswith(_ALWAYS_NUMBERS) and not np.isfinite(table[column]).all():
                line = 2 + np.isfinite(table[column]).argmin()
                raise InputError(f"{path}, line {line}: {column} is not a finite number")
    return tables


def _check_slots(path: Path, table: Table, slots: int) -> None:
    """Check that the rows go through all the slots for one item, and then for the next."""
    items = len(table["slot"]) // max(slots, 1)
    if not np.array_equal(table["slot"], np.tile(np.arange(slots), items)):
        raise InputError(f"{path}: is damaged: each item needs a row for each of {slots} slots")


def from_rows(header: str, rows: Iterable[Sequence[object]]) -> Table:
    listed = list(rows)
    return {n: _column(n, [row[i] for row in listed]) for i, n in enumerate(header.split())}


def _column(name: str, values: Sequence[object]) -> NDArray[Any]:
    return np.array(values, object if name in _TEXT else int if name in _WHOLE else float)


def rounded(values: Array, decimals: int = _DECIMALS) -> Array:
    return values.round(decimals) + 0.0  # and no "-0.0"
