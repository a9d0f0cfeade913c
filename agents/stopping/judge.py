"""The substation's part of the stopping check: which prices to try, and what they prove.

`judge` takes the whole tree's evidence, and reaches one of these verdicts:

- `infeasible`, if the buses cannot earn even zero with no price on width. Any band within the
  limits would earn at least that.
- `converged`, if the iterate is near enough to the bound and meets the limits. Or if the best safe
  band is near enough, which is an iterate trimmed until it meets them exactly.
- `not-converged`, if the prices diverge or the flow never settles.
- `undecided` otherwise.

Under linear flow, a bound holds for good, so the lowest so far counts. With losses, each check has
a convex model of its own, and only its own bound counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

from feederflex.agents.objective.base import SubstationObjective
from feederflex.agents.options import TOLERANCE
from feederflex.agents.stopping import trimming
from feederflex.agents.stopping.closure import LEFT_OUT, proved_closed
from feederflex.agents.stopping.finding import (
    BASELINE_ACCURACY,
    RATING_ACCURACY,
    VOLTAGE_ACCURACY_PU,
    Finding,
    SafeBand,
    allowed_excess,
)
from feederflex.scenarios.arrays import LOW, SIDES, UP, Array

# The agents stop a little inside the accuracy, so that rounding cannot take a result outside it.
_INSIDE_ACCURACY = 0.95
# A battery earns from any unevenness in prices, which loosens the bound. So in each candidate, the
# prices within one of these shares of each other are made equal. The algorithm's own come last.
_LEVELLINGS = (0.1, 0.03, 0.0)
CANDIDATES = len(_LEVELLINGS) + 1
OPPOSED_CANDIDATE = 1  # the one that is also tried with opposed multipliers
_UNLEVELLED, _ALGORITHMS_OWN = len(_LEVELLINGS) - 1, slice(len(_LEVELLINGS), None)
# An earning this far below zero, per unit of multiplier, is no rounding error.
_CLEARLY_NEGATIVE = 1e-9
_CLEARLY_CROSSED_PU = 1e-9
# A convex model made far from the limits can be wrong about them. So while its losses may be wrong
# by more than this share, no slot is found closed, and more checks must find no band.
_SETTLED = 1e-3
_CHECKS_IF_SETTLED, _CHECKS_IF_UNSETTLED = 3, 20
_FAR_FROM_SETTLED = 1e-2
# Prices start near 1, and a sound method moves them by bounded steps. One whose prices pass this,
# after growing a thousandfold in a few checks, is diverging.
_WILD_PRICE, _WILD_GROWTH, _WILD_CHECKS = 1e5, 1e3, 5
_CONGESTION_SHARE = 1e-4  # multipliers start at zero, and may rightly be large


class FlowEvidence(NamedTuple):
    """What the network model's sweep says, with the worst of each in the whole tree."""

    is_local: bool = False  # whether the check's model holds only around this iterate
    overload: float = 0.0  # as a share of the rating
    voltage_drop: float = 0.0  # of the squared voltage, by losses
    loss_error: float = 0.0  # the share by which a line's losses may be wrong

    @property
    def is_trusted(self) -> bool:
        """Whether the sweep's voltages and flows are well within the accuracy."""
        voltage_error = self.voltage_drop * self.loss_error
        return self.loss_error <= _FAR_FROM_SETTLED and voltage_error <= VOLTAGE_ACCURACY_PU


@dataclass(frozen=True)
class Evidence:
    """The sums over the whole tree that reach the substation."""

    earnings: Array  # the best at each candidate price
    probe_earning: float  # the best at the probe, or else with no price on width
    multipliers: float  # Σ|m|
    bought: float  # Σ|m|·breach
    breach_pu: float
    crossed_pu: float  # the most by which any bus's lower limit exceeds its upper
    metered: Array  # the band's edges
    probe: Array | None = None
    flow: FlowEvidence = field(default_factory=FlowEvidence)
    trim: Array | None = None  # what would make the iterate safe, if that is known
    opposed_earning: float = inf
    congestion: float = 0.0  # about the most that the multipliers add to a slot's prices
    withheld: Array | float = 0.0  # what a firm band's edges, and so its width, have given up


def candidate_prices(objective: SubstationObjective, width: Array, guess: Array | None) -> Array:
    """Return the prices for width to try: [candidate, slot]. `guess` is the algorithm's own."""
    candidates = [objective.trial_prices(width, guess, within) for within in _LEVELLINGS]
    if guess is not None:
        is_priced = objective.counted | objective.orders_edges
        candidates.append(np.where(is_priced, np.maximum(guess, 0.0), 0.0))
    return np.array(candidates)


def judge(
    objective: SubstationObjective,
    iteration: int,
    width: Array,
    prices: Array,
    evidence: Evidence,
    earlier: Sequence[Finding],
    tolerance: float,
    proves_prices: bool = False,
) -> Finding:
    """Return what a check shows. With `proves_prices`, only the last candidate gives the bound."""
    evidence = _beyond_baseline(objective, evidence)
    flow, offered = evidence.flow, objective.offered(width, evidence.metered)
    mean, even = objective.mean_width(width), objective.even_width(offered)
    bound, even_bound = _bounds(objective, offered, prices, evidence, earlier, proves_prices)

    closed = np.flatnonzero(objective.closed).tolist()
    if newly_closed := _newly_closed(objective, evidence):
        closed, even_bound = sorted(closed + newly_closed), inf  # the objective is now another
    if closed:
        mean = bound = 0.0

    allowed_gap = objective.gap_share * tolerance
    gap = 1 - even / even_bound if 0 < even_bound < inf else 1.0
    earned = objective.earned(prices[_UNLEVELLED], offered)
    breach = max(_breach_share(evidence), _shortfall_share(objective, evidence.metered, flow))
    breach = max(breach, _crossing_share(objective, offered, evidence))
    bought_share = evidence.bought / (TOLERANCE / 2 * earned) if earned > 0 else 0.0
    highest_price = float(prices[_ALGORITHMS_OWN].max(initial=0))
    price = objective.scale * max(highest_price, _CONGESTION_SHARE * evidence.congestion)
    finding = Finding(
        iteration=iteration,
        width=mean,
        bound=bound,
        even_width=even,
        even_width_bound=even_bound,
        breach_pu=evidence.breach_pu,
        verdict="undecided",
        gap_share=gap / (objective.gap_share * TOLERANCE),
        breach_share=max(breach, bought_share),
        closed=closed,
        price=price,
        diverging=_is_diverging(price, earlier),
        has_no_band=_has_no_band(objective, evidence, len(prices)),
        unsettled_checks=_unsettled_checks(flow, earlier),
        safe=_best_safe(objective, iteration, width, evidence, earlier, even_bound, allowed_gap),
    )

    if closed and np.any(evidence.withheld):  # such a slot could keep no promise
        return replace(finding, verdict="infeasible")
    if evidence.crossed_pu > _CLEARLY_CROSSED_PU or _is_infeasible(finding, flow, earlier):
        return replace(finding, verdict="infeasible")
    safe = finding.safe
    if tolerance > 0 and safe and safe.gap <= allowed_gap:
        return replace(
            finding,
            verdict="converged",
            chose_safe=True,
            width=safe.width,
            even_width=safe.even_width,
            breach_pu=0.0,
        )
    # A breach buys width, which must not pass for a closed gap.
    buys_little = evidence.bought <= allowed_gap / 2 * earned or not objective.counted.any()
    is_within_limits = breach <= _INSIDE_ACCURACY and buys_little
    if tolerance > 0 and is_within_limits and _is_at_bound(objective, finding, flow, tolerance):
        return replace(finding, verdict="converged")
    if finding.diverging or finding.never_settles:
        return replace(finding, verdict="not-converged")
    return finding


def _beyond_baseline(objective: SubstationObjective, evidence: Evidence) -> Evidence:
    """Take off what the edges' prices pay for the baseline, since only what lies beyond earns."""
    if objective.edge_terms.prices is None:
        return evidence
    payment = objective.baseline_payment()
    asked = True if evidence.probe is None else evidence.probe != LEFT_OUT
    return replace(
        evidence,
        earnings=evidence.earnings - payment.sum(),
        probe_earning=evidence.probe_earning - float((payment * asked).sum()),
        opposed_earning=inf,
    )


def _bounds(
    objective: SubstationObjective,
    offered: Array,
    prices: Array,
    evidence: Evidence,
    earlier: Sequence[Finding],
    proves_prices: bool,
) -> tuple[float, float]:
    """Return the lowest bounds that are proved, on the geometric mean and on the even width."""
    earnings = evidence.earnings[: len(prices)] - objective.least_payment(prices)
    tried = list(zip(prices, np.maximum(earnings, 0.0).tolist(), strict=True))
    if proves_prices:
        tried, earlier = tried[-1:], ()
    elif evidence.opposed_earning < inf:
        tried.append((prices[OPPOSED_CANDIDATE], max(evidence.opposed_earning, 0.0)))
    bound = min(objective.geomean_bound(price, earning) for price, earning in tried)
    if evidence.flow.is_local:
        even_bound = min(
            objective.bound_with_losses(offered, price, earning) for price, earning in tried
        )
        return even_bound if objective.maximises_geomean else bound, even_bound
    even_bound = min(objective.even_width_bound(price, earning) for price, earning in tried)
    if earlier:
        return min(bound, earlier[-1].bound), min(even_bound, earlier[-1].even_width_bound)
    return bound, even_bound


def _is_at_bound(
    objective: SubstationObjective, finding: Finding, flow: FlowEvidence, tolerance: float
) -> bool:
    """Return whether the iterate is near its bound, from below or from above."""
    even, even_bound = finding.even_width, finding.even_width_bound
    is_near = even_bound < inf and even >= (1 - objective.gap_share * tolerance) * even_bound
    most = 1 + allowed_excess(finding.breach_pu, tolerance, flow.is_local)
    return (
        (is_near or even_bound < objective.negligible)
        and finding.width <= most * finding.bound
        and even <= most * even_bound + objective.negligible
    )


def _newly_closed(objective: SubstationObjective, evidence: Evidence) -> list[int]:
    if evidence.probe is None or evidence.flow.loss_error > _SETTLED:
        return []
    return proved_closed(objective, evidence.probe, evidence.probe_earning)


def _breach_share(evidence: Evidence) -> float:
    """Return the worst breach, with the sweep's own error, as a multiple of the accuracy."""
    flow = evidence.flow
    voltage_pu = evidence.breach_pu + flow.voltage_drop * flow.loss_error / 2
    return max(voltage_pu / VOLTAGE_ACCURACY_PU, flow.overload / RATING_ACCURACY)


def _shortfall_share(objective: SubstationObjective, metered: Array, flow: FlowEvidence) -> float:
    """Return likewise how far the band leaves out a baseline that it must contain, or crosses."""
    error = flow.loss_error * float(np.abs(objective.edge_terms.losses).max())
    missed = max(objective.shortfall(metered), objective.crossing(metered))
    return max(missed + error, 0.0) / BASELINE_ACCURACY


def _crossing_share(objective: SubstationObjective, offered: Array, evidence: Evidence) -> float:
    """Return likewise how far a firm band's edges cross, where it makes a promise."""
    if not np.any(evidence.withheld):
        return 0.0
    return float(-offered[objective.promised].min(initial=0.0)) / BASELINE_ACCURACY


def _is_diverging(price: float, earlier: Sequence[Finding]) -> bool:
    before = min((finding.price for finding in earlier[-_WILD_CHECKS:]), default=inf)
    return price > max(_WILD_PRICE, _WILD_GROWTH * before)


def _unsettled_checks(flow: FlowEvidence, earlier: Sequence[Finding]) -> int:
    if flow.loss_error <= _FAR_FROM_SETTLED:
        return 0
    return 1 + (earlier[-1].unsettled_checks if earlier else 0)


def _has_no_band(objective: SubstationObjective, evidence: Evidence, candidates: int) -> bool:
    """Return whether this check's model has no band: some prices leave a negative earning."""
    earnings = [evidence.probe_earning]
    if not evidence.flow.is_local:  # or the charge on losses could be what makes them negative
        earnings += list(evidence.earnings[:candidates])
    edge_prices = objective.edge_terms.prices
    of_edges = 0.0 if edge_prices is None else np.abs(edge_prices).sum() * objective.scale
    return bool(min(earnings) < -_CLEARLY_NEGATIVE * (evidence.multipliers + of_edges))


def _is_infeasible(finding: Finding, flow: FlowEvidence, earlier: Sequence[Finding]) -> bool:
    """Return whether enough recent checks have found no band. An exact model needs only one."""
    needed = 1
    if flow.is_local:
        needed = _CHECKS_IF_SETTLED if flow.loss_error <= _SETTLED else _CHECKS_IF_UNSETTLED
    recent = sum(other.has_no_band for other in earlier[-2 * needed :])
    return finding.has_no_band and recent + 1 >= needed


def _best_safe(
    objective: SubstationObjective,
    iteration: int,
    width: Array,
    evidence: Evidence,
    earlier: Sequence[Finding],
    even_bound: float,
    allowed_gap: float,
) -> SafeBand | None:
    """Return the safe band to keep: this iterate's, if it is wider or good enough to stop on."""
    kept, flow = earlier[-1].safe if earlier else None, evidence.flow
    if kept and not flow.is_local:
        kept = replace(kept, gap=_proved_gap(kept.even_width, even_bound, is_local=False))
    if evidence.trim is None or not flow.is_trusted:
        return kept
    inwards = SIDES * evidence.withheld  # a trim is of the set-points, which span that much more
    withheld = inwards[UP] - inwards[LOW]
    width_left = trimming.width_left(width + withheld, evidence.trim)
    metered = trimming.trimmed(evidence.metered + inwards, evidence.trim) - inwards
    if width_left is None or _shortfall_share(objective, metered, flow) > _INSIDE_ACCURACY:
        return kept
    width_left = width_left - withheld
    offered = objective.offered(width_left, metered)
    if _crossing_share(objective, offered, evidence) > _INSIDE_ACCURACY:
        return kept
    even = objective.even_width(offered)
    new = SafeBand(
        iteration=iteration,
        width=0.0 if objective.closed.any() else objective.mean_width(width_left),
        even_width=even,
        gap=_proved_gap(even, even_bound, flow.is_local),
    )
    if kept is None or even > kept.even_width or new.gap <= allowed_gap < kept.gap:
        return new
    return kept


def _proved_gap(even_width: float, bound: float, is_local: bool) -> float:
    """Return a safe band's gap. A bound that the band passes is wrong, and proves nothing."""
    is_sound = 0 < bound < inf and even_width <= (1 + allowed_excess(0.0, 0.0, is_local)) * bound
    return min(max(1 - even_width / bound, 0.0), 1.0) if is_sound else 1.0
