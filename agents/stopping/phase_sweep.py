"""The stopping check on an unbalanced feeder: a Newton sweep rides on its first two passes.

The bound is that of the linear model around the iterate. In it, a device earns by its own prices
for moving away from the iterate, and each limit adds what its multiplier makes of the room left.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from feederflex.agents.algorithms.base import Iterate
from feederflex.agents.messaging.mail import CHECK
from feederflex.agents.phases import newton
from feederflex.agents.phases.newton import Charges, NewtonStep, Outcome
from feederflex.agents.site import Site
from feederflex.agents.stopping import trimming
from feederflex.agents.stopping.ac_sweep import LOSS_WEIGHTS, LOWER_PRICES, WORST, loss_weights
from feederflex.agents.stopping.evidence import OperatingPoint
from feederflex.agents.stopping.judge import FlowEvidence
from feederflex.agents.stopping.network_sweep import Corrected, NetworkSweep
from feederflex.agents.stopping.notes import INJECTION, unless_zero
from feederflex.agents.stopping.state import CheckState, DayMargins
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import LOW, SIDES, Array, P

EDGE_PRICES = "check.edge_prices"  # pass 2: those of `Charges`
_METER = "meter"  # kept at the substation, with its note of pass 1
_LEAST_RADIUS = 0.01  # of a rating
# Losses make a store's prices differ very slightly by slot, which only a long step tells apart.
_STORE_STEP = 3000.0
_Value = TypeVar("_Value")


class PhaseSweep(NetworkSweep):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        assert site.phases
        self._model = site.phases
        self._step: NewtonStep | None = None  # between the passes

    @staticmethod
    def shapes(slots: int) -> Shapes:
        return _as_note(newton.shapes(slots)) | {EDGE_PRICES: (2, slots)}

    def report_up(self, state: CheckState, children: list[Fields]) -> Fields:
        state.below = [_from_note(note) for note in children]
        self._step = self._step_of(state)
        if self._site.line:
            return _as_note(self._step.note)
        return {_METER: self._step.meter()[0] - SIDES * self._site.withheld}

    def losses(self, state: CheckState) -> Array:
        """They include what loads draw beyond their set-points, and so may be negative."""
        losses: Array = state.flows[INJECTION][P] - state.flows[_METER]
        return losses

    def at_substation(self, state: CheckState, congestion: Array, offered: Array) -> Corrected:
        objective = self._site.utility
        assert objective
        passed_on = {LOSS_WEIGHTS: loss_weights(self._site, offered, len(state.findings))}
        passed_on |= unless_zero(EDGE_PRICES, congestion[P])
        if objective.prices_each_edge:
            passed_on[LOWER_PRICES] = objective.lower_edge_prices()
        at_meter = (congestion[P] * state.flows[_METER]).sum(axis=0)
        corrected = self._finish(state, None, passed_on)
        earnings = corrected.point.line_earnings + at_meter
        withheld = (np.zeros((2, self._site.slots)) + self._site.withheld).sum(axis=0)
        point = replace(corrected.point, line_earnings=earnings, withheld=withheld)
        return corrected._replace(point=point)

    def across_line(self, state: CheckState, parent: Fields) -> Corrected:
        names = LOSS_WEIGHTS, EDGE_PRICES, LOWER_PRICES
        passed_on = {name: parent[name] for name in names if name in parent}
        return self._finish(state, _from_note(parent), passed_on)

    def evidence(self, sums: Fields) -> FlowEvidence:
        overload, _, error_pu = sums[WORST].tolist()
        # Losses go with the square of a voltage.
        return FlowEvidence(True, overload, voltage_drop=1.0, loss_error=2 * error_pu)

    def tell_algorithm(self, state: CheckState) -> None:
        self._model.terms = state.phase_terms or self._model.terms

    def _step_of(self, state: CheckState) -> NewtonStep:
        assert state.iterate
        setpoints, multipliers, _ = Iterate(*state.iterate)
        around = (state.phase_terms or self._model.terms).found
        return NewtonStep(self._model.bus, setpoints, multipliers, around, state.below)

    def _finish(self, state: CheckState, parent: Fields | None, passed_on: Fields) -> Corrected:
        assert state.iterate
        site, (setpoints, multipliers, _) = self._site, Iterate(*state.iterate)
        true_weight, algorithm_weight = passed_on[LOSS_WEIGHTS].tolist()
        charges = Charges(algorithm_weight, passed_on.get(EDGE_PRICES, np.zeros((2, site.slots))))
        step = self._step or self._step_of(state)  # unless a restart has come between the passes
        outcome = step.finish(parent, charges, version=state.due)
        outcome = self._within_margins(outcome, state.margins)
        self._step, state.below, state.phase_terms = None, [], outcome.terms
        if site.line:
            state.flows = {}

        congestion, loss_prices = -outcome.limit_costs, -true_weight * outcome.loss_costs
        if LOWER_PRICES in passed_on:  # for taking on the baseline's losses, by their slope there
            credit = np.zeros_like(congestion)
            credit[:, :, LOW] = passed_on[LOWER_PRICES][1] * self._model.marginal_losses
            congestion = congestion + credit
            state.phase_terms = replace(outcome.terms, device_costs=-credit)

        terms, legs = outcome.terms, self._model.legs
        rating_weights = np.hypot(multipliers[legs::2], multipliers[legs + 1 :: 2])
        loading = np.hypot(outcome.currents[:, 0], outcome.currents[:, 1])
        overload = np.maximum(loading[:, :2] - terms.radius, 0.0)
        earnings = (rating_weights * terms.radius).sum(axis=(0, 1))
        earnings -= (multipliers * outcome.limited).sum(axis=(0, 1))
        earnings -= (congestion * setpoints).sum(axis=(0, 1, 2))
        point = OperatingPoint(
            voltage=outcome.limited[:legs],
            v_min=terms.v_min,
            v_max=terms.v_max,
            multipliers=multipliers[:legs],
            fixed=np.zeros(1),
            congestion=congestion,
            loss_prices=loss_prices,
            loss_earning=-float((loss_prices * setpoints).sum()),
            line_earnings=earnings,
            rating_weights=rating_weights,
            overload=overload,
            trim=self._trim(outcome),
            store_step=_STORE_STEP,
        )
        self.voltage = outcome.voltages[:, :2]
        self.loading = loading[:, :2] * (1 - self._model.wiring.rating_margin)
        self.taps = np.moveaxis(terms.found.taps[:2], -1, 0)
        worst = np.array([overload.max(initial=0.0), 1.0, outcome.error_pu])
        return Corrected(point, _as_note(outcome.note) | passed_on, {WORST: worst})

    def _within_margins(self, outcome: Outcome, margins: DayMargins) -> Outcome:
        """Narrow the limits for the other days of a firm band."""
        if margins.voltage is None:
            return outcome
        terms, usable = outcome.terms, 1 - self._model.wiring.rating_margin
        v_min, v_max = margins.narrowed(terms.v_min, terms.v_max)
        radius = np.maximum(terms.radius - margins.rating / usable, _LEAST_RADIUS)
        terms = replace(terms, v_min=v_min, v_max=v_max, radius=radius)
        return outcome._replace(terms=terms, error_pu=max(outcome.error_pu, margins.error))

    def _trim(self, outcome: Outcome) -> Array:
        """Return the trim that the limits ask for. A voltage may be concave or convex."""
        limited = [leg.is_limited for leg in self._model.wiring.legs]
        voltages, terms = outcome.voltages[limited], outcome.terms
        trims = [
            trimming.below_tangents(voltages, terms.v_max),
            trimming.below_tangents(-voltages, -terms.v_min),
            trimming.within_disc(outcome.currents.swapaxes(0, 1), terms.radius),
        ]
        most: Array = np.max(trims, axis=0)
        return most


def _as_note(fields: Mapping[str, _Value]) -> dict[str, _Value]:
    """Name a Newton step's fields as the check's, since set-up sends them too."""
    return {CHECK + name: value for name, value in fields.items()}


def _from_note(note: Fields) -> Fields:
    return {name.removeprefix(CHECK): values for name, values in note.items()}
