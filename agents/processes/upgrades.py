"""Checkpoints and journals of format 1, brought to today's as they are read.

No other module knows what they were like. An algorithm's own attributes have their own versions,
in `algorithms.upgrades`.
"""

import dataclasses
from typing import Any

import numpy as np

from feederflex.agents.stopping.evidence import ROWS

_RECORD_NAMES = {"Survey": "Scales", "Progress": "CheckState", "FlowSplit": "LineState"}
# By a record's name today.
_FIELD_NAMES = {"Finding": {"unmet": "has_no_band", "restless": "unsettled_checks"}}


def upgrade_record(name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a record under today's names. One that has them already is left as it is."""
    name = _RECORD_NAMES.get(name, name)
    renamed = _FIELD_NAMES.get(name, {})
    return name, {renamed.get(key, key): value for key, value in fields.items()}


def upgrade_checkpoint(saved: Any) -> Any:
    """Return what a file of format 1 holds, once its records have today's names."""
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
