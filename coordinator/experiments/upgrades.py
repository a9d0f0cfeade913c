"""What an experiment folder of an earlier format means today. No other module knows.

Its manifest is given today's keys as it is read. It keeps its format's number, though: an
experiment that carries on must give its new runs the defaults that its first runs had.
"""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feederflex.agents.stopping.finding import RATING_ACCURACY, VOLTAGE_ACCURACY_PU
from feederflex.coordinator.experiments.files import design_of, outline
from feederflex.coordinator.optimum.limits import DEVICE_ACCURACY
from feederflex.coordinator.results.tables import Table
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format import upgrades as scenario_upgrades
from feederflex.scenarios.inputs.mistakes import RawTable
from feederflex.scenarios.inputs.toml import parse_toml


class FolderDefaults(NamedTuple):
    """What an experiment's file means where it states nothing."""

    options: dict[str, Any]  # of `run`, where they differ from its own defaults
    plan: dict[str, Any]  # likewise for the keys of a fault plan
    scenario_format: int  # whose defaults the scenarios get
    days_use_ac_flow: bool


def defaults_of(folder_format: int) -> FolderDefaults:
    if folder_format == 1:
        return FolderDefaults(
            options={"algorithm": "pcpm"},
            plan={"deadline_ms": 100.0},
            scenario_format=1,
            days_use_ac_flow=False,
        )
    return FolderDefaults(
        options={}, plan={}, scenario_format=scenario_upgrades.FORMAT, days_use_ac_flow=True
    )


def upgrade_manifest(values: dict[str, Any], version: int) -> dict[str, Any]:
    """Return an experiment.json with today's keys."""
    if version != 1:
        return values
    values = {"tables": False, "folders": {}} | values
    if "swept" not in values:
        values |= _outline_from_text(values)
    fingerprint = values.get("fingerprint")
    if isinstance(fingerprint, str) and not fingerprint.startswith("2:"):
        # It covered the release's version and defaults, so none of today's can equal it.
        # It was emptied while --force replaced the experiment in place.
        values |= {"fingerprint": None, "cut_short": fingerprint == ""}
    return values


def upgrade_curve(curve: Table) -> Table:
    """Give a run's curve.csv its `safe_gap`, if it was written before iterates had safe bands.

    An iterate then counts only if it meets every limit itself.
    """
    if "safe_gap" in curve or "gap" not in curve:
        return curve
    is_safe = curve["voltage_breach_pu"] <= VOLTAGE_ACCURACY_PU
    is_safe &= curve.get("overload", 0.0) <= RATING_ACCURACY
    is_safe &= curve.get("baseline_breach_kw", 0.0) <= DEVICE_ACCURACY
    return curve | {"safe_gap": np.where(is_safe, curve["gap"], 1.0)}


def _outline_from_text(values: dict[str, Any]) -> dict[str, Any]:
    """Work out what was swept from the copy of the experiment's file, if there is one."""
    with contextlib.suppress(InputError, ValueError, KeyError, TypeError, AttributeError):
        path = Path(values["file"])
        return outline(design_of(RawTable(parse_toml(values["text"]), str(path)), path))
    return {"swept": None, "seeds": []}
