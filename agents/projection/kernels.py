"""Euclidean projections onto the limits of inverters and stores, written for numba.

`compiler` compiles this file once and `machine_code` keeps the result, so nothing else may import
it: numba is slow to load. The code must not allocate or raise, or it would need numba to run.

A point has the shape (4, slots): p_up, p_low, q_up, q_low.
"""

from collections.abc import Callable
from math import copysign, sqrt
from typing import Any, TypeVar, cast

import numba

from feederflex.agents.compiled.exports import Input, Output
from feederflex.scenarios.arrays import Array

_F = TypeVar("_F", bound=Callable[..., Any])
_numba: Any = numba


def _kernel(function: _F) -> _F:
    return cast(_F, _numba.njit(error_model="numpy", no_cpython_wrapper=True)(function))


carray: Callable[[int, tuple[int, ...]], Array] = _numba.carray


@_kernel
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@_kernel
def _room(used: float, rating: float) -> float:
    """What the rating leaves for one coordinate when the other is `used`."""
    return sqrt(max(rating * rating - used * used, 0.0))


@_kernel
def _one_trajectory(
    p: float, q: float, low: float, high: float, q_max: float, s: float
) -> tuple[float, float]:
    """(5): the nearest point with low ≤ p ≤ high and |q| ≤ q_max in the disc of radius s."""
    squared = p * p + q * q
    shrink = 1.0 if squared <= s * s else s / sqrt(squared)
    near_p, near_q = p * shrink, q * shrink
    if not low <= near_p <= high:
        near_p = _clip(near_p, low, high)
        room = _room(near_p, s)
        near_q = _clip(q, -room, room)
    if q_max < s and abs(near_q) > q_max:  # then that limit binds
        room = _room(q_max, s)
        return _clip(_clip(p, -room, room), low, high), copysign(q_max, q)
    return near_p, near_q


@_kernel
def _share(x: float, a: float, b: float, cap: float, s: float) -> float:
    """The coordinate that both trajectories share when its order binds.

    Both want it at x, while their other coordinates pull outwards to the magnitudes a and b,
    and gain nothing beyond `cap`.
    """
    far, near = max(a, b), min(a, b)
    if x * x + min(far, cap) ** 2 <= s * s:
        return x
    # Only `far` meets the circle: Newton's method on its multiplier, which rises monotonically.
    k = max(0.0, sqrt(x * x + far * far) / s - 1.0)
    shared, other = x, far
    for _ in range(30):
        shared, other = 2 * x / (2 + k), far / (1 + k)
        norm = sqrt(shared * shared + other * other)
        if norm <= s * (1 + 1e-14):
            break
        k += (norm / s - 1) * norm * norm / (shared * shared / (2 + k) + other * other / (1 + k))
    if other < min(near, cap):  # both meet it
        mean = (far + near) / 2
        shrink = s / sqrt(x * x + mean * mean)
        shared, other = x * shrink, mean * shrink
    return copysign(_room(cap, s), x) if other > cap else shared


@_kernel
def _shared_reactive(x: float, pu: float, pl: float, low: float, high: float, s: float) -> float:
    """`_share` for reactive power. Each active power pulls towards its own end of the range."""
    if low >= 0:
        return _share(x, max(pu, low), max(pl, low), high, s)
    cap_up, cap_low = high if pu > 0 else -low, high if pl > 0 else -low
    if cap_up != cap_low:
        # While the circle leaves room for the smaller cap, only the other trajectory pulls.
        pull = abs(pu) if cap_up > cap_low else abs(pl)
        q = _share(x, pull, 0.0, max(cap_up, cap_low), s)
        if _room(q, s) >= min(cap_up, cap_low):
            return q
    return _share(x, abs(pu), abs(pl), min(cap_up, cap_low), s)


@_kernel
def _slot(
    pu: float,
    pl: float,
    qu: float,
    ql: float,
    low: float,
    high: float,
    q_max: float,
    s: float,
    order_q: bool,
) -> tuple[float, float, float, float]:
    """(5) and (9b) in one slot: try neither order binding, then either, then both."""
    p_up, q_up = _one_trajectory(pu, qu, low, high, q_max, s)
    p_low, q_low = _one_trajectory(pl, ql, low, high, q_max, s)
    p_crossed, q_crossed = p_up < p_low, order_q and q_up < q_low
    if not (p_crossed or q_crossed):
        return p_up, p_low, q_up, q_low
    if p_crossed:
        p = _clip(_share((pu + pl) / 2, abs(qu), abs(ql), q_max, s), low, high)
        room = min(_room(p, s), q_max)
        if not order_q or qu >= ql:
            return p, p, _clip(qu, -room, room), _clip(ql, -room, room)
    if q_crossed and pu >= pl:
        most = min(_room(max(low, 0.0), s), q_max)
        q = _clip(_shared_reactive((qu + ql) / 2, pu, pl, low, high, s), -most, most)
        room = _room(q, s)
        bottom = max(low, -room)
        top = max(bottom, min(high, room))
        return _clip(pu, bottom, top), _clip(pl, bottom, top), q, q
    p, q = _one_trajectory((pu + pl) / 2, (qu + ql) / 2, low, high, q_max, s)
    return p, p, q, q


@_kernel
def _lossy_slot(
    pu: float,
    pl: float,
    qu: float,
    ql: float,
    low: float,
    high: float,
    q_max: float,
    s: float,
    order_q: bool,
    price: float,
    loss: float,
) -> tuple[float, float, float, float, float]:
    """`_slot` when the upper power pays `price`, and `loss` times that for discharge.

    Last comes the price that it pays at the margin, which lies between those two.
    """
    dear = price * loss
    p_up, p_low, q_up, q_low = _slot(pu - dear, pl, qu, ql, low, high, q_max, s, order_q)
    if p_up >= 0 or dear == price:
        return p_up, p_low, q_up, q_low, dear
    cheap, paid, below = price, price, p_up
    p_up, p_low, q_up, q_low = _slot(pu - cheap, pl, qu, ql, low, high, q_max, s, order_q)
    above = p_up
    # It idles at some price in between: the Illinois method, which is exact at once on a line.
    for _ in range(50 if above > 0 else 0):
        paid = cheap + (dear - cheap) * above / (above - below)
        p_up, p_low, q_up, q_low = _slot(pu - paid, pl, qu, ql, low, high, q_max, s, order_q)
        if abs(p_up) <= 1e-13 * (dear + high):
            break
        if p_up > 0:
            cheap, above, below = paid, p_up, below / 2
        else:
            dear, below, above = paid, p_up, above / 2
    return p_up, p_low, q_up, q_low, paid


@_kernel
def _decreasing(values: Array, ease: Array, work: Array, keep: float) -> None:
    """Project each row onto x[t] ≥ keep·x[t+1] ≥ 0, by pooling adjacent violators.

    A pool's values are its last one, times keep to the power of the distance from it. Squared
    distances are weighted by `ease`.
    """
    for row in range(2):
        pools = 0
        for t in range(values.shape[1]):
            total, weight, count, decay = ease[t] * values[row, t], ease[t], 1.0, keep
            while pools and work[0, pools - 1] * weight <= decay * total * work[1, pools - 1]:
                pools -= 1
                total, weight = total + decay * work[0, pools], weight + decay**2 * work[1, pools]
                count, decay = count + work[2, pools], decay * work[3, pools]
            work[0, pools], work[1, pools], work[2, pools], work[3, pools] = (
                total,
                weight,
                count,
                decay,
            )
            pools += 1
        t = values.shape[1]
        for pool in range(pools - 1, -1, -1):
            level = max(work[0, pool] / work[1, pool], 0.0)
            for _ in range(int(work[2, pool])):
                t -= 1
                values[row, t], level = level, keep * level


@_kernel
def _hold_level(point: Array, limits: Array, keep: float, loss: float) -> None:
    """Make (6a) hold exactly. Powers move only by what the search for prices has left."""
    discharge_room = charge_room = 0.0
    for t in range(point.shape[1]):
        discharge_room = keep * discharge_room + limits[2, t]
        charge_room = keep * charge_room + limits[3, t]
        p_up = min(point[0, t], max(min(discharge_room, discharge_room / loss), limits[0, t]))
        p_low = max(point[1, t], min(-charge_room, limits[1, t]))
        if p_low > p_up:
            p_up = p_low = p_up if p_up < point[0, t] else p_low
        point[0, t], point[1, t] = p_up, p_low
        discharge_room -= max(p_up, loss * p_up)
        charge_room += p_low


def project_inverter(
    point_at: Output, limits_at: Input, slots: int, order_q: int, q_max: float, s: float
) -> None:
    """Project a point in place onto (5) and (9b). `limits` holds the least and most power."""
    z, limits = carray(point_at, (4, slots)), carray(limits_at, (2, slots))
    for t in range(slots):
        z[0, t], z[1, t], z[2, t], z[3, t] = _slot(
            z[0, t], z[1, t], z[2, t], z[3, t], limits[0, t], limits[1, t], q_max, s, order_q != 0
        )


def project_load(point_at: Output, limits_at: Input, slots: int, order_q: int) -> None:
    """Project a point in place onto (4) and (9b). `limits` is [least or most, P or Q, slot]."""
    z, limits = carray(point_at, (2, 2, slots)), carray(limits_at, (2, 2, slots))
    for power in range(2):
        for t in range(slots):
            up, low = z[power, 0, t], z[power, 1, t]
            if up < low and (power == 0 or order_q != 0):
                up = low = (up + low) / 2
            least, most = limits[0, power, t], limits[1, power, t]
            z[power, 0, t], z[power, 1, t] = _clip(up, least, most), _clip(low, least, most)


def project_store(
    point_at: Output,
    limits_at: Input,
    ease_at: Input,
    prices_at: Output,
    work_at: Output,
    slots: int,
    order_q: int,
    q_max: float,
    s: float,
    keep: float,
    loss: float,
    tolerance: float,
    most_steps: int,
) -> None:
    """Project a point in place onto (6) and (9b), from and to the prices of what is stored.

    `limits` holds the least and most power, then the store's supply. Since p_low ≤ p_up, only the
    upper trajectory can run empty and only the lower run full. Pricing those two running sums
    separates the slots, and each price falls over time. They are found by accelerated projected
    gradient ascent, restarted when it overshoots. `work` begins with what the upper power pays.
    A slot's squared distance is divided by its `ease`, so a price moves it that many times as far.
    """
    z, prices = carray(point_at, (4, slots)), carray(prices_at, (2, slots))
    limits, work = carray(limits_at, (4, slots)), carray(work_at, (8, slots))
    ease = carray(ease_at, (slots,))
    probe, fresh, rate = work[0:2], work[2:4], 1 / loss**2
    for t in range(slots):
        probe[0, t], probe[1, t] = prices[0, t], prices[1, t]
    streak = 0
    for _ in range(most_steps):
        for t in range(slots):
            p_up, p_low, _q_up, _q_low, _paid = _lossy_slot(
                z[0, t],
                z[1, t] + ease[t] * probe[1, t],
                z[2, t],
                z[3, t],
                limits[0, t],
                limits[1, t],
                q_max,
                s,
                order_q != 0,
                ease[t] * probe[0, t],
                loss,
            )
            pace = rate / ease[t]
            fresh[0, t] = probe[0, t] + pace * max(p_up, loss * p_up) - pace * limits[2, t]
            fresh[1, t] = probe[1, t] - pace * p_low - pace * limits[3, t]
        _decreasing(fresh, ease, work[4:], keep)

        moved = agreement = 0.0
        for row in range(2):
            for t in range(slots):
                step = ease[t] * (fresh[row, t] - probe[row, t])
                moved = max(moved, abs(step))
                agreement += step * (fresh[row, t] - prices[row, t])
        streak = streak + 1 if agreement > 0 else 0
        momentum = streak / (streak + 3)
        for row in range(2):
            for t in range(slots):
                probe[row, t] = fresh[row, t] + momentum * (fresh[row, t] - prices[row, t])
                prices[row, t] = fresh[row, t]
        if moved <= tolerance * rate:
            break
    for t in range(slots):
        z[0, t], z[1, t], z[2, t], z[3, t], work[0, t] = _lossy_slot(
            z[0, t],
            z[1, t] + ease[t] * prices[1, t],
            z[2, t],
            z[3, t],
            limits[0, t],
            limits[1, t],
            q_max,
            s,
            order_q != 0,
            ease[t] * prices[0, t],
            loss,
        )
    _hold_level(z, limits, keep, loss)
