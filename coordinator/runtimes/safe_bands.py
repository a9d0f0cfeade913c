"""Pieces safe bands together from the buses' shares, so that one is at hand when a run stops.

Nothing need be asked of the agents at that moment, when some may be down or cut off.
"""

from collections.abc import Mapping

from feederflex.agents.hosting.notices import Kept
from feederflex.agents.stopping.finding import Finding, SafeBand
from feederflex.coordinator.runtimes.reports import RollCall
from feederflex.protocol.faults import Plan
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import Problem


@record(frozen=True, eq=False)
class WholeBand:
    """A safe band with the share of every bus that is not lost."""

    epoch: int
    finding: Finding  # of the check that found it
    lost: list[str]
    setpoints: dict[str, Array]  # by bus

    @property
    def safe(self) -> SafeBand:
        assert self.finding.safe
        return self.finding.safe


class SafeBands:
    """Keeps the newest whole band of each epoch in `whole`. The agents keep only better ones."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        findings: Mapping[tuple[int, int], Finding],
        whole: dict[int, WholeBand],
    ) -> None:
        self._problem, self._findings, self._whole = problem, findings, whole
        self._plan = plan
        self._partial: dict[tuple[int, int], RollCall[Array]] = {}

    def hear(self, share: Kept) -> WholeBand | None:
        """Add a bus's share. Return the band that it completes, if any."""
        epoch, iteration = key = share.epoch, share.iteration
        if epoch in self._whole and iteration <= self._whole[epoch].finding.iteration:
            return None
        call = self._partial.setdefault(key, RollCall(self._problem, self._plan))
        setpoints = call.add(share.bus, share.lost, share.setpoints)
        # The substation tells of its finding before its share.
        finding = self._findings.get(key)
        if setpoints is None or not (finding and finding.safe):
            return None
        self._whole[epoch] = WholeBand(epoch, finding, sorted(call.lost), setpoints)
        self._partial = {k: c for k, c in self._partial.items() if k[0] != epoch or k > key}
        return self._whole[epoch]

    def best(self, lost: list[str]) -> WholeBand | None:
        """Return the widest band without just these buses. Any other counts on lost devices."""
        fitting = (band for band in self._whole.values() if band.lost == sorted(lost))
        return max(fitting, key=lambda band: band.safe.even_width, default=None)
