"""One bus's share of an AC sweep, which rides on the stopping check's first two passes.

Going up, each line's losses follow from its true flow and its voltage at the last check. Going
down come the true voltages, and what those losses add to the prices. That is exact once the
voltages stand still, and the evidence says how far they have moved. Flows and voltages have a
third trajectory here, midway between the two. docs/explanation/ac.md has the mathematics.
"""

from dataclasses import replace

import numpy as np

from feederflex.agents.ac_line import LineTerms
from feederflex.agents.site import Site
from feederflex.agents.stopping import trimming
from feederflex.agents.stopping.evidence import Position
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import LOW, Array, P
from feederflex.scenarios.networks import ac

LOST, SAG, WORST = "check.lost", "check.sag", "check.ac_worst"
# What a unit of weight on the losses adds to the prices. Then two weights: the objective's, and the
# one that algorithms are given.
LOSS_PRICES, LOSS_WEIGHTS = "check.loss_prices", "check.loss_weights"
LOWER_PRICES = "check.lower_prices"  # `Utility.lower_prices`, if it prices the meter's edges
# The part of a subtree's voltage multipliers that comes from its current ratings.
RATING_PRESSURE = "check.rating_pressure"
# The charge on losses is too light to move the devices in good time. So algorithms are given a
# heavy one first, in units of the feeder's scales, which falls at each check until it is true.
_FIRST_WEIGHT, _WEIGHT_KEPT = 0.3, 0.5
_EDGES = np.s_[..., :2, :]


def shapes(slots: int) -> Shapes:
    three = (3, slots)
    return {
        LOST: (2, *three),
        SAG: three,
        LOSS_PRICES: (2, 2, slots),
        LOSS_WEIGHTS: (2,),
        LOWER_PRICES: (2, slots),
        RATING_PRESSURE: (2, slots),
        WORST: (3,),
    }


class AcSweep:
    def __init__(self, site: Site, injection: Array, beyond: Array, last: LineTerms | None) -> None:
        """`beyond` is what the children report as lost."""
        self._site, self._injection, self.terms = site, ac.with_middle(injection), last
        assumed = last.voltage if last else np.full((3, site.slots), site.v_no_load)
        self._assumed = np.maximum(assumed, ac.LEAST_VOLTAGE)
        self._excluded = site.excluded_losses[:, None] / self._assumed
        self._beyond = self.lost = beyond + self._excluded
        if site.line:
            self._leaving = self._injection - self._beyond
            self._current, self._slopes = ac.current(site.line, self._leaving, self._assumed)
            self.lost = self._beyond + ac.lost_power(site.line, self._current)

    def rating_pressure(self, ratings: Array) -> Array:
        """Return the voltage multipliers that this line's rating multipliers imply.

        A current rating allows the power rating·√v, so a higher voltage relieves it. These are
        the slope of that, and are negative like those of a lower voltage limit.
        """
        line, assumed = self._site.line, self._assumed[_EDGES]
        if not (line and line.rating and line.rating_basis == "current"):
            return np.zeros_like(assumed)
        allowed = line.rating * line.power_per_rating(assumed)
        pressure: Array = -np.hypot(*ratings) * allowed / (2 * assumed)
        return pressure

    def at_substation(
        self, at: Position, width: Array, checks: int
    ) -> tuple[Fields, Position, Array]:
        """The children's note, the true position, and the worst of the AC evidence."""
        site = self._site
        assert site.utility
        weight = site.utility.loss_price(width)
        heavy = _FIRST_WEIGHT * _WEIGHT_KEPT**checks / (site.power_scale**2 * site.voltage_scale)
        weights = np.array([weight, max(weight, heavy) if weight else 0.0])
        note = {SAG: 0 * self._assumed, LOSS_PRICES: 0 * at.congestion, LOSS_WEIGHTS: weights}
        if site.utility.is_two_sided:
            note[LOWER_PRICES] = site.utility.lower_prices()
            at = replace(at, fixed=at.fixed - self._excluded[_EDGES])
        return note, at, np.zeros(3)

    def across_line(
        self,
        at: Position,
        parent: Fields,
        subtree: Fields,
        pressure: Array,
        ratings: Array,
        above: Array,
    ) -> tuple[Fields, Position, Array]:
        """The same beyond a line, from the lossless position. It also renews `terms`.

        `subtree` is this bus's note of the first pass, `pressure` the subtree's voltage
        multipliers, `ratings` this line's multipliers, and `above` the parent's congestion.
        """
        site, line = self._site, self._site.line
        assert line and site.ac  # noqa: PT018
        current, slopes = self._current[_EDGES], self._slopes[_EDGES]
        impedance, (weight, given) = np.reshape([line.r, line.x], (2, 1, 1)), parent[LOSS_WEIGHTS]
        unpaid, credit, earned = self._on_lower_edge(parent.get(LOWER_PRICES))
        # The cost of a unit of ℓ: to the limits, and for each unit of weight.
        per_current = ac.rated_loss(line, np.ones_like(current))
        at_near_end = np.maximum(-(per_current * ratings).sum(axis=0), 0.0)
        to_limits = (
            (impedance * (above - unpaid)).sum(axis=0) - ac.sag(line, pressure) + at_near_end
        )
        per_weight = line.r + (impedance * parent[LOSS_PRICES]).sum(axis=0)
        loss_prices = parent[LOSS_PRICES] - per_weight * slopes

        sag = line.far_voltage(parent[SAG], self._beyond) + ac.sag(line, self._current)
        voltage = ac.with_middle(at.voltage) - sag
        v_min, v_max = site.ac.true_limits
        v_max = np.maximum(v_max - ac.hump(voltage), np.minimum(v_min, v_max))
        # Where losses are welcome, their cost is concave, and only its slope is kept.
        cost = to_limits + given * per_weight
        curvature = 2 * np.maximum(cost, 0.0) / site.v_no_load
        slope = cost * slopes - curvature * self._injection[_EDGES] - credit
        if RATING_PRESSURE in subtree:  # algorithms hold each rating's voltage fixed
            slope = slope + np.multiply.outer(line.slopes, subtree[RATING_PRESSURE])
        squared = voltage + site.v_no_load
        self.terms = LineTerms(
            curvature,
            slope,
            self._beyond[_EDGES],
            ac.rated_loss(line, current),
            np.array([v_min, v_max]) + sag[_EDGES],
            squared,
            line.power_per_rating(squared[_EDGES]),
        )

        assumed = self._assumed[_EDGES]
        weights = np.hypot(*ratings) * line.power_per_rating(assumed)
        rating_earning = (line.rating or 0.0) * weights
        rating_earning += self.rating_pressure(ratings) * (assumed - site.v_no_load)
        loading = ac.loading(line, self._leaving, self._current, squared)[_EDGES]
        overload = np.maximum(loading - (line.rating or np.inf), 0.0)
        position = Position(
            voltage[_EDGES],
            v_min,
            v_max,
            at.fixed - self._excluded[_EDGES],
            at.congestion - ratings - to_limits * slopes + credit,
            weight * loss_prices,
            weight * ((per_weight + line.r) * current).sum(),
            (to_limits * current + rating_earning).sum(axis=0) + earned,
            weights,
            overload,
            self._trim(voltage, v_max),
        )
        moved = np.abs(self.terms.voltage / self._assumed - 1).max()
        # Past the point of collapse `ac.current` understates the losses, however still they stand.
        understated = (ac.sag(line, self._current) / self._assumed).max() - 1
        doubt = np.maximum(moved, understated)
        worst = np.array([overload.max() / (line.rating or 1.0), np.abs(sag).max(), doubt])
        passed_on = {name: parent[name] for name in (LOSS_WEIGHTS, LOWER_PRICES) if name in parent}
        return {SAG: sag, LOSS_PRICES: loss_prices} | passed_on, position, worst

    def _on_lower_edge(self, prices: Array | None) -> tuple[Array | float, ...]:
        """Its losses count as they stand, so that no offer is paid for burning power.

        Returns the price that they are spared, the credit on the flow, and the line's earning.
        Only the baseline gives a credit: by the slope of the losses in the uncontrolled flow.
        """
        if prices is None:
            return 0.0, 0.0, 0.0
        site, line = self._site, self._site.line
        assert line and site.ac  # noqa: PT018
        unpaid, credit = np.zeros((2, 2, 2, site.slots))
        unpaid[P, LOW] = -prices[0]
        if site.ac.uncontrolled is not None:
            credit[:, LOW] = prices[1] * 2 * line.r * site.ac.uncontrolled[:2] / site.v_no_load
        credited = (credit * self._leaving[_EDGES]).sum(axis=(0, 1))
        return unpaid, credit, prices[0] * line.r * self._current[LOW] - credited

    def _trim(self, voltage: Array, v_max: Array) -> Array:
        """A concave voltage is above its chord, which suits the floor, and below its tangents."""
        line, edges = self._site.line, voltage[_EDGES]
        assert line
        trim = trimming.needed(np.minimum(edges + ac.bend(voltage), edges.max(axis=0)) - v_max)
        if not line.rating:
            return trim
        allowed = line.rating * line.power_per_rating(voltage + self._site.v_no_load)
        for end in (self._leaving, self._leaving - ac.rated_loss(line, self._current)):
            # A loading is convex in the mix, but for the bend that losses put in the flow.
            excess = np.hypot(*end) - allowed
            middle = excess[2] + np.hypot(*(end[:, 2] - end[_EDGES].mean(axis=1)))
            trim = np.maximum(trim, trimming.needed(excess[:2], middle, distance=0.5))
        return trim
