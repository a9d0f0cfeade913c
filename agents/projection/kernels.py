"""The nearest set-points that a load, an inverter or a store allows, written for numba.

A *point* is one device's set-points, with the shape (4, slots): p_up, p_low, q_up, q_low. Each
`project_` function replaces a point, in place, by the nearest one within the device's limits and
the order (9b), which says that the upper trajectory lies above the lower. Numbers in brackets are
the paper's equations.

**A load** has a box in each slot. A pair that is out of order moves to its mean, and is clipped.

**An inverter** has a disc, its rating, cut by limits on p and q. Slots are independent. In each,
`_project_slot` first projects the two trajectories apart. If they come out in order, that is the
answer. Otherwise an order binds, so the trajectories share their p, their q, or both. Each case
has a closed form or needs a few steps of Newton's method.

**A store** is an inverter whose level couples the slots. Since p_low ≤ p_up, only the upper
trajectory can run empty and only the lower can run full. So there are two constraints in each
slot, on running sums of power. `project_store` solves the dual problem:

1. Give the stored energy a price in each slot, one for each trajectory. The prices shift the
   target, and the slots are then independent, as for an inverter.
2. Raise each price by how far its slot uses more than it is supplied: a gradient step.
3. A slot's price is the sum of the multipliers from that slot on, so it can only fall over time.
   Project the prices back onto such sequences.
4. Repeat, with Nesterov's momentum, until the prices stop moving. Then clip the powers, so that
   the level holds exactly even if the prices are slightly off.

**For numba.** Only `compiled/compiler.py` may import this file, since numba is slow to load.
Everything else calls `machine_code.kernel(name)`. No function may allocate or raise, so the caller
passes the scratch space. An argument that ends in `_at` is an array's address.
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
_SlotLimits = tuple[float, float, float, float]

_MOST_NEWTON_STEPS = 30
_MOST_SECANT_STEPS = 50

# Views the memory at an address as an array of the given shape.
carray: Callable[[int, tuple[int, ...]], Array] = _numba.carray


def _compiled(function: _Function) -> _Function:
    """Mark a helper that kernels call. A division by zero gives infinity, and does not raise."""
    return cast(_Function, _numba.njit(error_model="numpy", no_cpython_wrapper=True)(function))


def project_load(point_at: Output, limits_at: Input, slots: int, order_q: int) -> None:
    """Project a point in place onto (4) and (9b). `limits` is [least or most, P or Q, slot]."""
    point, limits = carray(point_at, (2, 2, slots)), carray(limits_at, (2, 2, slots))
    for power in range(2):
        for t in range(slots):
            up, low = point[power, 0, t], point[power, 1, t]
            if up < low and (power == 0 or order_q != 0):
                up = low = (up + low) / 2
            least, most = limits[0, power, t], limits[1, power, t]
            point[power, 0, t] = _clip(up, least, most)
            point[power, 1, t] = _clip(low, least, most)


def project_inverter(
    point_at: Output, limits_at: Input, slots: int, order_q: int, q_max: float, rating: float
) -> None:
    """Project a point in place onto (5) and (9b). `limits` is [least or most p, slot]."""
    point, limits = carray(point_at, (4, slots)), carray(limits_at, (2, slots))
    for t in range(slots):
        slot_limits = limits[0, t], limits[1, t], q_max, rating
        point[0, t], point[1, t], point[2, t], point[3, t] = _project_slot(
            point[0, t], point[1, t], point[2, t], point[3, t], slot_limits, order_q != 0
        )


def project_store(
    point_at: Output,
    limits_at: Input,
    step_scale_at: Input,
    prices_at: Output,
    scratch_at: Output,
    slots: int,
    order_q: int,
    q_max: float,
    rating: float,
    keep: float,
    loss: float,
    tolerance: float,
    most_steps: int,
) -> None:
    """Project a point in place onto (6) and (9b).

    - `limits` has four rows: the least and the most p, and then the two of `Store.supply`.
      `keep` and `loss` are also the `Store`'s.
    - A slot's squared distance is divided by its `step_scale`, so a price moves its power that
      many times as far.
    - `prices`, [UP or LOW, slot], holds the prices of stored energy. The search starts from them,
      and leaves its result there.
    - `scratch` has eight rows. On return the first holds the price that p_up pays at the margin.
    """
    point, prices = carray(point_at, (4, slots)), carray(prices_at, (2, slots))
    limits, scratch = carray(limits_at, (4, slots)), carray(scratch_at, (8, slots))
    step_scale = carray(step_scale_at, (slots,))
    ahead = scratch[0:2]  # the prices with momentum added, at which the gradient is taken
    stepped = scratch[2:4]  # the prices after a gradient step from there
    base_step = 1 / loss**2  # the inverse of the gradient's Lipschitz constant
    for t in range(slots):
        ahead[0, t], ahead[1, t] = prices[0, t], prices[1, t]

    steps_since_restart = 0
    for _ in range(most_steps):
        for t in range(slots):
            p_up, p_low, _q_up, _q_low, _paid = _project_priced_slot(
                point[0, t],
                point[1, t] + step_scale[t] * ahead[1, t],
                point[2, t],
                point[3, t],
                (limits[0, t], limits[1, t], q_max, rating),
                order_q != 0,
                step_scale[t] * ahead[0, t],
                loss,
            )
            step = base_step / step_scale[t]
            stepped[0, t] = ahead[0, t] + step * max(p_up, loss * p_up) - step * limits[2, t]
            stepped[1, t] = ahead[1, t] - step * p_low - step * limits[3, t]
        _make_falling(stepped, step_scale, scratch[4:], keep)

        # Momentum restarts when the step points against the way that the prices are moving.
        largest_change = alignment = 0.0
        for row in range(2):
            for t in range(slots):
                change = step_scale[t] * (stepped[row, t] - ahead[row, t])
                largest_change = max(largest_change, abs(change))
                alignment += change * (stepped[row, t] - prices[row, t])
        steps_since_restart = steps_since_restart + 1 if alignment > 0 else 0
        momentum = steps_since_restart / (steps_since_restart + 3)
        for row in range(2):
            for t in range(slots):
                ahead[row, t] = stepped[row, t] + momentum * (stepped[row, t] - prices[row, t])
                prices[row, t] = stepped[row, t]
        if largest_change <= tolerance * base_step:
            break

    for t in range(slots):
        point[0, t], point[1, t], point[2, t], point[3, t], scratch[0, t] = _project_priced_slot(
            point[0, t],
            point[1, t] + step_scale[t] * prices[1, t],
            point[2, t],
            point[3, t],
            (limits[0, t], limits[1, t], q_max, rating),
            order_q != 0,
            step_scale[t] * prices[0, t],
            loss,
        )
    _clip_to_level(point, limits, keep, loss)


@_compiled
def _clip(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


@_compiled
def _headroom(used: float, rating: float) -> float:
    """Return what the rating leaves for one of p and q when the other is `used`."""
    return sqrt(max(rating * rating - used * used, 0.0))


@_compiled
def _project_slot(
    p_up: float, p_low: float, q_up: float, q_low: float, limits: _SlotLimits, order_q: bool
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
        p = _clip(p, p_min, p_max)
        room = min(_headroom(p, rating), q_max)
        return p, p, _clip(q_up, -room, room), _clip(q_low, -room, room)

    if q_crossed and p_up >= p_low:  # they share q
        most_q = min(_headroom(max(p_min, 0.0), rating), q_max)
        q = _shared_reactive_power((q_up + q_low) / 2, p_up, p_low, p_min, p_max, rating)
        q = _clip(q, -most_q, most_q)
        room = _headroom(q, rating)
        least_p = max(p_min, -room)
        most_p = max(least_p, min(p_max, room))
        return _clip(p_up, least_p, most_p), _clip(p_low, least_p, most_p), q, q

    p, q = _project_trajectory((p_up + p_low) / 2, (q_up + q_low) / 2, limits)  # they share both
    return p, p, q, q


@_compiled
def _project_trajectory(p: float, q: float, limits: _SlotLimits) -> tuple[float, float]:
    """Project one trajectory's p and q in one slot onto (5)."""
    p_min, p_max, q_max, rating = limits
    squared = p * p + q * q
    shrink = 1.0 if squared <= rating * rating else rating / sqrt(squared)
    new_p, new_q = p * shrink, q * shrink
    if not p_min <= new_p <= p_max:
        new_p = _clip(new_p, p_min, p_max)
        room = _headroom(new_p, rating)
        new_q = _clip(q, -room, room)
    if q_max < rating and abs(new_q) > q_max:  # then that limit binds
        room = _headroom(q_max, rating)
        return _clip(_clip(p, -room, room), p_min, p_max), copysign(q_max, q)
    return new_p, new_q


@_compiled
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


@_compiled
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


@_compiled
def _project_priced_slot(
    p_up: float,
    p_low: float,
    q_up: float,
    q_low: float,
    limits: _SlotLimits,
    order_q: bool,
    price: float,
    loss: float,
) -> tuple[float, float, float, float, float]:
    """Project one slot in which p_up pays `price` to charge, and `loss` times that to discharge.

    Return the four set-points, and then the price that p_up pays at the margin.
    """
    high_price = price * loss
    new = _project_slot(p_up - high_price, p_low, q_up, q_low, limits, order_q)
    if new[0] >= 0 or high_price == price:  # it discharges
        return new[0], new[1], new[2], new[3], high_price
    p_at_high_price = new[0]

    paid = low_price = price
    new = _project_slot(p_up - low_price, p_low, q_up, q_low, limits, order_q)
    p_at_low_price = new[0]
    if p_at_low_price > 0:
        # It neither discharges nor charges, so find the price in between at which p_up is zero.
        # This is the Illinois method, whose first step is exact if p_up is linear in the price.
        p_max = limits[1]
        for _ in range(_MOST_SECANT_STEPS):
            fall = p_at_low_price - p_at_high_price
            paid = low_price + (high_price - low_price) * p_at_low_price / fall
            new = _project_slot(p_up - paid, p_low, q_up, q_low, limits, order_q)
            if abs(new[0]) <= 1e-13 * (high_price + p_max):
                break
            if new[0] > 0:
                low_price, p_at_low_price = paid, new[0]
                p_at_high_price /= 2
            else:
                high_price, p_at_high_price = paid, new[0]
                p_at_low_price /= 2
    return new[0], new[1], new[2], new[3], paid


@_compiled
def _make_falling(prices: Array, weights: Array, scratch: Array, keep: float) -> None:
    """Project each row in place onto x[t] ≥ keep·x[t+1] ≥ 0, by pooling adjacent violators.

    A pool is a run of slots in which the first inequality binds, so its last value fixes the rest.
    That value is the pool's `total` over its `weight`. Its `decay` is `keep` to the power of its
    `length`. The four rows of `scratch` hold those for a stack of pools.
    """
    totals, pool_weights, lengths, decays = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(2):
        pools = 0
        for t in range(prices.shape[1]):
            total, weight, length, decay = weights[t] * prices[row, t], weights[t], 1.0, keep
            while pools and totals[pools - 1] * weight <= decay * total * pool_weights[pools - 1]:
                pools -= 1  # the pool before is too low, so it joins this one
                total += decay * totals[pools]
                weight += decay**2 * pool_weights[pools]
                length += lengths[pools]
                decay *= decays[pools]
            totals[pools], pool_weights[pools] = total, weight
            lengths[pools], decays[pools] = length, decay
            pools += 1
        t = prices.shape[1]
        for pool in range(pools - 1, -1, -1):
            price = max(totals[pool] / pool_weights[pool], 0.0)
            for _ in range(int(lengths[pool])):
                t -= 1
                prices[row, t] = price
                price *= keep


@_compiled
def _clip_to_level(point: Array, limits: Array, keep: float, loss: float) -> None:
    """Clip the active powers, slot by slot, so that (6a) holds exactly."""
    discharge_room = charge_room = 0.0
    for t in range(point.shape[1]):
        discharge_room = keep * discharge_room + limits[2, t]
        charge_room = keep * charge_room + limits[3, t]
        p_up = min(point[0, t], max(min(discharge_room, discharge_room / loss), limits[0, t]))
        p_low = max(point[1, t], min(-charge_room, limits[1, t]))
        if p_low > p_up:  # the one that was clipped takes the other with it
            p_up = p_low = p_up if p_up < point[0, t] else p_low
        point[0, t], point[1, t] = p_up, p_low
        discharge_room -= max(p_up, loss * p_up)
        charge_room += p_low
