"""One bus's share of an AC power flow, which rides on the stopping check's first two passes.

Going up, each line's losses follow from its true flow and from its voltage at the last check. Going
down come the true voltages, and what the losses add to the prices. That is exact once the voltages
stand still, and the evidence says how far they have moved.

From the result, each bus makes the `LineTerms` that its algorithm uses until the next check: a
convex model of its line around this flow.

Flows and voltages have a third trajectory here, midway between the edges, since a voltage can peak
between them. docs/explanation/ac.md has the mathematics.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederflex.agents.ac_line import LineTerms
from feederflex.agents.site import Site
from feederflex.agents.stopping import notes, recharging, trimming
from feederflex.agents.stopping.evidence import OperatingPoint
from feederflex.agents.stopping.judge import FlowEvidence
from feederflex.agents.stopping.network_sweep import Corrected, LosslessSweep
from feederflex.agents.stopping.notes import CONGESTION, INJECTION, add_through_taps, unless_zero
from feederflex.agents.stopping.state import CheckState
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import LOW, Array, P
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.network import Branch

# Pass 1: the subtree's losses, and the voltage multipliers that its current ratings imply.
LOST, RATING_MULTIPLIERS = "check.lost", "check.rating_pressure"
# Pass 2: how far losses have lowered the voltage, and what a unit of weight on them adds to prices.
VOLTAGE_DROP, LOSS_PRICES = "check.sag", "check.loss_prices"
LOSS_WEIGHTS = "check.loss_weights"  # the objective's weight, and the one that algorithms are given
LOWER_PRICES = "check.lower_prices"  # `lower_edge_prices`, if the objective is two-sided
# Pass 3: the overload, voltage drop and loss error of `FlowEvidence`.
WORST = "check.ac_worst"

# The charge on losses is too light to move the devices in good time. So algorithms are given a
# heavy one first, in units of the feeder's scales, which falls at each check until it is true.
_FIRST_WEIGHT, _WEIGHT_KEPT = 0.3, 0.5
_EDGES = np.s_[..., :2, :]  # without the middle trajectory


def loss_weights(site: Site, offered: Array, checks: int) -> Array:
    """At the substation, return LOSS_WEIGHTS after so many checks."""
    assert site.utility
    weight = site.utility.loss_price(offered)
    heavy = heavy_loss_weight(site.power_scale, site.voltage_scale, checks)
    return np.array([weight, max(weight, heavy) if weight else 0.0])


def heavy_loss_weight(power_scale: float, voltage_scale: float, checks: int) -> float:
    return _FIRST_WEIGHT * _WEIGHT_KEPT**checks / (power_scale**2 * voltage_scale)


class AcSweep(LosslessSweep):
    @staticmethod
    def shapes(slots: int) -> Shapes:
        return {
            LOST: (2, 3, slots),
            RATING_MULTIPLIERS: (2, slots),
            VOLTAGE_DROP: (3, slots),
            LOSS_PRICES: (2, 2, slots),
            LOSS_WEIGHTS: (2,),
            LOWER_PRICES: (2, slots),
            WORST: (3,),
        }

    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        site = self._site
        state.beyond = sum((note[LOST] for note in children), np.zeros((2, 3, site.slots)))
        flow = _BusFlow(site, state)
        lost, own = flow.lost_beyond, np.zeros((2, site.slots))
        if site.line:
            line_flow = _LineFlow(site, site.line, state)
            lost, own = lost + line_flow.loss.power, line_flow.rating_multipliers()
        implied = add_through_taps(own, RATING_MULTIPLIERS, site.children, children)
        lossless = super().report_up(state, children)
        lossless |= recharging.offered_losses(site, state, children)
        return lossless | {LOST: lost} | unless_zero(RATING_MULTIPLIERS, implied)

    def losses(self, state: CheckState) -> Array | float:
        losses: Array = state.flows.get(notes.OFFERED_LOST, state.flows[LOST])[P, :2]
        return losses

    def at_substation(self, state: CheckState, congestion: Array, offered: Array) -> Corrected:
        site, objective = self._site, self._site.utility
        assert objective
        point = self._point(state, np.zeros((2, site.slots)), congestion)
        note = {
            VOLTAGE_DROP: np.zeros((3, site.slots)),
            LOSS_PRICES: np.zeros((2, 2, site.slots)),
            LOSS_WEIGHTS: loss_weights(site, offered, len(state.findings)),
        }
        if objective.prices_each_edge:
            note[LOWER_PRICES] = objective.lower_edge_prices()
            point = replace(point, fixed=point.fixed - _BusFlow(site, state).excluded[_EDGES])
        if notes.KEPT in state.flows:
            # The lines price the planned losses. How the offered ones differ counts as it stands.
            further = self.losses(state) - state.flows[LOST][P, :2]
            point = replace(point, line_earnings=-(congestion[P] * further).sum(axis=0))
            state.offered_voltage = note[notes.OFFERED_VOLTAGE] = point.voltage + site.v_no_load
        return self._passed_on(point, Corrected(point, note, {WORST: np.zeros(3)}))

    def across_line(self, state: CheckState, parent: Fields) -> Corrected:
        assert self._site.line
        multipliers = self._multipliers(state) + state.flows.get(RATING_MULTIPLIERS, 0.0)
        point = self._beyond(state, parent, multipliers)
        flow = _LineFlow(self._site, self._site.line, state)
        offered = {}
        if notes.OFFERED_VOLTAGE in parent:
            above = parent[notes.OFFERED_VOLTAGE]
            offered = recharging.offered_voltage(self._site.line, state, above)
        corrected, state.terms = flow.correct(point, parent, multipliers)
        corrected.note.update(offered)
        return self._passed_on(point, corrected)

    def evidence(self, sums: Fields) -> FlowEvidence:
        overload, voltage_drop, loss_error = sums[WORST].tolist()
        return FlowEvidence(True, overload, voltage_drop, loss_error)

    def tell_algorithm(self, state: CheckState) -> None:
        assert self._site.ac
        self._site.ac.adopt(state.terms)


class _BusFlow:
    """What is lost beyond a bus, at the voltage that it had at the last check."""

    def __init__(self, site: Site, state: CheckState) -> None:
        assert state.beyond is not None
        last = state.terms.voltage if state.terms else np.full((3, site.slots), site.v_no_load)
        self.assumed_voltage = np.maximum(last, ac.LEAST_VOLTAGE)
        # The agents of an excluded subtree are gone, but its lines still lose power.
        self.excluded = site.excluded_losses[:, None] / self.assumed_voltage
        self.lost_beyond = state.beyond + self.excluded


class _LowerEdge(NamedTuple):
    """The terms that keep the lower edge's losses unpriced, so that burning power earns nothing."""

    unpriced: Array | float = 0.0  # the part of the prices that its losses do not pay
    credit: Array | float = 0.0  # on the flow, for reaching the baseline
    earning: Array | float = 0.0  # the line's, by slot


class _LineFlow(_BusFlow):
    """The flow on the line that feeds a bus, for the iterate under check."""

    def __init__(self, site: Site, line: Branch, state: CheckState) -> None:
        super().__init__(site, state)
        self._site, self._line, self._state = site, line, state
        self._injection = ac.with_middle(state.flows[INJECTION])
        self._leaving = self._injection - self.lost_beyond
        self.loss = ac.AcNetwork.line_loss(line, self._leaving, self.assumed_voltage)
        self._ratings = np.zeros((2, 2, site.slots)) if state.ratings is None else state.ratings
        self._subtree_rating_multipliers = state.flows.get(RATING_MULTIPLIERS)

    def rating_multipliers(self) -> Array:
        """Return the voltage multipliers that this line's rating implies.

        A current rating allows the power rating·√v, so a higher voltage relieves it. These are
        the slope of that, and are negative like those of a lower voltage limit.
        """
        line, voltage = self._line, self.assumed_voltage[_EDGES]
        if not line.rating or line.rating_basis != "current":
            return np.zeros_like(voltage)
        allowed = line.rating * line.power_per_rating(voltage)
        multipliers: Array = -np.hypot(*self._ratings) * allowed / (2 * voltage)
        return multipliers

    def correct(
        self, lossless: OperatingPoint, parent: Fields, multipliers: Array
    ) -> tuple[Corrected, LineTerms]:
        """Return the true operating point, and the line's terms until the next check."""
        site, line = self._site, self._line
        assert site.ac
        current, slopes = self.loss.squared_current[_EDGES], self.loss.slopes[_EDGES]
        impedance = np.reshape([line.r, line.x], (2, 1, 1))
        lower_edge = self._lower_edge(parent.get(LOWER_PRICES))

        # The true voltage. The upper limit is lowered by the peak between the edges.
        drop = line.far_voltage(parent[VOLTAGE_DROP], self.lost_beyond) + self.loss.voltage_drop
        voltage = ac.with_middle(lossless.voltage) - drop
        squared = voltage + site.v_no_load
        v_min, v_max = self._state.margins.narrowed(*site.ac.true_limits)
        v_max = np.maximum(v_max - ac.peak_above_edges(voltage), np.minimum(v_min, v_max))

        margin = recharging.rating_margin(line, self._state, self._leaving[_EDGES], squared[_EDGES])
        usable = 1 - self._state.margins.rating - margin  # of the rating

        # What a unit of squared current costs: through the limits, and for each unit of weight.
        above = parent.get(CONGESTION, 0.0) - lower_edge.unpriced
        near_end = np.maximum(-(ac.rated_loss(line, impedance) * self._ratings).sum(axis=0), 0.0)
        to_limits = (impedance * above).sum(axis=0) - ac.voltage_drop(line, multipliers) + near_end
        per_weight = line.r + (impedance * parent[LOSS_PRICES]).sum(axis=0)
        loss_prices = parent[LOSS_PRICES] - per_weight * slopes
        true_weight, algorithm_weight = parent[LOSS_WEIGHTS]

        # Where more losses would relieve a limit, their cost is concave. Only its slope is kept.
        cost = to_limits + algorithm_weight * per_weight
        curvature = 2 * np.maximum(cost, 0.0) / site.v_no_load
        slope = cost * slopes - curvature * self._injection[_EDGES] - lower_edge.credit
        if self._subtree_rating_multipliers is not None:  # algorithms hold their voltages fixed
            slope = slope + np.multiply.outer(line.slopes, self._subtree_rating_multipliers)
        terms = LineTerms(
            curvature=curvature,
            slope=slope,
            beyond=self.lost_beyond[_EDGES],
            lost=ac.rated_loss(line, self.loss.power[_EDGES]),
            limits=np.array([v_min, v_max]) + drop[_EDGES],
            voltage=squared,
            power_per_rating=usable * line.power_per_rating(squared[_EDGES]),
        )

        assumed = self.assumed_voltage[_EDGES]
        rating_weights = np.hypot(*self._ratings) * line.power_per_rating(assumed)
        rating_earning = usable * (line.rating or 0.0) * rating_weights
        rating_earning += self.rating_multipliers() * (assumed - site.v_no_load)
        loading = ac.loading(line, self._leaving, self.loss.power, squared)[_EDGES]
        overload = np.maximum(loading - usable * (line.rating or np.inf), 0.0)
        point = OperatingPoint(
            voltage=voltage[_EDGES],
            v_min=v_min,
            v_max=v_max,
            multipliers=lossless.multipliers,
            fixed=lossless.fixed - self.excluded[_EDGES],
            congestion=lossless.congestion - self._ratings - to_limits * slopes + lower_edge.credit,
            loss_prices=true_weight * loss_prices,
            loss_earning=true_weight * ((per_weight + line.r) * current).sum(),
            line_earnings=(to_limits * current + rating_earning).sum(axis=0) + lower_edge.earning,
            rating_weights=rating_weights,
            overload=overload,
            trim=self._trim(voltage, v_max, usable),
        )

        note = {VOLTAGE_DROP: drop, LOSS_PRICES: loss_prices}
        note |= {name: parent[name] for name in (LOSS_WEIGHTS, LOWER_PRICES) if name in parent}
        worst = [overload.max() / (line.rating or 1.0), np.abs(drop).max(), self._error(squared)]
        return Corrected(point, note, {WORST: np.array(worst)}), terms

    def _error(self, voltage: Array) -> Array:
        """Return the share by which the losses may be wrong, now that the voltage is known."""
        moved = np.abs(voltage / self.assumed_voltage - 1).max()
        # Past the point of collapse the losses are understated, however still they stand.
        understated = (self.loss.voltage_drop / self.assumed_voltage).max() - 1
        error: Array = np.max([moved, understated, self._state.margins.error])
        return error

    def _lower_edge(self, prices: Array | None) -> _LowerEdge:
        """Only a baseline gives a credit: by the slope of the losses in the uncontrolled flow."""
        site, line = self._site, self._line
        assert site.ac
        if prices is None:
            return _LowerEdge()
        edge_price, credit_price = prices
        unpriced, credit = np.zeros((2, 2, 2, site.slots))
        unpriced[P, LOW] = -edge_price
        if site.ac.uncontrolled is not None:
            credit[:, LOW] = credit_price * 2 * line.r * site.ac.uncontrolled[:2] / site.v_no_load
        credited = (credit * self._leaving[_EDGES]).sum(axis=(0, 1))
        earning = edge_price * line.r * self.loss.squared_current[LOW] - credited
        return _LowerEdge(unpriced, credit, earning)

    def _trim(self, voltage: Array, v_max: Array, usable: Array | float) -> Array:
        """Return the trim that the upper voltage limit and the rating ask for.

        A concave voltage lies above its chord, so the lower limit needs nothing more than under
        linear flow.
        """
        line, trim = self._line, trimming.below_tangents(voltage, v_max)
        if not line.rating:
            return trim
        allowed = line.rating * line.power_per_rating(voltage + self._site.v_no_load) * usable
        for end in (self._leaving, self._leaving - ac.rated_loss(line, self.loss.power)):
            trim = np.maximum(trim, trimming.within_disc(end, allowed))
        return trim
