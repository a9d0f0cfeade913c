"""What each branch of a solved pandapower network may carry."""

import math
from collections.abc import Iterator
from typing import Any

from feederflex.scenarios.arrays import KW_PER_MW
from feederflex.scenarios.importers.grid import rated

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}

_End = tuple[int | None, float]  # its bus, and its rating in MVA or 0
_UNRATED: _End = None, 0.0


def of_branches(net: Any) -> Iterator[tuple[str, list[float | None]]]:
    """The name of each row of the solved model's branches, and what its two ends may carry.

    That is a current, as kVA at the nominal voltage of the end's bus.
    """
    switches_mva = _of_switches(net)
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = net[kind][net._impedance_bb_switches] if kind == "switch" else net[kind]
        rows, found = table.to_dict("index"), []
        for side in ("hv", "mv", "lv") if kind == "trafo3w" else ("",):
            for index, row in rows.items():
                ends: list[float | None] = []
                for bus, nameplate_mva in _nameplates(net, kind, row, side):
                    # In series with its switches, it is as strong as the weakest.
                    own = nameplate_mva * _allowed_share(row)
                    switches = switches_mva.get((kind, index, bus), [])
                    limits = [mva for mva in (own, *switches) if mva > 0]
                    ends.append(KW_PER_MW * min(limits) if limits else None)
                found.append((f"{kind}-{index}-{side}" if side else f"{kind}-{index}", ends))
        assert len(found) == last - first, f"unexpected branches for {kind}"
        yield from found


def _nameplates(net: Any, kind: str, row: dict[str, Any], side: str) -> list[_End]:
    """Of a branch's start and end."""
    if kind == "line":
        ends = [(row[key], _mva(net, row[key], row["max_i_ka"])) for key in ("from_bus", "to_bus")]
    elif kind == "trafo":
        ends = [_winding(net, row, winding, row["sn_mva"]) for winding in ("hv", "lv")]
    elif kind == "trafo3w":  # each winding is a branch to or from the star point
        winding = _winding(net, row, side, row[f"sn_{side}_mva"])
        return [winding, _UNRATED] if side == "hv" else [_UNRATED, winding]
    elif kind == "switch":
        return [(row["bus"], 0.0), _UNRATED]
    else:  # an impedance's sn_mva is only the base of its per-unit values
        return [_UNRATED, _UNRATED]
    return [(bus, float(mva * row["df"] * row["parallel"])) for bus, mva in ends]


def _winding(net: Any, row: dict[str, Any], side: str, size_mva: float) -> _End:
    """Its rated current is its size at its own rated voltage, which may not be its bus's."""
    bus = row[f"{side}_bus"]
    return bus, float(rated(size_mva) * net.bus.vn_kv.at[bus] / row[f"vn_{side}_kv"])


def _allowed_share(row: dict[str, Any]) -> float:
    """Zero means no limit to an optimal power flow, but the nameplate still holds."""
    return (rated(row.get("max_loading_percent") or 0) or 100) / 100


def _mva(net: Any, bus: int, current_ka: float | None) -> float:
    """A net that was converted from MATPOWER may hold that tool's "no limit" as a current."""
    return rated(math.sqrt(3) * net.bus.vn_kv.at[bus] * rated(current_ka or 0))


def switch_mva(net: Any, row: dict[str, Any]) -> float:
    """The rating of a switch that is closed, or else 0."""
    return _mva(net, row["bus"], row.get("in_ka")) if row["closed"] else 0.0


def _of_switches(net: Any) -> dict[tuple[str, int, int | None], list[float]]:
    """By the branch that each is, or is in series with, and the bus at that end."""
    found: dict[tuple[str, int, int | None], list[float]] = {}
    for index, row in net.switch.to_dict("index").items():
        if mva := switch_mva(net, row):
            kind = _SWITCHED.get(row["et"])
            branch = (kind, row["element"]) if kind else ("switch", index)
            found.setdefault((*branch, row["bus"]), []).append(mva)
    return found
