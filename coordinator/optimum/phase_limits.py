"""An unbalanced feeder's limits in the central problem.

With the network eliminated, each limit is a dense row in the devices' power. Few of them bind, so
the program starts with those that nearly do, and gains any that its answer passes.

Arrays are [limit, case]. The limits are each leg's lower one, each leg's upper one, and then each
terminal's rating. A case is one slot of one edge, with all of the upper edge's slots first.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from feederflex.coordinator.optimum.firmness import firm_margins
from feederflex.coordinator.optimum.fleet import Constraints
from feederflex.coordinator.optimum.limits import firm_limits_pu
from feederflex.coordinator.optimum.linearised_feeder import Indices, LinearisedFeeder, Readings
from feederflex.coordinator.optimum.prices import Nudges
from feederflex.scenarios.arrays import Array, Mask, Phasors
from feederflex.scenarios.networks.ac import peak_above_edges
from feederflex.scenarios.problem import Problem

# The units in which limits are passed, in proportion to the accuracy with which each must hold.
_VOLTAGE_UNIT_PU, _RATING_UNIT = 0.01, 0.1
_NEARLY_BINDING, _PASSED = 0.2, 1e-5  # in those units
_ADDED_AT_ONCE = 6  # of one group's limits, in each case
_MIDDLE = 1  # among the requests between the edges
_LOWER, _UPPER, _RATING = range(3)  # kinds of limit, as `Nudges` orders them


class PhaseLimits:
    def __init__(
        self, problem: Problem, feeder: LinearisedFeeder, sizes: Array, setpoints: Array
    ) -> None:
        """`sizes` are the exact [gauge, trajectory, slot], in the `cases` of those set-points."""
        self._feeder, self._slots = feeder, sizes.shape[-1]
        places, legs = problem.network().voltage_places, np.arange(feeder.legs)
        terminals = np.arange(feeder.legs, len(feeder.gauges))
        self._gauges = np.concatenate([legs, legs, terminals])
        self._kinds = np.repeat([_LOWER, _UPPER, _RATING], [len(legs), len(legs), len(terminals)])
        self._signs = np.where(self._kinds == _LOWER, -1.0, 1.0)
        self._units = np.where(self._kinds == _RATING, _RATING_UNIT, _VOLTAGE_UNIT_PU)
        self._directions = np.exp(1j * np.angle(feeder.gauges))

        # Limits of one kind on the same phases move together, and so form a group.
        names = [f"{kind}{name}" for kind in (_LOWER, _UPPER) for name in places.phases]
        groups, self._groups = np.unique(names + [""] * len(terminals), return_inverse=True)
        self.groups = max(len(groups), 1)

        wirings = [bus.wiring for bus in problem.buses if bus.wiring]
        usable = np.array([1 - wirings[row].rating_margin for row in feeder.rows[terminals]])
        lowest, highest = firm_limits_pu(problem, setpoints)[:, :, 0] + np.zeros(self._slots)
        most = usable[:, None] + np.zeros(self._slots)
        if margins := firm_margins(problem, setpoints):
            most -= margins.rating[feeder.rows[terminals]]
        # Each limit is sign × size ≤ bound, on both edges and between them.
        signed = self._signs[:, None, None] * sizes[self._gauges]
        room = np.concatenate([highest - lowest, highest - lowest, most]).clip(0)
        peaks = np.minimum(_peaks(signed), room / 2)
        self._bounds = np.tile(np.concatenate([-lowest, highest, most]) - peaks, 2)
        # How far each bound moves for a unit of a nudge: a squared voltage, or a share of a rating.
        self._per_nudge = self._signs / np.concatenate([*(2 * places.limits_pu), 1 / usable])

        self._is_included = np.zeros(self._bounds.shape, bool)
        self._limits, self._cases = np.zeros((2, 0), np.intp)
        self._slopes: list[Array] = []  # [limit, connection, P or Q], along each gauge
        self._across: list[Array] = []  # and across it, for the ratings alone
        excess = self._excess(np.zeros_like(feeder.gauges), None)
        self._include(excess, excess > -_NEARLY_BINDING)

    def constraints(
        self,
        moves: cp.Expression,
        scales: Array,
        breach: cp.Expression | float,
        nudges: Nudges | None,
    ) -> Constraints:
        """`moves` are [case, connection and P or Q], in units of `scales`."""
        limits, cases = self._limits, self._cases
        if not len(limits):
            return
        units = self._units[limits]
        bounds = cp.Constant(self._bounds[limits, cases] / units)
        if isinstance(breach, cp.Expression):
            bounds += breach[self._groups[limits], cases % self._slots]
        if nudges:
            moved = nudges.limits[self._feeder.rows[self._gauges[limits]], self._kinds[limits]]
            bounds += cp.multiply(self._per_nudge[limits] / units, moved)

        def change(slopes: list[Array], among: Mask | slice) -> cp.Expression:
            rows = np.concatenate(slopes).reshape(-1, len(scales)) * scales / units[among, None]
            return _by_case(rows, cases[among], moves)

        sizes = np.abs(self._feeder.gauges[self._gauges[limits], cases]) / units
        signed = cp.multiply(self._signs[limits], sizes + change(self._slopes, slice(None)))
        is_rating = self._kinds[limits] == _RATING
        if not is_rating.all():
            yield signed[~is_rating] <= bounds[~is_rating]
        if is_rating.any():
            currents = cp.vstack([signed[is_rating], change(self._across, is_rating)])
            yield cp.SOC(_RATING_UNIT * bounds[is_rating], _RATING_UNIT * currents, axis=0)

    def add_missed(self, moves: Array, nudges: Nudges | None) -> bool:
        """Include limits that moves [connection, P or Q, case] pass, if there are any.

        Where a group is allowed a breach, only a limit that is passed by more than that counts.
        """
        excess = self._excess(self._feeder.change(moves), nudges)
        allowed = np.zeros((self.groups, self._slots))
        at = self._groups[self._limits], self._cases % self._slots
        np.maximum.at(allowed, at, excess[self._limits, self._cases])
        excess -= np.tile(allowed, 2)[self._groups]
        if not (excess > _PASSED).any():
            return False
        self._include(excess, ~self._is_included & (excess > -_NEARLY_BINDING))
        return True

    def _excess(self, change: Phasors, nudges: Nudges | None) -> Array:
        """Return how far the model passes each limit, after a change in the gauges."""
        turned = ((self._feeder.gauges + change) * self._directions.conj())[self._gauges]
        sizes = np.where((self._kinds == _RATING)[:, None], np.abs(turned), turned.real)
        excess: Array = self._signs[:, None] * sizes - self._bounds
        if nudges:
            moved = nudges.moved_limits[self._feeder.rows[self._gauges], self._kinds]
            excess -= (self._per_nudge * moved)[:, None]
        return excess / self._units[:, None]

    def _include(self, excess: Array, is_candidate: Mask) -> None:
        """Include the worst few candidates of each group, in each case."""
        is_chosen = np.zeros_like(is_candidate)
        for group in range(self.groups):
            members = np.flatnonzero(self._groups == group)
            ranked = np.argsort(np.where(is_candidate[members], -excess[members], np.inf), axis=0)
            np.put_along_axis(is_chosen, members[ranked[:_ADDED_AT_ONCE]], True, axis=0)
        limits, cases = np.nonzero(is_chosen & is_candidate)
        if not len(limits):
            return
        self._is_included[limits, cases] = True
        self._limits, self._cases = np.append(self._limits, limits), np.append(self._cases, cases)

        is_rating = self._kinds[limits] == _RATING
        # Each gauge is read along its own direction, and then each current once more, across it.
        read = np.append(np.arange(len(limits)), np.flatnonzero(is_rating))
        gauges, turns = (
            self._gauges[limits[read]],
            np.repeat([1, 1j], [len(limits), is_rating.sum()]),
        )
        directions = turns * self._directions[gauges, cases[read]]
        slopes = self._feeder.slopes(Readings(gauges, cases[read], directions))
        self._slopes.append(slopes[: len(limits)])
        self._across.append(slopes[len(limits) :])


def _peaks(values: Array) -> Array:
    """Return by slot how far [..., trajectory, slot] rises above both edges between them.

    A parabola finds a smooth peak. The cases themselves find one where a tap reaches its last step.
    """
    edges, between = values[..., :2, :], values[..., 2:, :]
    middle = between[..., [_MIDDLE], :]
    smooth = peak_above_edges(np.concatenate([edges, middle], axis=-2))
    peaks: Array = np.maximum(smooth, between.max(axis=-2) - edges.max(axis=-2))
    return np.nan_to_num(peaks)


def _by_case(rows: Array, cases: Indices, moves: cp.Expression) -> cp.Expression:
    """Return each row times the moves of its own case."""
    count, width = rows.shape
    columns = (width * cases[:, None] + np.arange(width)).ravel()
    starts = width * np.arange(count + 1)
    matrix = sparse.csr_array((rows.ravel(), columns, starts), (count, moves.size))
    return matrix @ cp.vec(moves, order="C")
