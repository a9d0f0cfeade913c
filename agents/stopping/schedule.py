"""Which iterations the stopping check looks at."""

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.site import Site

# Lock-step checks are at least this many iterations apart, which keeps their bytes under 3%.
LOCK_STEP_SPACING = 50
# A check costs about as much as two or three sweeps.
FIRST_SWEEP_CHECK, SWEEP_SPACING = 10, 5
SPACING_GROWTH = 0.05  # a long run checks less often, by this share of its iterations
ASYNCHRONOUS_SPACING = 4  # for each line of depth
MOST_ASYNCHRONOUS_GROWTH = 4  # as a factor


class Schedule:
    """The checks of one epoch, which begins after iteration `start` and must end by `limit`."""

    def __init__(self, site: Site, method: type[Algorithm], start: int, limit: int) -> None:
        self._start, self.limit = start, max(limit, start + 1)
        self._widest_spacing = limit
        # The iterations that a note takes from the substation to the farthest bus.
        self._lag = 0
        if method.sweeps:
            self._spacing, first = SWEEP_SPACING, FIRST_SWEEP_CHECK
        elif method.asynchronous:
            self._spacing = first = max(FIRST_SWEEP_CHECK, ASYNCHRONOUS_SPACING * site.depth)
            self._widest_spacing = MOST_ASYNCHRONOUS_GROWTH * self._spacing
        else:
            self._spacing = first = LOCK_STEP_SPACING
            self._lag = site.depth
        if site.has_losses:  # until its first check, an algorithm knows nothing of losses
            first = min(first, self._spacing // 3 + 1)
        self.first = min(start + first, self.limit)

    def soonest(self, under_way: int) -> int:
        """Return the first iteration by which every bus can have heard from the substation."""
        return min(under_way + self._lag, self.limit)

    def next_check(self, checked: int, under_way: int) -> int:
        grown = min(int(SPACING_GROWTH * (checked - self._start)), self._widest_spacing)
        spaced = checked + max(self._spacing, grown)
        return min(max(self.soonest(under_way), spaced), self.limit)
