"""The `cvxpy` local solver: the paper's problems as written, and the reference for `direct`.

Variables are measured in each device's size, or the solver's absolute tolerances would swamp a
small device.
"""

import warnings
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from feederflex.protocol.messages import Diverged
from feederflex.scenarios.arrays import LOW, UP, Array
from feederflex.scenarios.devices.limits import Device

# Clarabel tries these in turn: very tight tolerances, and then its own with more cautious steps.
_SOLVER_SETTINGS: tuple[dict[str, float], ...] = (
    {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10},
    {"max_step_fraction": 0.9},
)
# In sizes of a device. If Clarabel fails on a target beyond this, the algorithm has diverged.
_FAR_TARGET = 1e4


class CvxpyProjector:
    """Projects as `Projector` does. Set-points have the shape [P or Q, UP or LOW, slot]."""

    def __init__(self, device: Device, order_reactive: bool) -> None:
        self.device = device
        shape = (2, device.lower.shape[1])
        self._powers = [cp.Variable(shape) for _ in range(3 if device.recharges else 2)]
        self._targets = [cp.Parameter(shape) for _ in self._powers]
        self._root_weights = cp.Parameter(shape, nonneg=True)
        # The squared distance less its constant, which would swamp the rest for a far target.
        distance = sum(
            cp.sum_squares(cp.multiply(self._root_weights, power))
            - 2 * cp.sum(cp.multiply(target, power))
            for power, target in zip(self._powers, self._targets, strict=True)
        )
        size = device.size
        p, q, *kept = (size * power for power in self._powers)
        limits = list(device_limits(device, p, q, order_reactive, *kept)) if size else []
        self._problem = cp.Problem(cp.Minimize(distance), limits)

    def project(self, target: Array, step_scale: Array | None = None) -> Array:
        """Return the allowed set-points nearest to `target`.

        Each slot's squared distance is divided by its `step_scale`, which matters only to a store.
        """
        size = self.device.size
        if size == 0:
            return self.device.fallback_setpoints
        weights = np.ones(target.shape[1:])
        if step_scale is not None and self.device.store:
            # A common factor changes nothing, so centre the weights on 1 for the solver.
            weights *= np.sqrt(step_scale.min() * step_scale.max()) / step_scale
        self._root_weights.value = np.sqrt(weights)
        for parameter, value in zip(self._targets, weights * target / size, strict=True):
            parameter.value = value
        solve_locally(self._problem, np.abs(target).max() / size)
        return np.array([size * power.value for power in self._powers])


def device_limits(
    device: Device,
    p: cp.Expression,
    q: cp.Expression,
    order_reactive: bool,
    kept: cp.Expression | None = None,
) -> Iterator[cp.Constraint]:
    """Yield the constraints on one device's powers, each of which is [UP or LOW, slot]."""
    size = device.size
    p, q = p / size, q / size
    for power, lower, upper in zip((p, q), device.lower / size, device.upper / size, strict=True):
        yield power >= np.stack([lower, lower])  # (4), and the first half of (5)
        yield power <= np.stack([upper, upper])
    if device.rating:  # the second half of (5), and (6b)
        pairs = cp.vstack([cp.vec(p, order="C"), cp.vec(q, order="C")])
        yield cp.norm(pairs, axis=0) <= 1
    if store := device.store:  # (6a)
        # At least what the upper trajectory has discharged so far, and the lower has charged.
        drawn, earlier = cp.Variable(p.shape), sparse.eye_array(p.shape[1], k=1)
        step, offered = drawn - store.keep * drawn @ earlier, p
        if kept is not None:
            offered, apart = p + kept / size, cp.Variable(p.shape[1], nonneg=True)
            yield from (kept[UP] / size == -kept[LOW] / size, kept[LOW] / size >= 0)
            yield offered[LOW] <= p[UP]
            yield apart - store.keep * apart @ earlier == offered[UP] - offered[LOW]
        yield step[UP] >= offered[UP]
        yield step[UP] >= store.loss * offered[UP]
        yield step[LOW] >= -offered[LOW]
        yield drawn <= store.rooms / size
    yield p[UP] >= p[LOW]  # (9b)
    if order_reactive:
        yield q[UP] >= q[LOW]


def solve_locally(problem: cp.Problem, target_size: float) -> None:
    """Solve a bus's problem with Clarabel, or raise.

    `target_size` is about how large the variables would be if nothing limited them. It tells an
    algorithm that has diverged from a failure of the solver.
    """
    if not np.isfinite(target_size):
        raise Diverged("of prices")
    for settings in _SOLVER_SETTINGS:
        try:
            with warnings.catch_warnings(action="ignore"):
                # A warm start would be state that no checkpoint holds.
                problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    if target_size > _FAR_TARGET:
        raise Diverged("of prices")
    raise FloatingPointError("Clarabel could not solve the local problem")
