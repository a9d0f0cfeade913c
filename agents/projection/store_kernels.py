"""The nearest set-points that a store allows, written for numba as `kernels.py` describes.

A store is an inverter whose level couples the slots. Since p_low ≤ p_up, only the upper trajectory
can run empty and only the lower can run full. So there are two limits in each slot. A slot's
*overuse* is what a trajectory uses in it, less what it is supplied. The *excess* is the running sum
of that, and (6a) says that it is never above zero.

`project_store` solves the dual problem. Each limit has a *multiplier*, and the *price* of stored
energy in a slot is the sum of the multipliers from that slot on. Both sums decay by `keep`. Prices
shift the target, and the slots are then independent, as for an inverter. The dual function is
concave, and its gradient in the prices is the overuse. Newton's method finds its top:

1. Project each slot at the present prices. Stop if no limit is passed, and each one with a
   multiplier is met. From a good warm start that takes about three steps.
2. Find the *curvature*: how fast each slot's overuse falls as its prices rise.
3. Find the multipliers that would be best if that curvature held, by `pool_kernels.py`.
4. Move towards them for as long as the dual function rises, and repeat.

At the end the powers are clipped, so that the level holds exactly even if the prices are off.

Where a power rests on a limit there is no curvature, and Newton's step would be endless. So some
*damping* is added, as by Levenberg and Marquardt. It vanishes with the error, so it does not slow
the last steps. Prices, multipliers and overuses are [limit, slot]: the floor, then the ceiling.

A store that recharges has a third limit. The search is the same, and `recharge_kernels.py` has its
slots.
"""

from math import inf

from feederflex.agents.compiled.exports import Input, Output
from feederflex.agents.projection import recharge_kernels
from feederflex.agents.projection.kernels import SlotLimits, carray, clip, compiled, project_slot
from feederflex.agents.projection.pool_kernels import newton_step
from feederflex.agents.projection.search import Projection, Trial, stiffnesses
from feederflex.scenarios.arrays import Array

_TOLERANCE = 1e-9  # on the level, in sizes of the device
_ROUNDING = 1e-15  # what each slot adds to that, as a share of the target's magnitude
# A slot's supply yields by this many sizes, at a price that shifts the target by its own magnitude.
# That keeps the prices finite if the limits leave only one way, or by rounding none.
_SOFTNESS = 1e-15

# The radius is how far a step may move a price where there is no curvature. Its unit is the
# distance from the slot's set-points to its shifted target, which is about how far that holds.
_FIRST_RADIUS, _LARGEST_RADIUS = 100.0, 1e8
_RADIUS_FACTOR = 4.0  # the most by which it changes after a step
_MOST_TRIALS = 40  # of one step's length


def project_store(
    point_at: Output,
    prices_at: Output,
    step_scale_at: Input,
    most_steps: int,
    limits_at: Input,
    scratch_at: Output,
    by_limit_at: Output,
    count: int,
    slots: int,
    order_q: int,
    q_max: float,
    rating: float,
    keep: float,
    loss: float,
    size: float,
) -> bool:
    """Project a point in place onto (6) and (9b). Return whether the search settled.

    - The search starts from `prices`, and leaves its result there. Settled or not, they fall over
      time: prices[t] ≥ keep·prices[t+1] ≥ 0.
    - A slot's squared distance is divided by its `step_scale`, so a price moves its power that
      many times as far.
    - `limits` has four rows: the least and the most p, and then the two of `Store.supply`.
      `keep` and `loss` are also the `Store`'s. Without an inverter, `rating` is infinite.
    - `count` is that of the limits in a slot. With three, the store recharges.
    - `scratch` has 10 rows. On return the first holds the price that p_up pays at the margin.
      `by_limit` is more scratch: nine arrays like `prices`.
    """
    point, prices = carray(point_at, (2 * count, slots)), carray(prices_at, (count, slots))
    limits, step_scale = carray(limits_at, (4, slots)), carray(step_scale_at, (slots,))
    rows, by_limit = carray(scratch_at, (10, slots)), carray(by_limit_at, (9, count, slots))
    paid, coupling, target = rows[0], rows[1:4], rows[4:]
    multipliers, step, overuse, curvature = by_limit[0], by_limit[1], by_limit[2], by_limit[3]

    magnitude = size
    for row in range(2 * count):
        for t in range(slots):
            target[row, t] = point[row, t] if row // 2 != 1 or rating < inf else 0.0
            magnitude = max(magnitude, abs(target[row, t]))
    tolerance = _TOLERANCE * size + _ROUNDING * slots * magnitude
    softness = _SOFTNESS * size / magnitude
    problem = Projection(
        target, limits, step_scale, order_q != 0, q_max, rating, keep, loss, size, softness
    )
    trial = Trial(prices, point, paid, overuse)

    for side in range(count):
        for t in range(slots):
            fall = prices[side, t] - (keep * prices[side, t + 1] if t + 1 < slots else 0.0)
            is_rounding = not fall > 1e-14 * abs(prices[side, t])
            multipliers[side, t], step[side, t] = 0.0 if is_rounding else fall, 0.0
    _try_step(problem, multipliers, step, 0.0, trial)
    error, radius = _error(multipliers, overuse, keep), _FIRST_RADIUS

    for _ in range(most_steps):
        if error <= tolerance:
            break
        if count == 2:
            _find_curvature(problem, trial, error / radius, curvature, coupling)
        else:
            recharge_kernels.find_curvature(problem, trial, error / radius, curvature, coupling)
        negligible = max(tolerance / 2, error / 100)  # an excess that can wait for a later step
        slope = newton_step(
            multipliers, overuse, curvature, coupling, keep, negligible, step, by_limit[4:]
        )
        if not slope > 0:  # only rounding is left
            break
        length = _take_step(problem, multipliers, step, slope, trial)
        radius = min(radius * max(_RADIUS_FACTOR * length, 1 / _RADIUS_FACTOR), _LARGEST_RADIUS)
        error = _error(multipliers, overuse, keep)

    if count == 2:
        _clip_to_level(point, limits, keep, loss)
    else:
        recharge_kernels.clip_to_level(point, limits, keep, loss)
    return bool(error <= tolerance)


@compiled
def _error(multipliers: Array, overuse: Array, keep: float) -> float:
    """Return the most by which a limit is passed, or one with a multiplier is not reached."""
    error = 0.0
    for side in range(len(overuse)):
        excess = 0.0
        for t in range(overuse.shape[1]):
            excess = keep * excess + overuse[side, t]
            error = max(error, abs(excess) if multipliers[side, t] > 0 else excess)
    return error


@compiled
def _take_step(
    problem: Projection, multipliers: Array, step: Array, first_slope: float, trial: Trial
) -> float:
    """Move the multipliers along `step`, and `trial` with them. Return the share of it taken.

    That is all of it, unless the dual function is falling by then. Otherwise it is a point just
    before the top, found by secants. Bisection takes turns with them, since the slope has kinks.
    """
    too_short, too_long, length = 0.0, 1.0, 1.0
    last_length, last_slope, aim = 0.0, first_slope, 0.0
    for count in range(_MOST_TRIALS):
        slope = _try_step(problem, multipliers, step, length, trial)
        is_rising = slope >= -1e-6 * first_slope
        if (is_rising and (count == 0 or slope <= first_slope / 2)) or count == _MOST_TRIALS - 1:
            break
        if is_rising:
            too_short = length
        else:
            too_long, aim = length, min(first_slope, -slope) / 10
        secant = length + (aim - slope) * (length - last_length) / (slope - last_slope)
        last_length, last_slope = length, slope
        is_useful = too_short < secant < too_long and (count < 2 or count % 2 == 0)
        length = secant if is_useful else (too_short + too_long) / 2
    for side in range(len(step)):
        for t in range(step.shape[1]):
            multipliers[side, t] += length * step[side, t]
    return length


@compiled
def _try_step(
    problem: Projection, multipliers: Array, step: Array, length: float, trial: Trial
) -> float:
    """Fill `trial` for `multipliers + length·step`. Return the dual function's slope there."""
    if len(step) == 3:
        return recharge_kernels.try_step(problem, multipliers, step, length, trial)
    target, limits, keep, loss = problem.target, problem.limits, problem.keep, problem.loss
    prices, point, overuse = trial.prices, trial.point, trial.overuse
    upper_price = lower_price = upper_step = lower_step = slope = 0.0
    for t in range(prices.shape[1] - 1, -1, -1):
        upper_price = keep * upper_price + (multipliers[0, t] + length * step[0, t])
        lower_price = keep * lower_price + (multipliers[1, t] + length * step[1, t])
        prices[0, t], prices[1, t] = upper_price, lower_price

        scale = problem.step_scale[t]
        slot_limits = limits[0, t], limits[1, t], problem.q_max, problem.rating
        wanted_low = target[1, t] + scale * lower_price
        paid = _paid(target[0, t], wanted_low, scale * upper_price, loss, slot_limits)
        p_up, p_low, point[2, t], point[3, t] = project_slot(
            target[0, t] - paid,
            wanted_low,
            target[2, t],
            target[3, t],
            slot_limits,
            problem.order_q,
        )
        point[0, t], point[1, t], trial.paid[t] = p_up, p_low, paid

        yielded = problem.softness * scale
        overuse[0, t] = max(p_up, loss * p_up) - limits[2, t] - yielded * upper_price
        overuse[1, t] = -p_low - limits[3, t] - yielded * lower_price
        upper_step, lower_step = keep * upper_step + step[0, t], keep * lower_step + step[1, t]
        slope += upper_step * overuse[0, t] + lower_step * overuse[1, t]
    return slope


@compiled
def _paid(p_up: float, p_low: float, price: float, loss: float, limits: SlotLimits) -> float:
    """Return what p_up pays at the margin: `price` to charge, and `loss` times that to discharge.

    If it does neither, it pays what holds it at zero. There the rating has no pull on it, so that
    is its own target, plus that of p_low if the order makes p_low push it.
    """
    p_min, p_max = limits[0], limits[1]
    if p_max < 0:
        return price
    if p_min > 0:
        return loss * price
    return clip(p_up + max(p_low, 0.0), price, loss * price)


@compiled
def _find_curvature(
    problem: Projection, trial: Trial, damping: float, curvature: Array, coupling: Array
) -> None:
    """Find how fast each overuse falls with its own price, and with the other's: the `coupling`."""
    target, point, prices = problem.target, trial.point, trial.prices
    for t in range(prices.shape[1]):
        scale, paid = problem.step_scale[t], trial.paid[t]
        p_up, p_low, q_up, q_low = point[0, t], point[1, t], point[2, t], point[3, t]

        limits = problem.limits[0, t], problem.limits[1, t], problem.q_max, problem.rating
        upper, lower, is_mirrored = stiffnesses(
            (p_up, p_low, q_up, q_low), target[2, t], target[3, t], limits, problem.order_q
        )
        if scale * prices[0, t] < paid < problem.loss * (scale * prices[0, t]):  # held at zero
            upper = inf

        rate = problem.loss if p_up > 0 else 1.0  # of the upper trajectory's use to its power
        coupling[0, t] = 0.0
        if p_up == p_low or is_mirrored:  # they move as one
            upper = lower = upper + lower
            coupling[0, t] = scale * rate / (-upper if p_up == p_low else upper)

        # The factor keeps rounding from making a pair that moves as one singular.
        curvature[0, t] = (1 + 1e-13) * scale * rate * rate / upper
        curvature[1, t] = (1 + 1e-13) * scale / lower
        for side in range(2):
            shifted = target[side, t] + (-paid if side == 0 else scale * prices[1, t])
            distance = abs(shifted - point[side, t]) + abs(target[2 + side, t] - point[2 + side, t])
            curvature[side, t] += scale * (damping / (problem.size + distance) + problem.softness)


@compiled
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
