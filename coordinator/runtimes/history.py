"""The supervisor's own checkpoint: what `resume` must know besides the agents' state."""

import secrets
from collections.abc import Iterable
from dataclasses import field
from typing import Any

from feederflex.agents.processes.checkpoint_files import FolderStore, load_file
from feederflex.agents.stopping.finding import Finding
from feederflex.coordinator.results.folder import RunFolder
from feederflex.coordinator.runtimes.safe_bands import WholeBand
from feederflex.coordinator.settings.snapshot import Snapshot
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array


@record()
class History:
    """All that has happened to a run and would matter after a resume."""

    token: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    starts: dict[str, int] = field(default_factory=dict)  # how often each bus's host has started
    restarts: dict[str, int] = field(default_factory=dict)  # how often because it had died
    fired: dict[int, float] = field(default_factory=dict)  # when, by the fault's place in the plan
    gone: list[str] = field(default_factory=list)  # crashed for good
    excluded: list[str] = field(default_factory=list)  # or bridged
    findings: dict[tuple[int, int], Finding] = field(default_factory=dict)  # by epoch, iteration
    seconds: float = 0.0  # the run's clock when this was saved
    snapshot: Snapshot | None = None  # of the inputs with which the run began
    untied: bool = False  # whether the agents' state may stem from other inputs than those
    bands: dict[int, WholeBand] = field(default_factory=dict)  # under anytime, by epoch
    curve: list[Array] = field(default_factory=list)  # its rows so far
    day: Any = None  # under `operate`, once the first plan is in force
    is_steered: bool = False  # whether it is a day under `live`, which a replay would not repeat
    moved: dict[str, float] | None = None  # the request, if that was moved before the day began

    @property
    def is_tied(self) -> bool:
        return not self.untied


def open_history(folder: RunFolder, buses: Iterable[str]) -> History:
    """Return the folder's history, brought into line with its checkpoints, or else a new one."""
    history: History = load_file(folder.history) or History()
    if not history.starts:
        return history
    store = FolderStore(folder.checkpoints)
    saved_at = {bus: (store.load(bus) or {}).get("seconds") for bus in buses}
    # A launcher that was killed has left its clock behind the agents' own.
    history.seconds = max([history.seconds, *filter(None, saved_at.values())])
    # The agents can do without one checkpoint, but only by spending iterations from the limit.
    # So if nothing else would be lost, they all begin again.
    if None in saved_at.values() and not (history.gone or history.excluded or history.day):
        history.findings.clear()
        for bus in saved_at:
            store.discard(bus)
    return history
