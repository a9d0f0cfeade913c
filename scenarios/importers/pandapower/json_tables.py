"""Loads the tables of a pandapower JSON file, and nothing else.

Such a file names Python modules and classes for pandapower's own reader to import and call. Here
those names are never looked up: curves are rebuilt from their points, and other objects dropped.
"""

import contextlib
import json
import re
from typing import Any

import pandapower
import pandas

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.importers.grid import Notes
from feederflex.scenarios.importers.pandapower.curves import curve
from feederflex.scenarios.inputs import caps
from feederflex.scenarios.inputs.mistakes import blaming
from feederflex.scenarios.inputs.schema import POSITIVE

_SETTINGS = ("version", "format_version", "f_hz", "sn_mva", "sn_kva")
_UNUSED = re.compile(r"(res)?_.*|.*(geodata|_cost|_dc)|controller|characteristic|group|measurement")
_UNSUPPORTED = re.compile(r"tcsc|dcline|.*vsc.*")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_LARGEST_INDEX = 100_000_000  # pandapower makes arrays of this length
_PLAIN_TYPES = re.compile(r"(u?int|float)(8|16|32|64)|bool(ean)?", re.IGNORECASE)
_NEEDED = {
    "bus": ("vn_kv",),
    "ext_grid": ("vm_pu",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"),
    "gen": ("p_mw", "vm_pu", "scaling"),
} | dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling"))
_CURVES = ("characteristic", "q_capability_characteristic")
_ZONED = re.compile(r"datetime64\[\w+, (?:tzfile\(.*zoneinfo/)?(.+?)(?:'\))?\]")


def load_net(text: str, notes: Notes) -> tuple[Any, dict[str, Any]]:
    """Read the network, and SimBench's tables of profiles if it has any."""
    content = _unwrapped(_parsed(text))
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise InputError("is not a pandapower network: it has no table of buses")
    net = pandapower.create_empty_network(add_stdtypes=False)
    # Without these, pandapower would take an old file for a current one.
    net["version"] = net["format_version"] = _unwrapped(content.get("version", "1.0"))
    for key, value in content.items():
        if key in _SETTINGS and isinstance(setting := _unwrapped(value), str | int | float):
            net[key] = setting
        elif _is_table(value) and _UNSUPPORTED.fullmatch(key) and not _UNUSED.fullmatch(key):
            if len(table := _frame(key, value)) and table.in_service.any():
                raise InputError(f"has a {key} in service, of which a feeder has no equivalent")
        elif _is_table(value) and not _UNUSED.fullmatch(key):
            net[key] = _frame(key, value)
    caps.check_size("the network", buses=len(net.bus))
    if _is_table(content.get("controller")) and len(_frame("controller", content["controller"])):
        notes.add("Controllers are left out, so taps and set-points stay as saved")
    pandapower.convert_format(net)
    _check_references(net)
    _check_numbers(net)
    for key in _CURVES:
        if _is_table(content.get(key)):
            net[key] = _frame(key, content[key])
        if isinstance(net.get(key), pandas.DataFrame):  # perhaps under an older name
            net[key] = net[key].map(_with_curve)
    net["user_pf_options"] = dict(_plain(content.get("user_pf_options")) or {})
    profiles = content.get("profiles")
    if not isinstance(profiles, dict):
        return net, {}
    return net, {key: _frame(key, table) for key, table in profiles.items() if _is_table(table)}


def _check_references(net: Any) -> None:
    """Refuse a reference to what is not there, on which pandapower's compiled code crashes."""
    for kind, table in net.items():
        if not isinstance(table, pandas.DataFrame) or not len(table):
            continue
        columns = [column for column in _BUS_COLUMNS if column in table]
        is_sound = table.index.dtype.kind in "iu" and table.index.is_unique
        if (columns or kind == "bus") and not (
            is_sound and 0 <= table.index.min() <= table.index.max() <= _LARGEST_INDEX
        ):
            raise InputError(f"{kind}: its indices must differ, from 0 to {_LARGEST_INDEX:,}")
        for column in columns:
            _check_among(kind, table[column], "bus", net)
    for letter, kind in {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}.items():
        _check_among("switch", net.switch.element[net.switch.et == letter], kind, net)


def _check_numbers(net: Any) -> None:
    """Refuse a missing number, with which the power flow would fail without saying why."""
    for key in ("f_hz", "sn_mva"):
        with blaming(key, ValueError):
            POSITIVE.check(net[key])
    for kind, columns in _NEEDED.items():
        table = net[kind][net[kind].in_service.astype(bool)]
        for column in columns:
            if column in table and (is_missing := table[column].isna()).any():
                raise InputError(f"{kind}-{table.index[is_missing][0]}: {column} is missing")


def _check_among(kind: str, references: Any, target: str, net: Any) -> None:
    for index, missing in references[~references.isin(net[target].index)].items():
        raise InputError(f"{kind}-{index}: is at {target} {missing}, which is not in the network")


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"is not valid JSON: {error}") from None
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None


def _unwrapped(value: Any) -> Any:
    if not (isinstance(value, dict) and "_object" in value):
        return value
    inside = value["_object"]
    return _parsed(inside) if isinstance(inside, str) and inside.startswith("{") else inside


def _plain(value: Any) -> Any:
    """Remove the wrappers around NumPy's numbers and arrays, at any depth."""
    inside = _unwrapped(value)
    if isinstance(inside, dict):
        return {key: _plain(item) for key, item in inside.items()}
    if isinstance(inside, list):
        return [_plain(item) for item in inside]
    is_spelt = inside is not value and inside in ("true", "false")
    return inside == "true" if is_spelt else inside


def _with_curve(cell: Any) -> Any:
    return curve(str(cell.get("_class")), _plain(cell)) if isinstance(cell, dict) else cell


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _frame(name: str, table: dict[str, Any]) -> Any:
    content = _unwrapped(table)
    if not isinstance(content, dict):
        raise InputError(f"its table {name!r} holds no data")
    if table["_class"] == "GeoDataFrame":
        features = content["features"]
        rows = {int(feature["id"]): feature["properties"] for feature in features}
        frame = pandas.DataFrame.from_dict(rows, orient="index")
    elif table.get("orient", "split") == "split":
        frame = pandas.DataFrame(content["data"], content["index"], content["columns"])
    else:
        frame = pandas.DataFrame(content)
    with contextlib.suppress(ValueError, TypeError):
        frame.index = frame.index.astype(int)
    types = table.get("dtype")
    if not isinstance(types, dict):
        types = {}
    for column, kind in types.items():
        if column in frame and _PLAIN_TYPES.fullmatch(str(kind)):
            with contextlib.suppress(ValueError, TypeError):  # as pandas does for missing integers
                frame[column] = frame[column].astype(kind)
        elif column == "time" and column in frame and (zoned := _ZONED.fullmatch(str(kind))):
            frame[column] = _local(frame[column], zoned[1])
    if "geo" in frame:
        frame["geo"] = None
    return frame


def _local(instants: Any, zone: str) -> Any:
    """Restore local times, since pandas writes UTC and keeps the zone in the column's type."""
    unit = "ms" if instants.dtype.kind in "if" else None
    times = pandas.to_datetime(instants, unit=unit, utc=True)
    try:
        return times.dt.tz_convert(zone)
    except (KeyError, ValueError):
        raise InputError(
            f"its profiles have the time zone {zone!r:.60}, which is not known"
        ) from None
