"""The objective (9a), as all who see the whole feeder ask it: the widest band, or the most revenue.

An objective values a band in three ways.

- Its *merit* is the figure that a run reports: the devices' mean width in kW, or the revenue.
- Its *even width* is the constant width that is as good. For a width, that is by the utility. For
  a revenue, it is the products' mean capacity, weighted by what each earns.
- Its *score* is what a run maximises: the even width, less a charge for losses.

CVXPY takes a second to import, so only the methods for the central solver import it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from feederflex.agents.objective.reserve import NEGLIGIBLE
from feederflex.coordinator.optimum import limits
from feederflex.scenarios.arrays import KW_PER_MW, LOW, SIDES, UP, Array, P
from feederflex.scenarios.devices.limits import Device
from feederflex.scenarios.market import Market
from feederflex.scenarios.problem import Problem

if TYPE_CHECKING:
    import cvxpy as cp

    from feederflex.coordinator.optimum.fleet import Fleet
    from feederflex.coordinator.optimum.lines import Lines

Figures = dict[str, float | None]  # entries of summary.json

_SLACK = 1e-9  # MW: an edge that can only just reach the baseline leaves the solver no interior
_ROUNDING_KW = 1e-6
_LOSS_ESTIMATE_ERROR = 2e-4  # in the agents' revenue, as a share of it


@dataclass(frozen=True, eq=False)
class BandObjective(ABC):
    problem: Problem

    noun: ClassVar[str]  # what its merit is called
    own_keys: ClassVar[tuple[str, ...]]  # of the summary, for its merit and that merit's bound
    # Whether a slot in which the limits leave no width spoils its mean, and so must be left out.
    closes_slots: ClassVar[bool]

    # What a band is worth.

    @abstractmethod
    def merit(self, setpoints: Array) -> float: ...

    @abstractmethod
    def edges_kw(self, setpoints: Array) -> Array:
        """Return the power by which merit is measured, from [device, P or Q, ..., edge, slot]."""

    @abstractmethod
    def merit_of_edges(self, edges_kw: Array) -> float:
        """Return the merit of such powers, as [UP or LOW, slot]."""

    @abstractmethod
    def even_width_kw(self, setpoints: Array) -> float: ...

    def score_kw(self, setpoints: Array) -> float:
        even_kw, price = self.even_width_kw(setpoints), self.problem.loss_price
        if not price:
            return even_kw
        losses = limits.mean_losses(self.problem, self.problem.extremes(setpoints))
        return float(even_kw * np.exp(-price * losses))

    @property
    @abstractmethod
    def merit_per_kw(self) -> float:
        """The merit of a band that is 1 kW wide."""

    @property
    @abstractmethod
    def maximises_merit(self) -> bool:
        """Whether the merit rises and falls with the even width, and so meets its bound."""

    @property
    @abstractmethod
    def proves_width(self) -> bool:
        """Whether the optimum's mean width meets the summary's `bound_kw`."""

    # What is proved of it, and the summary's entries beside those of the width.

    @abstractmethod
    def figures(self, setpoints: Array) -> Figures: ...

    @abstractmethod
    def bound_figures(self, even_width_bound: float) -> Figures:
        """Return the entries for the agents' bound in MW, which is infinite if there is none."""

    @abstractmethod
    def figures_as_optimum(self, summary: Mapping[str, Any]) -> Figures:
        """Return the bounds that follow from the summary's band being the central optimum."""

    def central_figures(self, optimum: Array) -> Figures:
        """Return the entries for a central optimum, with which a run's band is compared."""
        return {"central_width_kw": round(limits.width_kw(self.problem, optimum), 6)}

    @abstractmethod
    def gap_to_bound(self, summary: Mapping[str, Any]) -> float:
        """Return the share by which the merit is below its bound, or zero if that shows nothing."""

    @abstractmethod
    def safe_gap(self, summary: Mapping[str, Any], agents_gap: float) -> float | None:
        """Return the gap that is proved of a safe band, given the agents' gap in even width."""

    @property
    @abstractmethod
    def proved_subject(self) -> str:
        """What a safe band's gap is of, as the subject of a sentence."""

    @abstractmethod
    def proof_in_words(self, tolerance: float) -> str:
        """Say what the agents know when they stop as converged."""

    # What the central solver needs. `even` is the last solve's even width in MW, or zero.

    @abstractmethod
    def expression(
        self, fleet: Fleet, lines: Lines, even: float
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return (9a), but for a constant and a positive factor, and the constraints it needs."""

    @abstractmethod
    def gain(self, even: float) -> float:
        """Return the MW of even width, or thousands of revenue, for a unit of `expression`."""

    @abstractmethod
    def merit_slopes(self, optimum: Array, edge_prices: Array, metered: Array) -> Array:
        """Return [connection, P or Q, UP or LOW, slot]: the merit's gain from power alone.

        `edge_prices` are [UP or LOW, slot]: what the objective pays for power at the meter.
        `metered` is shaped like the result, and says how much of that power the meter gains.
        """

    @property
    def promised_slots(self) -> list[int]:
        """Those in which a firm band must have some width."""
        market = self.problem.goal.market
        counts = market.cover.any(axis=(0, 2)) if market else self.problem.weights
        return np.flatnonzero(counts * self.problem.reach).tolist()

    @property
    def counted_slots(self) -> int:
        return max(int(np.count_nonzero(self.problem.weights)), 1)

    def baseline_constraints(
        self, lines: Lines, shortfall: cp.Expression | float = 0.0
    ) -> list[cp.Constraint]:
        """Make the upper and the lower edge reach any power that the band must contain.

        They may miss it by `shortfall`, in units of the devices' typical width.
        """
        if limits.required_power(self.problem) is None:
            return []
        rooms = self._rooms_around_baseline(lines.meter(UP), lines.lowest())
        return [room / self._typical_width() >= -shortfall for room in rooms]

    def order_constraints(self, fleet: Fleet, lines: Lines) -> list[cp.Constraint]:
        """Keep the band's edges in order, where stores that recharge could make them cross."""
        if not self.problem.must_order_edges or limits.required_power(self.problem) is not None:
            return []
        widths = [lines.meter(UP) - lines.meter(LOW)]
        if self.problem.network_model.has_losses and not self.problem.goal.market:
            widths.append(fleet.width)
        return [(width + _SLACK) / self._typical_width() >= 0 for width in widths]

    def _rooms_around_baseline(
        self, upper: cp.Expression, lower: cp.Expression
    ) -> list[cp.Expression]:
        power = self.problem.uncontrolled
        return [upper - power + _SLACK, power - lower + _SLACK]

    def _typical_widths(self) -> Array:
        """Return a rough width for each slot, to scale the solver's numbers by."""
        widths = (_sustained_width(device) for device in self.problem.devices)
        return sum(widths, self.problem.withheld.sum(axis=0))

    def _typical_width(self) -> float:
        counted = self.problem.weights > 0
        return float(self._typical_widths()[counted].mean()) if counted.any() else 1.0


class WidestBand(BandObjective):
    """Maximises the utility (7) of the devices' width in each slot."""

    noun = "width"
    own_keys = ()
    closes_slots = True

    def merit(self, setpoints: Array) -> float:
        return limits.width_kw(self.problem, setpoints)

    def edges_kw(self, setpoints: Array) -> Array:
        summed = (KW_PER_MW * setpoints[:, P]).sum(axis=0)
        return np.asarray(summed - KW_PER_MW * SIDES * self.problem.withheld)

    def merit_of_edges(self, edges_kw: Array) -> float:
        return limits.mean_width_kw(self.problem, edges_kw[UP] - edges_kw[LOW])

    def even_width_kw(self, setpoints: Array) -> float:
        problem, widths = self.problem, limits.firm_widths(self.problem, setpoints)
        return KW_PER_MW * problem.utility.even_width(widths, problem.weights)

    @property
    def merit_per_kw(self) -> float:
        return 1.0

    @property
    def maximises_merit(self) -> bool:
        return self.problem.utility.maximises_geomean

    @property
    def proves_width(self) -> bool:
        return self.maximises_merit

    def figures(self, setpoints: Array) -> Figures:
        return {}

    def bound_figures(self, even_width_bound: float) -> Figures:
        return {}

    def figures_as_optimum(self, summary: Mapping[str, Any]) -> Figures:
        return {"bound_kw": summary["device_width_kw"]} if self.proves_width else {}

    def gap_to_bound(self, summary: Mapping[str, Any]) -> float:
        width_kw, bound_kw = summary["device_width_kw"] or 0.0, summary["bound_kw"]
        return 1 - (width_kw + _ROUNDING_KW) / bound_kw if bound_kw and self.proves_width else 0.0

    def safe_gap(self, summary: Mapping[str, Any], agents_gap: float) -> float | None:
        return agents_gap

    @property
    def proved_subject(self) -> str:
        return "it" if self.proves_width else "its utility, as an even width,"

    def proof_in_words(self, tolerance: float) -> str:
        if self.proves_width:
            return f"proved within {100 * tolerance:g}% of the optimum"
        percent = 100 * self.problem.utility.gap_share * tolerance
        return f"the utility, as an even width, is proved within {percent:g}% of its optimum"

    def expression(
        self, fleet: Fleet, lines: Lines, even: float
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        import cvxpy as cp

        problem, slots = self.problem, np.flatnonzero(self.problem.weights)
        if not len(slots):
            return cp.Constant(0), self.baseline_constraints(lines)
        utility = problem.utility.central_objective(
            width=fleet.width[slots],
            weights=problem.weights[slots] / problem.weights[slots].mean(),
            typical=self._typical_widths()[slots],
            even_width=even,
            has_losses=problem.network_model.has_losses,
        )
        uncrossed = [fleet.width[slots] / self._typical_width() >= 0] if problem.deviations else []
        return utility, [*uncrossed, *self.baseline_constraints(lines)]

    def gain(self, even: float) -> float:
        has_losses = self.problem.network_model.has_losses
        unit = self.problem.utility.central_unit(even, self._typical_width(), has_losses)
        return unit / self.counted_slots

    def merit_slopes(self, optimum: Array, edge_prices: Array, metered: Array) -> Array:
        width, shares = limits.widths(optimum), self.problem.weights / self.problem.weights.sum()
        mean = self.merit(optimum) / KW_PER_MW
        by_width = np.divide(mean * shares, width, out=np.zeros_like(width), where=width > 0)
        slopes = np.zeros_like(metered)
        slopes[:, P] = SIDES * by_width
        return slopes


@dataclass(frozen=True, eq=False)
class MostRevenue(BandObjective):
    """Maximises what reserve products earn. They are sold at the meter."""

    market: Market

    noun = "revenue"
    own_keys = "revenue", "revenue_bound"
    closes_slots = False

    def capacities_kw(self, edges_kw: Array) -> Array:
        """Return each product's capacity, from the meter's [UP or LOW, slot]."""
        uncontrolled_kw = KW_PER_MW * self.problem.uncontrolled if self.market.is_fixed else None
        return self.market.capacities(self.market.rooms(edges_kw, uncontrolled_kw))

    def allowance(self, bound: float) -> float:
        """Return what a proof may be off by: a negligible capacity, and its estimate of losses."""
        allowance = KW_PER_MW * NEGLIGIBLE * self.problem.power_scale * self.merit_per_kw
        if self.problem.network_model.has_losses:
            allowance += _LOSS_ESTIMATE_ERROR * bound
        return allowance

    def merit(self, setpoints: Array) -> float:
        return self.merit_of_edges(self.edges_kw(setpoints))

    def edges_kw(self, setpoints: Array) -> Array:
        return limits.firm_edges_kw(self.problem, KW_PER_MW * setpoints)

    def merit_of_edges(self, edges_kw: Array) -> float:
        return float(self.market.values @ self.capacities_kw(edges_kw))

    def even_width_kw(self, setpoints: Array) -> float:
        return float(self.merit(setpoints) / self.market.values.sum())

    @property
    def merit_per_kw(self) -> float:
        return float(self.market.values.sum())

    @property
    def maximises_merit(self) -> bool:
        return True

    @property
    def proves_width(self) -> bool:
        return False

    def figures(self, setpoints: Array) -> Figures:
        return {"revenue": round(self.merit(setpoints), 6)}

    def bound_figures(self, even_width_bound: float) -> Figures:
        bound = KW_PER_MW * even_width_bound * self.merit_per_kw
        return {"revenue_bound": round(bound, 6) if even_width_bound < np.inf else None}

    def figures_as_optimum(self, summary: Mapping[str, Any]) -> Figures:
        return {"revenue_bound": summary["revenue"]} if self.problem.network_model.is_convex else {}

    def central_figures(self, optimum: Array) -> Figures:
        return super().central_figures(optimum) | {"central_revenue": round(self.merit(optimum), 6)}

    def gap_to_bound(self, summary: Mapping[str, Any]) -> float:
        revenue, bound = summary["revenue"] or 0.0, summary["revenue_bound"]
        return 1 - (revenue + self.allowance(bound)) / bound if bound else 0.0

    def safe_gap(self, summary: Mapping[str, Any], agents_gap: float) -> float | None:
        """Use the revenue itself, since the agents only estimate the losses."""
        revenue, bound = summary["revenue"] or 0.0, summary["revenue_bound"]
        return max(1 - revenue / bound, 0.0) if bound else None

    @property
    def proved_subject(self) -> str:
        return "its revenue"

    def proof_in_words(self, tolerance: float) -> str:
        return f"its revenue is proved within {100 * tolerance:g}% of the optimum"

    def expression(
        self, fleet: Fleet, lines: Lines, even: float
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Scale the revenue to the slope of slots × log(mean capacity), at a capacity of `even`."""
        import cvxpy as cp

        market, unit = self.market, self._typical_width()
        capacities = cp.Variable(len(market.prices), nonneg=True)
        upper, lower = lines.meter(UP), lines.meter(LOW)
        scale = self.counted_slots * unit / (even or unit)
        revenue = scale * market.values / market.values.sum() @ capacities
        if not market.is_fixed:
            rooms = upper - lower
        else:
            if self.problem.network_model.has_losses:
                # The last round's losses may leave less than no room, so it can be borrowed dearly.
                borrowed = cp.Variable(len(self.problem.weights), nonneg=True)
                lower = lower - unit * borrowed
                revenue = revenue - 2 * scale * cp.sum(borrowed)
            rooms = cp.hstack(self._rooms_around_baseline(upper, lower))
        rows = np.flatnonzero(market.needs.any(axis=1) | market.is_fixed)
        fits = market.needs[rows] @ capacities <= rooms[rows] / unit
        # These rooms hold the upper edge already. A second copy of its cones would stall Clarabel.
        return revenue, [fits, *self.baseline_constraints(lines)[LOW:]]

    def gain(self, even: float) -> float:
        return self.merit_per_kw * (even or self._typical_width()) / self.counted_slots

    def merit_slopes(self, optimum: Array, edge_prices: Array, metered: Array) -> Array:
        return np.asarray(edge_prices * metered)


def objective_of(problem: Problem) -> BandObjective:
    market = problem.goal.market
    return MostRevenue(problem, market) if market else WidestBand(problem)


def _sustained_width(device: Device) -> Array:
    """Return the width that a device offers alone, with a store's room spread over all slots."""
    width = device.power_range
    if not device.store:
        return width
    return np.minimum(width, device.store.room / (np.count_nonzero(width) or 1))
