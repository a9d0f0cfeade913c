"""The slots of a store that recharges, for the search in `store_kernels.py`. Written for numba.

Its point has two more rows, -k and +k, where k is the width that it keeps back. The limits on its
level apply to the *offered* powers, up = p_up - k and low = p_low + k. Those may cross, so there is
a third limit in each slot: the two levels stay in order. Its overuse is low - up.

At given prices a slot is an inverter with 0 ≤ k ≤ p_up - p_low. Two kinks have no closed form,
and each is found by Newton's method within a bracket:

- if k wants more than the width, it pushes the set-points apart until the two are equal;
- with losses, the upper trajectory may be held at zero, between the prices of charge and discharge.
"""

from math import inf
from typing import NamedTuple

from feederflex.agents.projection.kernels import SlotLimits, clip, compiled, project_slot
from feederflex.agents.projection.search import Projection, Trial, stiffnesses
from feederflex.scenarios.arrays import Array

_KEPT_STIFFNESS = 2.0  # k is in two rows, so its distance counts twice
_LEAST_DAMPING = 1e-13  # as a share of the curvature
_MOST_ROOT_STEPS = 100
_ROOT_ERROR = 1e-15  # as a share of the numbers that a power is worked out from


class _Slot(NamedTuple):
    """One slot's targets, shifted by prices, and its limits."""

    p_up: float
    p_low: float
    q_up: float
    q_low: float
    kept: float
    limits: SlotLimits
    order_q: bool
    error: float  # that rounding leaves in a power


Point = tuple[float, float, float, float]  # p_up, p_low, q_up, q_low


@compiled
def try_step(
    problem: Projection, multipliers: Array, step: Array, length: float, trial: Trial
) -> float:
    """Fill `trial` for `multipliers + length·step`. Return the dual function's slope there."""
    limits, keep, loss = problem.limits, problem.keep, problem.loss
    prices, point, overuse = trial.prices, trial.point, trial.overuse
    floor = ceiling = order = floor_step = ceiling_step = order_step = slope = 0.0
    for t in range(prices.shape[1] - 1, -1, -1):
        floor = keep * floor + (multipliers[0, t] + length * step[0, t])
        ceiling = keep * ceiling + (multipliers[1, t] + length * step[1, t])
        order = keep * order + (multipliers[2, t] + length * step[2, t])
        prices[0, t], prices[1, t], prices[2, t] = floor, ceiling, order

        scale = problem.step_scale[t]
        planned, kept, trial.paid[t] = _respond(
            problem, t, scale * floor, scale * ceiling, scale * order
        )
        point[0, t], point[1, t], point[2, t], point[3, t] = planned
        point[4, t], point[5, t] = -kept, kept

        up, low, yielded = planned[0] - kept, planned[1] + kept, problem.softness * scale
        overuse[0, t] = max(up, loss * up) - limits[2, t] - yielded * floor
        overuse[1, t] = -low - limits[3, t] - yielded * ceiling
        overuse[2, t] = low - up - yielded * order
        floor_step, ceiling_step = keep * floor_step + step[0, t], keep * ceiling_step + step[1, t]
        order_step = keep * order_step + step[2, t]
        slope += floor_step * overuse[0, t] + ceiling_step * overuse[1, t]
        slope += order_step * overuse[2, t]
    return slope


@compiled
def _shifted(problem: Projection, t: int, paid: float, ceiling: float, order: float) -> _Slot:
    """Return a slot whose upper trajectory has `paid` for its energy."""
    target, on_up, on_low = problem.target, paid - order, ceiling - order
    p_up, p_low = target[0, t] - on_up, target[1, t] + on_low
    kept = (target[5, t] - target[4, t]) / 2 + (on_up + on_low) / _KEPT_STIFFNESS
    limits = problem.limits[0, t], problem.limits[1, t], problem.q_max, problem.rating
    error = _ROOT_ERROR * (problem.size + abs(p_up) + abs(p_low) + abs(kept))
    return _Slot(p_up, p_low, target[2, t], target[3, t], kept, limits, problem.order_q, error)


@compiled
def _respond(
    problem: Projection, t: int, floor: float, ceiling: float, order: float
) -> tuple[Point, float, float]:
    """Return a slot's set-points and k at these prices, and what the upper pays at the margin."""
    too_little, too_much, paid = floor, problem.loss * floor, floor
    move = inf
    for count in range(_MOST_ROOT_STEPS):
        slot = _shifted(problem, t, paid, ceiling, order)
        point, kept = _project_with_kept(slot)
        up = point[0] - kept
        if up > 0:
            too_little = paid
        else:
            too_much = paid
        if abs(up) <= slot.error or not too_little < too_much or count == _MOST_ROOT_STEPS - 1:
            break
        if count == 0:  # it discharges, so try the price of that
            paid = too_much
        else:
            newton = up / _offered_compliance(slot, point, kept)[0]
            move = _safe_move(paid, newton, move, too_little, too_much)
            paid += move
    return point, kept, paid


@compiled
def _project_with_kept(slot: _Slot) -> tuple[Point, float]:
    """Project a slot's set-points and k."""
    push = too_little = too_much = 0.0
    move = inf
    for count in range(_MOST_ROOT_STEPS):
        point = project_slot(
            slot.p_up + push, slot.p_low - push, slot.q_up, slot.q_low, slot.limits, slot.order_q
        )
        width = point[0] - point[1]
        lacking = slot.kept - push / _KEPT_STIFFNESS - width
        if count == 0:
            if lacking <= 0:
                return point, max(slot.kept, 0.0)
            too_much = _KEPT_STIFFNESS * lacking
        if abs(lacking) <= slot.error:
            break
        if lacking > 0:
            too_little = push
        else:
            too_much = push
        upper, both, lower = _compliance(slot, point)
        newton = lacking / (upper - 2 * both + lower + 1 / _KEPT_STIFFNESS)
        if count == 0 or (count == 1 and lacking > 0):  # the bracket's end may be the answer
            push = min(push + newton, too_much)
        else:
            move = _safe_move(push, newton, move, too_little, too_much)
            push += move
    return point, width


@compiled
def _safe_move(at: float, newton: float, last: float, least: float, most: float) -> float:
    """Return Newton's move if it stays in the bracket and is half the last, and else bisect."""
    is_useful = least < at + newton < most and abs(newton) <= abs(last) / 2
    return newton if is_useful else (least + most) / 2 - at


@compiled
def _compliance(slot: _Slot, point: Point) -> tuple[float, float, float]:
    """Return how p_up moves with its target, either with the other's, and p_low with its own."""
    upper, lower, is_mirrored = stiffnesses(point, slot.q_up, slot.q_low, slot.limits, slot.order_q)
    if point[0] == point[1] or is_mirrored:  # they move as one
        shared = 1 / (upper + lower)
        return shared, shared if point[0] == point[1] else -shared, shared
    return 1 / upper, 0.0, 1 / lower


@compiled
def _offered_compliance(slot: _Slot, point: Point, kept: float) -> tuple[float, float, float]:
    """Return the same for the offered powers, and prices on those."""
    upper, both, lower = _compliance(slot, point)
    free = 1 / _KEPT_STIFFNESS
    if kept <= 0:
        return upper, both, lower
    if kept < point[0] - point[1]:
        return upper + free, both - free, lower + free
    # All the width is kept back, so the offered powers are the planned ones, exchanged.
    of_up, of_low = upper - both, both - lower
    total = of_up - of_low + free
    return lower - of_low**2 / total, both - of_up * of_low / total, upper - of_up**2 / total


@compiled
def find_curvature(
    problem: Projection, trial: Trial, damping: float, curvature: Array, coupling: Array
) -> None:
    """Find how fast each overuse falls with its own price, and with each other's."""
    prices = trial.prices
    for t in range(prices.shape[1]):
        scale, paid, kept = problem.step_scale[t], trial.paid[t], trial.point[5, t]
        point = trial.point[0, t], trial.point[1, t], trial.point[2, t], trial.point[3, t]
        slot = _shifted(problem, t, paid, scale * prices[1, t], scale * prices[2, t])
        upper, both, lower = _offered_compliance(slot, point, kept)
        if scale * prices[0, t] < paid < problem.loss * (scale * prices[0, t]):  # held at zero
            lower = max(lower - both * both / upper, 0.0) if upper > 0 else lower
            upper = both = 0.0

        rate = problem.loss if paid > scale * prices[0, t] or point[0] > kept else 1.0
        coupling[0, t] = -scale * rate * both
        coupling[1, t] = scale * rate * (both - upper)
        coupling[2, t] = scale * (both - lower)
        # Three limits rest on two powers, so the damping alone keeps them from being singular.
        distance = max(abs(slot.p_up - point[0]), abs(slot.p_low - point[1]), abs(slot.kept - kept))
        damped = damping / (problem.size + distance) + problem.softness
        damped += _LEAST_DAMPING * (upper + lower)
        curvature[0, t] = scale * (rate * rate * upper + damped)
        curvature[1, t] = scale * (lower + damped)
        curvature[2, t] = scale * (max(upper - 2 * both + lower, 0.0) + damped)


@compiled
def clip_to_level(point: Array, limits: Array, keep: float, loss: float) -> None:
    """Clip the offered powers, slot by slot, so that the limits on the level hold exactly."""
    discharge_room = charge_room = apart = 0.0
    for t in range(point.shape[1]):
        discharge_room = keep * discharge_room + limits[2, t]
        charge_room, apart = keep * charge_room + limits[3, t], keep * apart
        most = clip(min(discharge_room, discharge_room / loss), limits[0, t], limits[1, t])
        least = clip(-charge_room, limits[0, t], limits[1, t])
        old_up, old_low = point[0, t] + point[4, t], point[1, t] + point[5, t]
        low = max(old_low, least)
        up = min(max(old_up, low - apart), most)
        low = max(min(low, up + apart), least)
        moved = abs(up - old_up) + abs(low - old_low)
        if moved > 0:
            spare = max(point[0, t] - max(old_up, old_low) - moved, 0.0)
            point[0, t], point[1, t] = max(up, low) + spare, min(up, low) - spare
            point[4, t], point[5, t] = up - point[0, t], point[0, t] - up
        discharge_room -= max(up, loss * up)
        charge_room += low
        apart += up - low
