"""An unbalanced feeder in the central problem, to first order around an exact flow.

The network is eliminated. What is left are the *moves* of the power at each connection, from the
set-points of that flow. Limits are linear in them, or discs. Losses have their exact slope, and a
curvature that is only nearly right. That changes how many rounds it takes, but not where they end.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from feederflex.coordinator.optimum.connections import Connections
from feederflex.coordinator.optimum.firmness import unmetered
from feederflex.coordinator.optimum.fleet import Constraints, Fleet
from feederflex.coordinator.optimum.linearised_feeder import LinearisedFeeder, by_case, gauge_sizes
from feederflex.coordinator.optimum.lines import Lines
from feederflex.coordinator.optimum.phase_limits import PhaseLimits
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q
from feederflex.scenarios.networks.phases.network import PhaseFlow
from feederflex.scenarios.problem import Problem

# The rank of the part of the losses' curvature that couples the connections. A solve's work grows
# with its square, so it falls to keep that part within so many entries.
_HIGHEST_RANK, _LOWEST_RANK, _MOST_ENTRIES = 18, 6, 9000
_OVERSHOOT = 1.5  # the most by which the true curvature may pass the model's. At 2, rounds swing.
# Where the voltage collapses, the model is made with all power scaled down by one of these.
_RETREATS = 0.9, 0.75, 0.5, 0.25, 0.0


class PhaseLines(Lines):
    # With dense rows, Clarabel can lose feasibility to rounding as the gap falls below about 1e-8.
    last_attempts = ({"tol_gap_abs": 2e-7, "tol_gap_rel": 2e-7},)

    def __init__(self, problem: Problem, fleet: Fleet, around: Array | None) -> None:
        self._problem, self._fleet, self._slots = problem, fleet, problem.substation.slots
        middle = fleet.middle.swapaxes(0, 1)[:, :, None].repeat(2, axis=2)
        self._point, flow = _solvable(problem, middle if around is None else around)
        self._unmetered = self._point[:, P].sum(axis=0) - flow.meter[P].reshape(2, -1)
        self._unmetered += unmetered(problem, self._point)

        # Only connections whose power can differ from the point's need variables.
        connections = Connections(problem)
        ones = np.ones(len(problem.devices))
        entries = ones, (connections.of_devices, np.arange(len(ones)))
        sums = sparse.csr_array(entries, (len(connections), len(ones)))
        reach = sums @ fleet.reach.max(axis=(0, 2), initial=0.0)
        is_used = (reach > 0) | (sums @ (middle != self._point).any(axis=(1, 2, 3)) > 0)
        is_used[1:] |= fleet.nudges is not None
        is_used[0] |= not is_used.any()  # since CVXPY has no empty matrices
        self._used = np.flatnonzero(is_used)
        self._sums, self._offsets = sums[self._used], middle - self._point
        self._reach, self._total_reach = reach[is_used].repeat(2), reach.sum() or 1.0
        self._scales = np.where(self._reach > 0, self._reach, self._total_reach)
        self._moves = cp.Variable((2 * self._slots, len(self._scales)))  # [case, column]

        used = [connections.listed[number] for number in self._used]
        self._feeder = LinearisedFeeder(problem, by_case(self._point), used, flow)
        between = problem.phase_network.flow(problem.network().requests_to_check(self._point))
        sizes = gauge_sizes(problem, between)
        self._limits = PhaseLimits(problem, self._feeder, sizes, self._point)
        self.breach_shape = self._limits.groups, self._slots

    @staticmethod
    def meter_slopes(problem: Problem, setpoints: Array) -> Array:
        feeder = LinearisedFeeder(problem, by_case(setpoints), Connections(problem).listed)
        slopes = np.moveaxis(feeder.meter_slopes, 0, -1)
        slopes[0, P] = 1  # the meter itself
        return slopes.reshape(-1, *setpoints.shape[1:])

    def constraints(self, breach: cp.Expression | float = 0.0) -> Constraints:
        nudges = self._fleet.nudges
        for power, side in self._fleet.position:
            moved = self._sums @ (self._offsets[:, power, side] + self._fleet.offset(power, side))
            if nudges:
                moved += nudges.injected[power, side][self._used]
            own = self._moves[self._edge(side), power::2]
            yield sparse.diags_array(1 / self._scales[power::2]) @ moved == own.T
        yield from self._limits.constraints(self._moves, self._scales, breach, nudges)

    def add_missed_limits(self, setpoints: Array) -> bool:
        moves = by_case(setpoints - self._point)
        summed = np.stack([np.asarray(self._sums @ moves[:, power]) for power in (P, Q)], axis=1)
        return self._limits.add_missed(summed, self._fleet.nudges)

    def meter(self, side: int) -> cp.Expression:
        """On the lower edge losses count as they stand, so that burning power earns nothing."""
        if side == LOW:
            return self._fleet.edge(LOW) - self._unmetered[LOW]
        factor, diagonal = self._curvature
        roots = sparse.vstack([sparse.csr_array(factor), sparse.diags_array(diagonal)], "csr")
        sizes = np.sqrt(roots.multiply(roots).sum(axis=1))
        meter = self._fleet.edge(UP) - self._linear_unmetered(UP)
        if not len(rows := np.flatnonzero(sizes)):
            return meter
        # Many small cones, each with its variable near 1, or Clarabel stalls.
        unit_roots = sparse.diags_array(1 / sizes[rows]) @ roots[rows]
        return meter - cp.square(self._moves[self._edge(UP)] @ unit_roots.T) @ sizes[rows] ** 2

    def lowest(self) -> cp.Expression:
        """To reach the uncontrolled power, it may take on that flow's losses, and no more."""
        problem, edge = self._problem, self._fleet.edge(LOW)
        most = sum(device.fallback[P] for device in problem.devices) - problem.uncontrolled
        if nudges := self._fleet.nudges:
            edge, most = edge + nudges.lowest, most + nudges.usual_losses
        return edge - cp.minimum(self._linear_unmetered(LOW), most)

    def with_charges(
        self, objective: cp.Expression, loss_price: float, damping: float, slots: int
    ) -> cp.Expression:
        slopes = self._feeder.loss_slopes.reshape(self._moves.shape) * self._scales
        factor, diagonal = self._curvature
        charge = cp.sum(cp.multiply(loss_price * slopes, self._moves))
        if loss_price:
            charge += cp.sum_squares(self._moves @ (loss_price**0.5 * factor.T))
        charge += self._squared_moves(loss_price * diagonal**2 + damping * self._movement)
        return objective - slots / (2 * self._slots) * charge

    def with_damping(self, cost: cp.Expression, damping: float) -> cp.Expression:
        return cost + self._squared_moves(damping * self._movement) / (2 * self._slots)

    @property
    def _movement(self) -> Array:
        """Weights on the squared moves, whose sum is 1 if all P moves by its whole reach."""
        return np.asarray(self._reach / self._total_reach)

    def _squared_moves(self, weights: Array) -> cp.Expression:
        return cp.sum(cp.square(self._moves) @ weights)

    def _edge(self, side: int) -> slice:
        return slice(side * self._slots, (side + 1) * self._slots)

    def _linear_unmetered(self, side: int) -> cp.Expression:
        """The devices' summed set-points less the meter: losses, and loads' response to voltage."""
        slopes = [1, 0] - self._feeder.meter_slopes[self._edge(side)]
        per_move = slopes.reshape(self._slots, -1) * self._scales
        change = cp.sum(cp.multiply(per_move, self._moves[self._edge(side)]), axis=1)
        return self._unmetered[side] + change

    @cached_property
    def _curvature(self) -> tuple[Array, Array]:
        is_free = self._reach > 0
        factor, diagonal = _compressed(self._feeder.loss_roots(), is_free)
        return factor * self._reach, diagonal * self._reach


def _solvable(problem: Problem, setpoints: Array) -> tuple[Array, PhaseFlow]:
    """Return these set-points or, where they have no flow, smaller ones. And their flow by case."""
    point = setpoints
    flow = problem.phase_network.flow(by_case(point))
    for share in _RETREATS:
        if flow.is_solved.all():
            break
        point = np.where(flow.is_solved.reshape(2, -1), point, share * setpoints)
        flow = problem.phase_network.flow(by_case(point))
    return point, flow


def _compressed(roots: Any, is_free: Array) -> tuple[Array, Array]:
    """Return G of few rows and d, such that |G·x|² + |d∘x|² stands for |roots·x|².

    G has the strongest couplings between the free columns, and d stands for all that is left.
    """
    norms = np.sqrt(roots.multiply(roots).sum(axis=0))
    columns = np.flatnonzero(is_free & (norms > 0))
    rank = int(np.clip(_MOST_ENTRIES // max(len(columns), 1), _LOWEST_RANK, _HIGHEST_RANK))
    factor, diagonal = np.zeros((rank, len(norms))), np.zeros(len(norms))
    unit = roots[:, columns] @ sparse.diags_array(1 / norms[columns])
    if len(columns) <= 2 * rank:  # so few are kept whole
        values, vectors = np.linalg.eigh((unit.T @ unit).toarray())
        factor = np.zeros((max(len(columns), 1), len(norms)))
        factor[: len(columns), columns] = (vectors * np.sqrt(values.clip(0))).T * norms[columns]
        return factor, diagonal

    def strongest(product: Any, count: int) -> tuple[Array, Array]:
        operator = LinearOperator((len(columns),) * 2, product, dtype=float)
        start = np.random.default_rng(0).normal(size=len(columns))
        return eigsh(operator, count, which="LA", v0=start, tol=1e-6)

    values, vectors = strongest(lambda x: unit.T @ (unit @ x), rank)
    coupled = (vectors * np.sqrt(values.clip(0))).T
    left = np.sqrt((1 - np.square(coupled).sum(axis=0)).clip(1e-3))

    def residual(x: Array) -> Array:
        scaled = x / left
        return np.asarray((unit.T @ (unit @ scaled) - coupled.T @ (coupled @ scaled)) / left)

    (worst,), _ = strongest(residual, 1)
    factor[:, columns] = coupled * norms[columns]
    diagonal[columns] = max(worst / _OVERSHOOT, 1.0) ** 0.5 * left * norms[columns]
    return factor, diagonal
