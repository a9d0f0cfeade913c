"""The paper's predictor-corrector proximal multiplier method, (16) to (18).

Each bus has multipliers for its own equations: α and γ for its balances of power, (1a) and (1b),
and ν for the voltage (1c) of each line to a child. An iteration is one message each way:

1. Each child sends up its flows and voltage, (P, Q, v).
2. The bus corrects its multipliers by how far the equations are from holding. It predicts the next
   ones by (16), and sends those down.
3. With its parent's predictions, it solves its own small problem: (18), or (17) at the substation.

Two things are added to the paper. Each variable has its own step size, and Halpern's iteration
speeds up the whole. docs/explanation/mathematics.md derives both.
"""

from collections.abc import Mapping
from functools import cached_property
from math import inf
from types import MappingProxyType
from typing import Any

import numpy as np

from feederflex.agents.algorithms import upgrades
from feederflex.agents.algorithms.base import Iterate, Neighbours
from feederflex.agents.algorithms.pcpm import kept
from feederflex.agents.algorithms.pcpm.bus_problem import (
    DEVICES,
    FLOWS,
    LINE,
    VOLTAGE,
    BusProblem,
    DirectBusProblem,
    Predicted,
)
from feederflex.agents.algorithms.pcpm.halpern import Halpern
from feederflex.agents.algorithms.state import Stored
from feederflex.agents.compiled.machine_code import kernel
from feederflex.agents.site import Site
from feederflex.protocol.messages import Fields, Shapes
from feederflex.scenarios.arrays import KEPT, Array, P, Q

UPWARD, DOWNWARD = "P_Q_v", "alpha_gamma_nu"
FIRST_FLOWS, FIRST_VOLTAGE = "P_Q", "v"
_BALANCE, _LINES = slice(0, 2), slice(2, None)  # rows of the multipliers: α, γ, then each ν

VOLTAGE_UNIT = 0.85  # of the voltage scale. Less moves voltages' prices faster, and others slower.
PRIMAL_WEIGHT = 0.18  # ω, in units of the power scale squared
# Losses give set-points long, gentle slopes to follow, which need longer steps.
AC_PRIMAL_WEIGHT = 0.6
SMALLEST_FLOW_SHARE = 0.01  # lines that feed no controllable device still need a step
STATE = "point", "anchor", "count", "restarted_at", "ratings"


class Pcpm(Halpern):
    parameters = MappingProxyType({"mu": (0, inf), "eta": (0, inf)})
    supports = frozenset({"ac", "reserve", "recharge"})
    _stored = Stored(2, STATE, {1: upgrades.pcpm_from_version_1})

    def __init__(self, site: Site, params: Mapping[str, Any]) -> None:
        super().__init__(site, params)
        primal_steps, dual_steps = self._steps()
        if any(self._steps_given):
            primal_steps[:], dual_steps[:] = self._steps_given
        if site.line is None:
            dual_steps[Q] = 0  # the transmission grid supplies any reactive power
            if site.utility and site.utility.stores_recharge and not any(self._steps_given):
                dual_steps[P] /= 2  # the width that stores keep back joins this balance
        elif site.ac:  # the rating is a disc, which needs one step for both flows
            primal_steps[FLOWS] = primal_steps[FLOWS].min()
        self._band_step, self._dual_steps = primal_steps[P], dual_steps[:, None, None]
        self._primal_steps = primal_steps
        self._problem = self._bus_problem(site)
        self._nothing = np.zeros((3, 2, site.slots))

        variables = np.zeros((len(primal_steps), 2, site.slots))
        variables[DEVICES] = site.devices.widest()[:, :KEPT].reshape(-1, 2, site.slots)
        self.point = self.anchor = [variables, np.zeros((len(dual_steps), 2, site.slots))]
        self.ratings = np.zeros(0)

    @staticmethod
    def fields(slots: int) -> Shapes:
        return {
            UPWARD: (3, 2, slots),
            DOWNWARD: (3, 2, slots),
            FIRST_FLOWS: (2, 2, slots),
            FIRST_VOLTAGE: (2, slots),
            **kept.shapes(slots),
        }

    @cached_property
    def _fixed(self) -> Array:
        """What the bus's other devices inject, written out for each trajectory."""
        return np.broadcast_to(self.site.fixed, (2, 2, self.site.slots)).copy()

    def hand_over(self) -> Any:
        children = [branch.child for branch in self.site.children]
        return (children, self.point) if self.count else None

    def take_over(self, earlier: Any) -> None:
        children, (variables, multipliers, *more) = earlier
        self.point[0][DEVICES], self.point[2:] = variables[DEVICES], more
        self.point[1][_BALANCE] = multipliers[_BALANCE]
        nus = dict(zip(children, multipliers[_LINES], strict=True))
        for nu, branch in zip(self.point[1][_LINES], self.site.children, strict=True):
            nu[...] = nus.get(branch.child, 0.0)

    async def start(self, neighbours: Neighbours) -> None:
        """Begin with every device at its widest, and with the flows and voltages that follow."""
        site, variables = self.site, self.point[0]
        devices = variables[DEVICES].reshape(-1, 2, 2, site.slots)
        variables[FLOWS] = -site.fixed - devices.sum(axis=0)
        children = await neighbours.from_children()
        for message in children:
            variables[FLOWS] += message[FIRST_FLOWS]
        if "recharge" in self.supports:
            self.point[2:] = kept.first_point(site, children, self.point[2:])
        if line := site.line:
            neighbours.send_up({FIRST_FLOWS: variables[FLOWS]} | self._kept_flow)
            above = (await neighbours.from_parent())[FIRST_VOLTAGE]
            variables[VOLTAGE] = line.far_voltage(above, -variables[FLOWS])
        neighbours.send_down([{FIRST_VOLTAGE: variables[VOLTAGE]}] * len(site.children))

    async def iterate(self, neighbours: Neighbours) -> Iterate:
        site, (previous, multipliers, *_) = self.site, self.point
        if site.line:
            neighbours.send_up({UPWARD: previous[LINE]} | self._kept_flow)
        children = await neighbours.from_children()
        step = self._dual_steps * self._residuals(children)
        corrected = multipliers + step
        predicted = corrected + step  # (16)
        own, below = predicted[_BALANCE], self._nothing[0]
        messages = []
        for branch, nu in zip(site.children, predicted[_LINES], strict=True):
            messages.append({DOWNWARD: np.concatenate([own, nu[None]])})
            below = below + branch.gain * nu
        if self._carries_kept:
            beta, predicted_beta = self._kept_multipliers(children, own)
            for message, child in zip(messages, children, strict=True):
                if kept.FLOW in child:
                    message[kept.BETA] = predicted_beta
        neighbours.send_down(messages)

        parent = await neighbours.from_parent() if site.line else {DOWNWARD: self._nothing}
        prediction = Predicted(own, parent[DOWNWARD], below)
        if self._carries_kept:
            above = parent.get(kept.BETA, predicted_beta)
            steps = np.append(self._primal_steps[P], self._primal_steps[DEVICES][::2])
            widths = kept.descended(site, self.point[2], steps, predicted_beta, above)
            problem, more = DirectBusProblem(site, self._primal_steps), [widths, beta]
            new, limit_multipliers = problem.solve(previous, prediction, widths[kept.DEVICES])
        else:
            new, limit_multipliers, more = self._solve(previous, prediction)
        prices = None
        if site.utility:  # (17). The substation's first row is the import, -p0.
            target = self._band_step * own[P] - previous[P]
            new[LINE] = 0
            new[P] = -site.utility.nearest(target, self._band_step)
            limit_multipliers = self._nothing[0]
            prices = site.utility.prices_from(corrected[P])
        elif site.ac:  # the flows' share of (18), with the line's cost and rating
            export, self.ratings = site.ac.nearest(-new[FLOWS], self._primal_steps[P])
            new[FLOWS] = -export
        self._move_towards([new, corrected, *more])
        setpoints = new[DEVICES].reshape(-1, 2, 2, site.slots)
        if site.devices.has_kept:
            setpoints = np.concatenate([setpoints, more[0][kept.DEVICES, None]], axis=1)
        return Iterate(setpoints, limit_multipliers, prices)

    def rating_multipliers(self) -> Array:
        return self.ratings

    @property
    def _carries_kept(self) -> bool:
        """Whether a store at or beyond this bus recharges. The point then ends as `kept` says."""
        return len(self.point) > 2 and "recharge" in self.supports

    @property
    def _kept_flow(self) -> Fields:
        return {kept.FLOW: self.point[2][kept.LINE]} if self._carries_kept else {}

    def _kept_multipliers(self, children: list[Fields], own: Array) -> tuple[Array, Array]:
        """Return β corrected, and predicted. The substation has only α, which is in `own`."""
        widths, beta = self.point[2:]
        if not self.site.line:
            return beta, own[P]
        step = self._dual_steps[P] * kept.residual(widths, children)
        return beta + step, beta + 2 * step

    def _solve(self, previous: Array, predicted: Predicted) -> tuple[Array, Array, list[Array]]:
        """Solve (18). Return its answer, the voltage multipliers, and any further variables."""
        return *self._problem.solve(previous, predicted), []

    def _bus_problem(self, site: Site) -> BusProblem:
        if site.devices.solver == "direct" or site.devices.has_kept:
            return DirectBusProblem(site, self._primal_steps)
        from feederflex.agents.algorithms.pcpm.modelled import CvxpyBusProblem

        return CvxpyBusProblem(site, self._primal_steps)

    def _steps(self) -> tuple[Array, Array]:
        return diagonal_steps(self.site)

    def _residuals(self, children: list[dict[str, Array]]) -> Array:
        """Return how far (1a), (1b) and each child's (1c) are from holding."""
        site, variables = self.site, self.point[0]
        residuals, slots = np.empty(self.point[1].shape), site.slots
        kernel("own_balance")(residuals, variables, self._fixed, len(variables), slots)
        for row, (branch, message) in enumerate(zip(site.children, children, strict=True), 2):
            kernel("add_child")(
                residuals, variables, message[UPWARD], row, 2 * slots, *branch.slopes, branch.gain
            )
        if not site.line and self._carries_kept:
            residuals[P] += kept.residual(self.point[2], children)
        return residuals


def primal_weight(site: Site) -> float:
    return (AC_PRIMAL_WEIGHT if site.ac else PRIMAL_WEIGHT) * site.power_scale**2


def diagonal_steps(site: Site) -> tuple[Array, Array]:
    """Return a step for each variable and multiplier, by Pock and Chambolle's diagonal rule."""
    omega = primal_weight(site)
    sigma = VOLTAGE_UNIT * site.voltage_scale
    devices = site.devices.sizes / site.power_scale
    flow, *onward = (
        max(size / site.power_scale, SMALLEST_FLOW_SHARE)
        for size in (site.subtree_size, *site.size_below)
    )
    line = site.line
    flows = [flow / (2 + abs(slope) / sigma) for slope in line.slopes] if line else [flow, flow]
    voltage = sigma**2 / (1 + sum(branch.gain for branch in site.children))
    primal = np.array([*flows, voltage, *np.repeat(devices, 2)])

    balance = devices.sum() + flow + sum(onward)
    lines = (
        sigma**2 * (1 + branch.gain) + sigma * share * sum(map(abs, branch.slopes))
        for branch, share in zip(site.children, onward, strict=True)
    )
    return omega * primal, 1 / (omega * np.array([balance, balance, *lines]))
