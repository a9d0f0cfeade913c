"""The nearest set-points that a load or an inverter allows, written for numba.

A *point* is one device's set-points, with the shape (4, slots): p_up, p_low, q_up, q_low. Each
`project_` function replaces a point, in place, by the nearest one within the device's limits and
the order (9b), which says that the upper trajectory lies above the lower. Numbers in brackets are
the paper's equations.

**A load** has a box in each slot. A pair that is out of order moves to its mean, and is clipped.

**An inverter** has a disc, its rating, cut by limits on p and q. Slots are independent. In each,
`project_slot` first projects the two trajectories apart. If they come out in order, that is the
answer. Otherwise an order binds, so the trajectories share their p, their q, or both. Each case
has a closed form or needs a few steps of Newton's method.

**A store** is an inverter whose level couples the slots. It is in `store_kernels.py`.

**For numba.** Only `compiled/compiler.py` and other kernels may import this file, since numba is
slow to load. Everything else calls `machine_code.kernel(name)`. No function may allocate or raise,
so the caller passes the scratch space. An argument that ends in `_at` is an array's address.
"""

from collections.abc import Callable
from math import copysign, sqrt
from typing import Any, TypeVar, cast

import numba

from feederflex.agents.compiled.exports import Input, Output
from feederflex.scenarios.arrays import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])
_numba: Any = numba

# The least and the most active power in one slot, the most reactive power, and the rating.
SlotLimits = tuple[float, float, float, float]

_MOST_NEWTON_STEPS = 30

# Views the memory at an address as an array of the given shape.
carray: Callable[[int, tuple[int, ...]], Array] = _numba.carray


def compiled(function: _Function) -> _Function:
    """Mark a helper that kernels call. A division by zero gives infinity, and does not raise."""
    jit = _numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(_Function, jit(function))


def project_load(point_at: Output, limits_at: Input, slots: int, order_q: int) -> None:
    """Project a point in place onto (4) and (9b). `limits` is [least or most, P or Q, slot]."""
    point, limits = carray(point_at, (2, 2, slots)), carray(limits_at, (2, 2, slots))
    for power in range(2):
        is_ordered = power == 0 or order_q != 0
        for t in range(slots):
            least, most = limits[0, power, t], limits[1, power, t]
            point[power, 0, t], point[power, 1, t] = _project_pair(
                point[power, 0, t], point[power, 1, t], least, most, is_ordered
            )


def project_inverter(
    point_at: Output, limits_at: Input, slots: int, order_q: int, rating: float
) -> None:
    """Project a point in place onto (5) and (9b). `limits` is as for `project_load`."""
    point, limits = carray(point_at, (4, slots)), carray(limits_at, (2, 2, slots))
    for t in range(slots):
        slot_limits = limits[0, 0, t], limits[1, 0, t], limits[1, 1, t], rating
        point[0, t], point[1, t], point[2, t], point[3, t] = project_slot(
            point[0, t], point[1, t], point[2, t], point[3, t], slot_limits, order_q != 0
        )


def bound_earnings(
    earnings_at: Output,
    prices_at: Input,
    gross_prices_at: Input,
    near_at: Input,
    limits_at: Input,
    rows: int,
    slots: int,
    order_q: int,
    rating: float,
    size: float,
    far_step: float,
) -> None:
    """Add to `earnings` at least the most that a load or inverter earns at each row of `prices`.

    It projects a point that lies `far_step` sizes from `near`, along the prices c. If z is the
    projection of near + step·c, then c·y ≤ c·z + |y - near|²/(4·step) for every allowed y.
    The step is set by `gross_prices`, those before any cost of stored energy, which may be huge
    where the level leaves no choice. `limits` is as for `project_load`. A load's `rating` is zero.
    """
    earnings, prices = carray(earnings_at, (rows,)), carray(prices_at, (rows, 4, slots))
    gross_prices = carray(gross_prices_at, (rows, 4, slots))
    near, limits = carray(near_at, (4, slots)), carray(limits_at, (2, 2, slots))
    for row in range(rows):
        largest = 0.0
        for power in range(4):
            for t in range(slots):
                largest = max(largest, abs(gross_prices[row, power, t]))
        step = far_step * size / largest if largest > 0 else 0.0
        earned = largest * slots * 2 * size / far_step  # what the finite step may miss
        for t in range(slots):
            c = prices[row, 0, t], prices[row, 1, t], prices[row, 2, t], prices[row, 3, t]
            p_up, p_low = near[0, t] + step * c[0], near[1, t] + step * c[1]
            q_up, q_low = near[2, t] + step * c[2], near[3, t] + step * c[3]
            p_min, p_max, q_max = limits[0, 0, t], limits[1, 0, t], limits[1, 1, t]
            if rating > 0:
                p_up, p_low, q_up, q_low = project_slot(
                    p_up, p_low, q_up, q_low, (p_min, p_max, q_max, rating), order_q != 0
                )
            else:
                p_up, p_low = _project_pair(p_up, p_low, p_min, p_max, True)
                q_up, q_low = _project_pair(
                    q_up, q_low, limits[0, 1, t], limits[1, 1, t], order_q != 0
                )
            earned += c[0] * p_up + c[1] * p_low + c[2] * q_up + c[3] * q_low
        earnings[row] += earned


@compiled
def clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


@compiled
def _project_pair(
    up: float, low: float, least: float, most: float, is_ordered: bool
) -> tuple[float, float]:
    """Project a load's p or q in one slot."""
    if is_ordered and up < low:
        up = low = (up + low) / 2
    return clip(up, least, most), clip(low, least, most)


@compiled
def _headroom(used: float, rating: float) -> float:
    """Return what the rating leaves for one of p and q when the other is `used`."""
    return sqrt(max(rating * rating - used * used, 0.0))


@compiled
def project_slot(
    p_up: float, p_low: float, q_up: float, q_low: float, limits: SlotLimits, order_q: bool
) -> tuple[float, float, float, float]:
    """Project one slot onto (5) and (9b). Try neither order binding, then either, then both."""
    p_min, p_max, q_max, rating = limits
    new_p_up, new_q_up = _project_trajectory(p_up, q_up, limits)
    new_p_low, new_q_low = _project_trajectory(p_low, q_low, limits)
    p_crossed = new_p_up < new_p_low
    q_crossed = order_q and new_q_up < new_q_low
    if not (p_crossed or q_crossed):
        return new_p_up, new_p_low, new_q_up, new_q_low

    if p_crossed and (not order_q or q_up >= q_low):  # they share p
        p = _shared_power((p_up + p_low) / 2, abs(q_up), abs(q_low), q_max, rating)
        p = clip(p, p_min, p_max)
        room = min(_headroom(p, rating), q_max)
        return p, p, clip(q_up, -room, room), clip(q_low, -room, room)

    if q_crossed and p_up >= p_low:  # they share q
        most_q = min(_headroom(max(p_min, 0.0), rating), q_max)
        q = _shared_reactive_power((q_up + q_low) / 2, p_up, p_low, p_min, p_max, rating)
        q = clip(q, -most_q, most_q)
        room = _headroom(q, rating)
        least_p = max(p_min, -room)
        most_p = max(least_p, min(p_max, room))
        return clip(p_up, least_p, most_p), clip(p_low, least_p, most_p), q, q

    p, q = _project_trajectory((p_up + p_low) / 2, (q_up + q_low) / 2, limits)  # they share both
    return p, p, q, q


@compiled
def _project_trajectory(p: float, q: float, limits: SlotLimits) -> tuple[float, float]:
    """Project one trajectory's p and q in one slot onto (5)."""
    p_min, p_max, q_max, rating = limits
    squared = p * p + q * q
    shrink = 1.0 if squared <= rating * rating else rating / sqrt(squared)
    new_p, new_q = p * shrink, q * shrink
    if not p_min <= new_p <= p_max:
        new_p = clip(new_p, p_min, p_max)
        room = _headroom(new_p, rating)
        new_q = clip(q, -room, room)
    if q_max < rating and abs(new_q) > q_max:  # then that limit binds
        room = _headroom(q_max, rating)
        return clip(clip(p, -room, room), p_min, p_max), copysign(q_max, q)
    return new_p, new_q


@compiled
def _shared_power(
    wanted: float, other_up: float, other_low: float, other_max: float, rating: float
) -> float:
    """Return the power, p or q, that both trajectories share when its order binds.

    On average they want it at `wanted`. It competes for the rating with their other power, which
    they want at the magnitudes `other_up` and `other_low`, and which cannot pass `other_max`.
    """
    larger, smaller = max(other_up, other_low), min(other_up, other_low)
    if wanted * wanted + min(larger, other_max) ** 2 <= rating * rating:
        return wanted

    # Suppose that only the trajectory with the larger other power meets the rating. Newton's
    # method finds that constraint's multiplier, which it approaches from below.
    multiplier = max(0.0, sqrt(wanted * wanted + larger * larger) / rating - 1.0)
    shared, other = wanted, larger
    for _ in range(_MOST_NEWTON_STEPS):
        shared, other = 2 * wanted / (2 + multiplier), larger / (1 + multiplier)
        apparent = sqrt(shared * shared + other * other)
        if apparent <= rating * (1 + 1e-14):
            break
        slope = shared * shared / (2 + multiplier) + other * other / (1 + multiplier)
        multiplier += (apparent / rating - 1) * apparent * apparent / slope

    if other < min(smaller, other_max):  # then both trajectories meet the rating
        mean = (larger + smaller) / 2
        shrink = rating / sqrt(wanted * wanted + mean * mean)
        shared, other = wanted * shrink, mean * shrink
    if other > other_max:
        return copysign(_headroom(other_max, rating), wanted)
    return shared


@compiled
def _shared_reactive_power(
    wanted: float, p_up: float, p_low: float, p_min: float, p_max: float, rating: float
) -> float:
    """Return `_shared_power` for q, where the limit on the magnitude of p depends on its sign."""
    if p_min >= 0:
        return _shared_power(wanted, max(p_up, p_min), max(p_low, p_min), p_max, rating)
    limit_up = p_max if p_up > 0 else -p_min
    limit_low = p_max if p_low > 0 else -p_min
    if limit_up != limit_low:
        # While the rating leaves room for the smaller limit, only the other trajectory competes.
        competing = abs(p_up) if limit_up > limit_low else abs(p_low)
        q = _shared_power(wanted, competing, 0.0, max(limit_up, limit_low), rating)
        if _headroom(q, rating) >= min(limit_up, limit_low):
            return q
    return _shared_power(wanted, abs(p_up), abs(p_low), min(limit_up, limit_low), rating)
