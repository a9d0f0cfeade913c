"""Checkpoints, journals and histories of format 1, brought to today's as they are read.

No other module knows what they were like. An algorithm's own attributes have their own versions,
in `algorithms.upgrades`.
"""

import dataclasses
from typing import Any

import numpy as np

from feederflex.agents.stopping.evidence import ROWS
from feederflex.protocol import plain
from feederflex.scenarios.problem import Bus

_RECORD_NAMES = {"Survey": "Scales", "Progress": "CheckState", "FlowSplit": "LineState"}
# By a record's name today.
_FIELD_NAMES = {
    "Finding": {"unmet": "has_no_band", "restless": "unsettled_checks"},
    "Memory": {"follows": "acting_parent", "called_in": "ancestors_epochs", "plan": "schedule"},
}


def upgrade_record(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a record under today's names. One that has them already is left as it is."""
    name = _RECORD_NAMES.get(name, name)
    if name == "History" and fields["starts"] and fields.get("snapshot") is None:
        fields = fields | {"untied": True}  # the earliest runs took no snapshot of their inputs
    renamed = _FIELD_NAMES.get(name, {})
    return name, {renamed.get(key, key): value for key, value in fields.items()}


def owner_of(
    saved: dict[str, Any], bus: Bus, assumed_token: bytes | None
) -> tuple[str | None, bytes | None]:
    """Return the bus that saved a checkpoint, and the token of its run.

    The earliest checkpoints name neither. One of those is taken to be of `assumed_token`, and to
    be this bus's if it fits its neighbours, devices and slots. If not, its bus is None.
    """
    token = saved.get("token", assumed_token)
    if "bus" in saved:
        return saved["bus"], token
    fits = {*saved["links"], *saved["memory"].lost} == set(bus.neighbours)
    if latest := saved["agent"].get("latest"):
        controlled = sum(device.size > 0 for device in bus.devices)
        fits &= (len(latest[0]), latest[0].shape[-1]) == (controlled, bus.slots)
    return bus.name if fits else None, token


def _upgrade_entry(data: bytes) -> bytes:
    return plain.renamed(data, upgrade_record)


def _read_checkpoint(data: bytes) -> Any:
    saved = plain.unpack(plain.renamed(data, upgrade_record))
    if isinstance(saved, dict) and saved.get("agent"):
        _upgrade_agent(saved["agent"], is_tied="token" in saved)
    return saved


def _upgrade_agent(agent: dict[str, Any], is_tied: bool) -> None:
    agent["scales"] = agent.pop("survey")
    agent.setdefault("random", None)
    agent.setdefault("algorithm_version", 1)
    agent["codec"] = [*agent["codec"], {}][:3]  # before lazy8, it kept no peaks
    check = agent["check"]
    while len(check.warm_starts) < ROWS:  # the check tried fewer sets of prices
        check.warm_starts.append([np.zeros_like(start) for start in check.warm_starts[0]])
    # The earliest were tied to no inputs. Those may have changed, so their bounds prove nothing.
    if not is_tied and check.findings and check.findings[-1].verdict == "undecided":
        unproved = {"bound": np.inf, "even_width_bound": np.inf}
        check.findings[-1] = dataclasses.replace(check.findings[-1], **unproved)


# By the number of each earlier format.
CHECKPOINT_READERS = {1: _read_checkpoint}
JOURNAL_UPGRADES = {1: _upgrade_entry}
