"""A result in memory, which is what its run folder holds."""

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from feederflex.coordinator.results.folder import EVENTS, SUMMARY, read_summary
from feederflex.coordinator.results.recorded import RECORDED, Records, read_records
from feederflex.coordinator.results.summary import check_summary, device_width_of, is_deliverable
from feederflex.coordinator.results.tables import Table, read_tables
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.inputs.schema import as_path
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.problem import Problem, build_problem


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run found. Each table maps the columns of its CSV file to NumPy arrays.

    Offer its band only if it is `deliverable`.
    """

    folder: Path
    scenario: Scenario
    summary: dict[str, Any]
    envelope: Table = field(default_factory=dict)
    devices: Table = field(default_factory=dict)
    buses: Table = field(default_factory=dict)
    links: Table = field(default_factory=dict)
    agents: Table = field(default_factory=dict)
    convergence: Table = field(default_factory=dict)
    events: list[dict[str, Any]] = field(default_factory=list)
    lines: Table = field(default_factory=dict)  # under AC flow alone
    delays: Table = field(default_factory=dict)
    channels: Table = field(default_factory=dict)
    operation: Table = field(default_factory=dict)  # these three of `operate` alone
    delivered: Table = field(default_factory=dict)
    plans: Table = field(default_factory=dict)
    curve: Table = field(default_factory=dict)
    offers: Table = field(default_factory=dict)
    values: Table = field(default_factory=dict)
    certificate: Table = field(default_factory=dict)
    taps: Table = field(default_factory=dict)  # these four of an unbalanced feeder alone
    delivered_buses: Table = field(default_factory=dict)
    delivered_lines: Table = field(default_factory=dict)
    delivered_taps: Table = field(default_factory=dict)

    @cached_property
    def problem(self) -> Problem:
        """The scenario as numbers, with every controller present. It is built once."""
        return build_problem(self.scenario)

    @cached_property
    def recorded(self) -> Records:
        """What `record` kept, by name and then by bus. "iterations" says which each row is of."""
        return read_records(self.folder / RECORDED)

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def reason(self) -> str:
        return str(self.summary["reason"])

    @property
    def deliverable(self) -> bool:
        """Whether it is `converged`, `degraded` or `safe`, or was interrupted with a safe band."""
        return is_deliverable(self.summary)

    @property
    def proved_gap(self) -> float | None:
        """The most by which a safe band falls short of the optimum, as a share of that."""
        gap: float | None = self.summary.get("proved_gap")
        return gap

    @property
    def iterations(self) -> int:
        return int(self.summary["iterations"])

    @property
    def geomean_width_kw(self) -> float | None:
        width: float | None = self.summary["geomean_width_kw"]
        return width

    @property
    def device_width_kw(self) -> float | None:
        return device_width_of(self.summary)

    @property
    def mean_loss_kw(self) -> float | None:
        losses: float | None = self.summary["mean_loss_kw"]
        return losses

    @property
    def bound_kw(self) -> float | None:
        bound: float | None = self.summary["bound_kw"]
        return bound

    @property
    def p_up_kw(self) -> Array:
        return self._band("p_up_kw")

    @property
    def p_low_kw(self) -> Array:
        return self._band("p_low_kw")

    @property
    def p_baseline_kw(self) -> Array:
        return self._band("p_baseline_kw")

    @property
    def width_kw(self) -> Array:
        return self.p_up_kw - self.p_low_kw

    def __repr__(self) -> str:
        width = "" if self.geomean_width_kw is None else f", {self.geomean_width_kw:.2f} kW wide"
        return f"<Result of {self.scenario.name}: {self.status}{width}, in {self.folder}>"

    def _band(self, column: str) -> Array:
        if not self.envelope:
            raise InputError(f"{self.folder}: has no band, since its status is {self.status}")
        return self.envelope[column]


def read_run(folder: str | os.PathLike[str]) -> Result:
    """Read a run folder, finished or not."""
    path = as_path(folder, "folder")
    summary = read_summary(path)
    check_summary(summary, path / SUMMARY)
    scenario = load_stored(path / SCENARIO_FILE)
    tables = read_tables(path, scenario, summary["extra_files"])
    return Result(path, scenario, summary, **tables, events=read_events(path))


def read_events(folder: Path) -> list[dict[str, Any]]:
    path = folder / EVENTS
    lines = read_utf8(path).split("\n")[:-1] if path.exists() and path.stat().st_size else []
    try:
        return [json.loads(line) for line in lines]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
