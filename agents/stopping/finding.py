"""What a stopping check shows, and the accuracy that it is held to."""

from dataclasses import field
from typing import Literal

from feederflex.agents.options import TOLERANCE
from feederflex.protocol.plain import record
from feederflex.scenarios.arrays import Array

Verdict = Literal["undecided", "converged", "infeasible", "not-converged"]

VOLTAGE_ACCURACY_PU = 1e-4
BASELINE_ACCURACY = 1e-5  # MW
RATING_ACCURACY = 1e-3  # as a share of a line's rating
_MOST_UNSETTLED_CHECKS = 40  # voltages that move for so long never settle: the feeder collapses
_ROUNDING = 1e-6  # of a bound


@record(frozen=True)
class SafeBand:
    """The best band so far that meets every limit. Widths are the devices', in MW."""

    iteration: int  # of the iterate that it was cut from
    width: float  # the geometric mean
    even_width: float
    gap: float  # no band's even width is proved larger by more than this share; 1 without a bound


@record(frozen=True, eq=False)
class Priced:
    """One bus's prices at the last check."""

    injected: Array  # [P or Q, UP or LOW, slot]
    limits: Array  # of its squared v_min and v_max, and of its line's rating
    gain: float  # at the substation: the width or revenue for a unit of these


@record(frozen=True)
class Finding:
    """What one check showed. Widths are in MW."""

    iteration: int
    width: float  # the geometric mean
    bound: float  # the lowest proved so far; infinite if there is none
    even_width_bound: float
    breach_pu: float
    verdict: Verdict
    # The gap and the breach, as multiples of what the default tolerance allows.
    gap_share: float
    breach_share: float
    # The slots proved to have no width. The even width and its bound are those of the others.
    closed: list[int] = field(default_factory=list)
    price: float = 0.0  # the algorithm's highest for width, in units of the power scale
    diverging: bool = False
    has_no_band: bool = False  # in this check's own model
    unsettled_checks: int = 0  # for how many in a row the voltages have moved far
    safe: SafeBand | None = None
    chose_safe: bool = False  # the verdict is on that band, and so are the widths and `breach_pu`
    even_width: float = 0.0

    @property
    def never_settles(self) -> bool:
        return self.unsettled_checks >= _MOST_UNSETTLED_CHECKS


def allowed_excess(breach_pu: float, tolerance: float, is_local: bool = False) -> float:
    """Return the share by which a width may pass its bound.

    A bound holds exactly only for a band with no breach, and in a model that is not local.
    """
    return max(tolerance, TOLERANCE) if breach_pu >= 1e-9 or is_local else _ROUNDING
