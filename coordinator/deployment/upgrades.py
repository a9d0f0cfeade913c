"""A deployment's files, brought from each earlier format to today's as they are read.

No other module knows what earlier ones were like. The files on disk are left as they are.
"""

from typing import Any

from feederflex.coordinator.settings.options import Settings

Values = dict[str, Any]


def upgrade_agent_file(values: Values, version: int) -> None:
    """Upgrade the top table of an agent.toml in place."""
    if version == 1:
        values.setdefault("has_snapshot", False)  # the earliest deployments had none


def upgrade_snapshot(values: Values, version: int) -> Values:
    """Return a snapshot.json in today's format. Format 1 lacks the options that came later."""
    if version == 1 and isinstance(values.get("settings"), dict):
        return values | {"format": 2, "settings": Settings().as_json() | values["settings"]}
    return values


def upgrade_bus(values: Values, version: int) -> Values:
    """Return a bus.json in today's format."""
    if version <= 1:
        values = _bus_from_format_1(values)
    if version <= 2:
        values = _bus_from_format_2(values)
    if version <= 3:  # which knew only balanced feeders
        values = values | {"format": 4, "wiring": None}
    return values


def _bus_from_format_1(values: Values) -> Values:
    """Format 1 knew only linear flow, and its only stores were batteries without losses."""
    for device in values["devices"]:
        device["bus"] = values["bus"]
        device["store"] = None
        if device["kind"] == "battery":
            rooms = [[device[key]] * values["slots"] for key in ("discharge_room", "charge_room")]
            device["store"] = {"rooms": rooms, "keep": 1, "loss": 1}
    if values["goal"]:
        values["goal"]["loss_weight"] = 0
    return values | {"format": 2, "power_flow": "linear"}


def _bus_from_format_2(values: Values) -> Values:
    """In format 2 ratings limited apparent power, and `parent_of` was called `kin`."""
    for line in [values["line"], *values["children"]]:
        if line:
            line["rating_basis"] = "power"
    added = {"parent_of": values.get("kin", {}), "baseline": values.get("baseline", "chosen")}
    return values | added | {"format": 3}
