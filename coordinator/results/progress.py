"""Progress on standard error: one live line on a terminal, and a line now and then elsewhere."""

import sys
import time
from math import isfinite
from typing import TYPE_CHECKING, Self

from feederflex.agents.hosting.notices import Advanced, Checked
from feederflex.agents.stopping.finding import Finding, SafeBand
from feederflex.agents.stopping.holdup import holdup_in_words
from feederflex.coordinator.results.events import Delivered, Event, Incident, Secured, Started
from feederflex.coordinator.results.figures import percent_in_words
from feederflex.scenarios.arrays import KW_PER_MW

if TYPE_CHECKING:
    from rich.status import Status

_LINE_EVERY_S = 2.0


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._live: Status | None = None
        self._found, self._next_line_at = "", 0.0
        self._is_anytime = self._is_delivering = False
        self._safe: SafeBand | None = None  # what Ctrl-C would leave
        self._holdups = {""}  # those said already

    def __enter__(self) -> Self:
        if self._shown and sys.stderr.isatty():
            from rich.console import Console

            console = Console(stderr=True)
            if console.is_interactive:  # a dumb terminal cannot redraw a line
                self._live = console.status("starting", spinner="line", refresh_per_second=8)
                self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def say(self, text: str) -> None:
        if self._live:
            self._live.console.print(text, markup=False, highlight=False, emoji=False)
        elif self._shown:
            print(text, file=sys.stderr, flush=True)

    def _say_holdup(self, finding: Finding) -> None:
        if (holdup := holdup_in_words(finding)) not in self._holdups:
            self._holdups.add(holdup)
            self.say(f"iteration {finding.iteration:,}: {holdup}")

    def _show_safe(self, band: SafeBand) -> None:
        gap = f", within {percent_in_words(band.gap)} of the optimum" * (band.gap < 1)
        self._safe, self._found = band, f": safe width {KW_PER_MW * band.width:,.2f} kW{gap}"

    def show(self, event: Event) -> None:
        if isinstance(event, Checked) and event.finding.verdict == "undecided":
            self._say_holdup(event.finding)
        match event:
            case Started(summary):
                self._is_anytime = summary.get("anytime", False)
            case Incident(details={"fault": _}, event="partition"):
                pass  # a random one, of which there may be thousands
            case Incident(_, _, kind, {"link": link}):
                self.say(f"{_when(event)}: {kind}, link {' to '.join(link)}")
            case Incident(_, _, kind, {"bus": bus}):
                self.say(f"{_when(event)}: {kind}, bus {bus}")
                if kind in ("excluded", "bridged", "returned") and self._safe:
                    self._safe, self._found = None, ""
            case Delivered(slot, [_, _, request_kw, metered_kw, *_]):
                self._is_delivering = True
                self._update(
                    f"slot {slot}: {metered_kw:,.1f} kW metered, {request_kw:,.1f} requested"
                )
            case _ if self._is_delivering:
                pass
            case Secured(band):
                self._show_safe(band)
            case Checked(_, finding) if self._safe:
                if finding.safe and finding.safe.iteration == self._safe.iteration:
                    self._show_safe(finding.safe)  # its gap may have narrowed
            case Checked(_, finding) if isfinite(finding.bound):
                width, bound = KW_PER_MW * finding.width, KW_PER_MW * finding.bound
                self._found = (
                    f": width {width:,.2f} kW, bound {bound:,.2f} kW, "
                    f"voltage breach {finding.breach_pu:.1e} pu"
                ) + "; no safe band yet" * self._is_anytime
            case Advanced(iteration) if self._live or self._found:
                self._update(f"iteration {iteration:,}{self._found}")

    def _update(self, text: str) -> None:
        if self._live:
            self._live.update(text)
        elif time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + _LINE_EVERY_S
            self.say(text)


def _when(incident: Incident) -> str:
    slot = incident.details.get("slot")
    return f"iteration {incident.iteration}" if slot is None else f"slot {slot}"
