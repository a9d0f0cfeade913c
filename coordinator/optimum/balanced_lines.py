"""A balanced feeder in the central problem. Matrices have a row for each line and its far bus."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from feederflex.coordinator.optimum.firmness import firm_margins, unmetered
from feederflex.coordinator.optimum.fleet import Constraints, Fleet, column, offered_within_ratings
from feederflex.coordinator.optimum.lines import Lines
from feederflex.scenarios.arrays import LOW, UP, Array, P, Q
from feederflex.scenarios.devices.recharging import MOST_RATING_MARGIN
from feederflex.scenarios.networks import ac
from feederflex.scenarios.networks.days import FALL, RISE
from feederflex.scenarios.networks.linear import LinearNetwork
from feederflex.scenarios.problem import Problem

# Devices may barely move the voltages, and the limits must not become huge in that unit.
SMALLEST_VOLTAGE_UNIT = 1e-3


class LinearLines(Lines):
    """(1). Its variables are the imports and voltages that the devices' offsets add."""

    def __init__(self, problem: Problem, fleet: Fleet, around: Array | None) -> None:
        buses, index = problem.buses[1:], problem.bus_index
        self._fleet, self._lines = fleet, [bus.line for bus in buses if bus.line]
        # The substation has no column: its voltage is fixed, and its balance is the objective.
        bus_rows = sparse.eye_array(len(problem.buses), format="csr")[:, 1:]
        self._parents = bus_rows[[index[line.parent] for line in self._lines]]
        self._devices = bus_rows[[index[device.bus] for device in fleet.devices]].T

        self._middle, raised = (
            problem.flow(setpoints.swapaxes(0, 1), LinearNetwork)
            for setpoints in (fleet.middle, fleet.middle + fleet.reach)
        )
        middle, self._shape = self._middle.voltage[1:], (len(buses), problem.substation.slots)
        self.breach_shape = self._shape
        self._power_unit = fleet.reach.sum(axis=1).max() or 1.0
        flows = np.abs([self._middle.leaving[1:], raised.leaving[1:]])
        self._typical_flows = flows.max(axis=(0, 2, 3), initial=1e-3 * self._power_unit)
        self._voltage_unit = np.abs(raised.voltage[1:] - middle).max(initial=SMALLEST_VOLTAGE_UNIT)
        self._lowest = (column([bus.v_min for bus in buses]) - middle) / self._voltage_unit
        self._highest = (column([bus.v_max for bus in buses]) - middle) / self._voltage_unit
        self._margins = firm_margins(problem, None if around is None else problem.extremes(around))
        if self._margins:
            self._lowest += self._margins.voltage[FALL, 1:] / self._voltage_unit
            self._highest -= self._margins.voltage[RISE, 1:] / self._voltage_unit
        self._flow = {key: cp.Variable(self._shape) for key in fleet.position}
        self._voltage = {side: cp.Variable(self._shape) for side in (UP, LOW)}

    def constraints(self, breach: cp.Expression | float = 0.0) -> Constraints:
        for (power, side), flow in self._flow.items():  # (1a) and (1b)
            yield self._injected(power, side) / self._power_unit == self._parents.T @ flow - flow
        gain = sparse.diags_array(np.array([line.gain for line in self._lines]))
        for side, voltage in self._voltage.items():  # (1c), with taps
            yield voltage == gain @ self._parents @ voltage - self._drop(side)
        lowest, highest = self._lowest - breach, self._highest + breach
        if nudges := self._fleet.nudges:
            slots = np.ones((1, self._shape[1])) / self._voltage_unit
            lowest, highest = lowest + nudges.v_min[1:] @ slots, highest + nudges.v_max[1:] @ slots
        for voltage in self._voltage.values():  # (1d)
            yield voltage >= lowest
            yield voltage <= highest

    def meter(self, side: int) -> cp.Expression:
        return self._fleet.edge(side)

    def lowest(self) -> cp.Expression:
        return self.meter(LOW)

    def _injected(self, power: int, side: int) -> cp.Expression:
        injected, nudges = self._devices @ self._fleet.offset(power, side), self._fleet.nudges
        return injected + nudges.injected[power, side][1:] if nudges else injected

    def _drop(self, side: int) -> cp.Expression:
        slopes = np.reshape([line.slopes for line in self._lines], (-1, 2))
        by_p, by_q = (sparse.diags_array(slopes[:, n]) @ self._flow[n, side] for n in (P, Q))
        return self._power_unit / self._voltage_unit * (by_p + by_q)


class AcLines(LinearLines):
    """The agents' convex model: each line's ℓ is linear in its flow, around some set-points."""

    def __init__(self, problem: Problem, fleet: Fleet, around: Array | None) -> None:
        super().__init__(problem, fleet, around)
        self._problem, self._unmetered = problem, unmetered(problem, around)
        self._leaving = np.zeros((self._shape[0], 2, 2, self._shape[1]))
        self._squared = np.full_like(self._leaving[:, P], problem.substation.v_min)
        offered, self._kept_around = None, np.zeros_like(fleet.middle[P])
        if around is not None and fleet.recharging:
            offered, planned = problem.flow(around), problem.extremes(around)
            self._kept_around, around = (around - planned)[:, P, UP], planned
        if around is not None:
            around = ac.with_middle(around)
            flow, lossless = problem.flow(around), problem.flow(around, LinearNetwork)
            solved = np.isfinite(flow.voltage[0])
            self._leaving = np.where(solved, flow.leaving, lossless.leaving)[1:, :, :2]
            self._squared = np.where(solved, flow.voltage, ac.COLLAPSE_PU**2)[1:, :2]
            highest = (
                self._highest
                - np.nan_to_num(ac.peak_above_edges(flow.voltage[1:])) / self._voltage_unit
            )
            self._highest = np.maximum(highest, np.minimum(self._lowest, self._highest))
        losses = list(map(ac.AcNetwork.line_loss, self._lines, self._leaving, self._squared))
        current = np.array([loss.squared_current for loss in losses])
        slopes = np.array([loss.slopes for loss in losses])
        self._current = {
            side: sum(cp.multiply(slopes[:, n, side], self._export(n, side)) for n in (P, Q))
            - current[:, side]
            for side in (UP, LOW)
        }
        # The meter reads the offered edges, whose flows differ where stores recharge.
        self._offered_leaving, self._offered_squared = self._leaving, self._squared
        self._rating_margins = np.zeros(self._shape)
        if offered is not None:
            further = offered.loading.max(axis=1) - flow.loading[:, :2].max(axis=1)
            self._rating_margins = np.nan_to_num(further[1:]).clip(0)
            self._offered_leaving = np.where(offered.is_solved, offered.leaving[1:], self._leaving)
            self._offered_squared = np.where(offered.is_solved, offered.voltage[1:], self._squared)
        if fleet.recharging:
            self._beyond = _stores_beyond(problem, fleet.recharging)
        self._impedance = np.array([(line.r, line.x) for line in self._lines]).T[..., None]

    def constraints(self, breach: cp.Expression | float = 0.0) -> Constraints:
        yield from super().constraints(breach)
        yield from offered_within_ratings(self._fleet)
        if not (rows := [row for row, line in enumerate(self._lines) if line.rating]):
            return
        rating = column([self._lines[row].rating or 0.0 for row in rows])
        allowed = (cp.Constant(np.ones(self._shape)) + breach)[rows]
        if self._margins:
            allowed -= self._margins.rating[1:][rows]
        if self._fleet.recharging:  # as the agents do, for the loading on the offered edges
            allowed -= (self._rating_margins[rows] / rating).clip(max=MOST_RATING_MARGIN)
        if nudges := self._fleet.nudges:
            allowed += (nudges.rating[1:][rows] / rating) @ np.ones((1, self._shape[1]))
        for side in (UP, LOW):
            far = [self._export(power, side) for power in (P, Q)]
            if self._lines[0].rating_basis == "current":
                yield self._within_current(far, side, rows, rating, allowed)
            else:
                near = [far[power] - self._lost(power, side) for power in (P, Q)]
                yield from (
                    _within([s[rows] / rating for s in end], allowed) for end in (far, near)
                )

    def meter(self, side: int) -> cp.Expression:
        """On the lower edge losses count as they stand, so that burning power earns nothing."""
        per_square = self._impedance[P] / self._offered_squared[:, side]
        edge = super().meter(side) - self._unmetered[side]
        if side == LOW:
            lost = per_square * np.square(self._offered_leaving[:, :, LOW]).sum(axis=1)
            return edge - lost.sum(axis=0)
        sizes = self._typical_flows[:, None]  # each cone's variable is near 1, or Clarabel stalls
        exports = (self._offered_export(power) for power in (P, Q))
        squares = sum(cp.square(cp.multiply(1 / sizes, export)) for export in exports)
        return edge - cp.sum(cp.multiply(per_square * sizes**2, squares), axis=0)

    def lowest(self) -> cp.Expression:
        """To reach the uncontrolled power, it may take on that flow's losses, and no more."""
        edge, most = super().meter(LOW), self._problem.uncontrolled_flow.losses.sum(axis=0)
        if nudges := self._fleet.nudges:
            edge, most = edge + nudges.lowest, most + nudges.usual_losses
        offered, planned = (
            np.square(leaving[:, :, LOW]).sum(axis=1) / squared[:, LOW]
            for leaving, squared in (
                (self._offered_leaving, self._offered_squared),
                (self._leaving, self._squared),
            )
        )
        lost = self._lost(P, LOW) + self._impedance[P] * (offered - planned)
        return edge - cp.minimum(cp.sum(lost, axis=0) + self._unmetered[LOW], most)

    def with_charges(
        self, objective: cp.Expression, loss_price: float, damping: float, slots: int
    ) -> cp.Expression:
        return objective - slots * (loss_price * self._mean_losses() + damping * self._movement())

    def with_damping(self, cost: cp.Expression, damping: float) -> cp.Expression:
        return cost + damping * self._movement()

    def _mean_losses(self) -> cp.Expression:
        roots = np.sqrt(self._impedance[P, :, None] / self._squared / self._squared[0].size)
        return sum(
            cp.sum_squares(cp.multiply(roots[:, s], self._export(n, s))) for n, s in self._flow
        )

    def _movement(self) -> cp.Expression:
        """The mean square of the flows' distances from those that the model was made around."""
        moves = (self._export(n, side) - self._leaving[:, n, side] for n, side in self._flow)
        return sum(cp.sum_squares(move / self._power_unit) for move in moves) / self._squared.size

    def _within_current(
        self,
        far: list[cp.Expression],
        side: int,
        rows: list[int],
        rating: Array,
        allowed: cp.Expression,
    ) -> cp.Constraint:
        """|S| ≤ rating·√v, with the root replaced by its tangent at the model's voltage."""
        assumed = self._squared[rows, side]
        per_rating = [
            self._lines[row].power_per_rating(v) for row, v in zip(rows, assumed, strict=True)
        ]
        voltage = self._middle.voltage[1:][rows] + self._voltage_unit * self._voltage[side][rows]
        relief = cp.multiply(1 / (2 * assumed), voltage - assumed)
        shares = [cp.multiply(1 / (rating * np.array(per_rating)), power[rows]) for power in far]
        return _within(shares, allowed + relief)

    def _export(self, power: int, side: int) -> cp.Expression:
        return self._middle.leaving[1:, power] - self._power_unit * self._flow[power, side]

    def _offered_export(self, power: int) -> cp.Expression:
        """The flows on the offered upper edge: the planned ones, less what is kept back."""
        export = self._export(power, UP)
        if not self._fleet.recharging:
            return export
        # The lines beyond then lose less or more. That counts as it stands.
        shift = (self._offered_leaving - self._leaving)[:, power, UP]
        if power == Q:
            return export + shift
        return export + shift + self._beyond @ (self._fleet.kept(UP) - self._kept_around)

    def _lost(self, power: int, side: int) -> cp.Expression:
        return cp.multiply(self._impedance[power], self._current[side])

    def _injected(self, power: int, side: int) -> cp.Expression:
        return super()._injected(power, side) - self._parents.T @ self._lost(power, side)

    def _drop(self, side: int) -> cp.Expression:
        per_current = column([ac.voltage_drop(line, np.ones(1))[0] for line in self._lines])
        return super()._drop(side) + cp.multiply(
            per_current / self._voltage_unit, self._current[side]
        )


def _stores_beyond(problem: Problem, rows: list[int]) -> sparse.csr_array:
    """Return [line, device], which is 1 where one of these devices lies beyond a line."""
    beyond = sparse.lil_array((len(problem.buses) - 1, len(problem.devices)))
    for row in rows:
        bus = problem.bus_index[problem.devices[row].bus]
        while line := problem.buses[bus].line:
            beyond[bus - 1, row], bus = 1.0, problem.bus_index[line.parent]
    return sparse.csr_array(beyond)


def _within(powers: list[cp.Expression], most: cp.Expression) -> cp.Constraint:
    """For each line and slot, the apparent power of P and Q is at most `most`."""
    stacked = cp.vstack([cp.vec(power, order="C") for power in powers])
    return cp.SOC(cp.vec(most, order="C"), stacked, axis=0)
