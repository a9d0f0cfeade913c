"""One Newton step for a store's prices, written for numba. `store_kernels.py` has the terms.

The step maximises a quadratic model of the dual function, over multipliers that are not negative.
It is found by an active-set method, like Lawson and Hanson's for non-negative least squares.

The limits that bind cut each trajectory's slots into *pools*, each of which ends at one. Within a
pool the price only decays, so a pool has one unknown. Slots after the last pool have no price.

1. Find the pools' prices at which the model meets every binding limit exactly.
2. Move towards them. If a multiplier reaches zero first, stop there, and release its limit. That
   joins two pools.
3. Otherwise bind the limits that the model passes most, which splits pools. If there are none, end.

Each round takes time in proportion to the slots, and projects nothing.
"""

from feederflex.agents.projection.kernels import compiled
from feederflex.scenarios.arrays import Array

_MOST_ROUNDS_PER_SLOT = 8  # every round raises the model, so an unfinished step is still of use


@compiled
def newton_step(
    multipliers: Array,
    overuse: Array,
    curvature: Array,
    coupling: Array,
    keep: float,
    negligible: float,
    step: Array,
    scratch: Array,
) -> float:
    """Fill `step` with the multipliers' change. Return the dual function's slope along it.

    A limit is not bound for a `negligible` excess. `scratch` holds five arrays like `step`.
    The `coupling` of limits i and j is in its row i + j - 1.
    """
    count, slots = multipliers.shape
    binds, modelled, move, price_move = scratch[0], scratch[1], scratch[2], scratch[3]
    for side in range(count):
        for t in range(slots):
            step[side, t], modelled[side, t] = 0.0, overuse[side, t]
            binds[side, t] = 1.0 if multipliers[side, t] > 0 else 0.0

    for _ in range(_MOST_ROUNDS_PER_SLOT * slots):
        if count == 2:
            _solve_pools(binds, modelled, curvature, coupling, keep, move, price_move)
        else:
            _solve_three_pools(
                binds, modelled, curvature, coupling, keep, move, price_move, scratch[4]
            )
        length = 1.0
        for side in range(count):
            for t in range(slots):
                if move[side, t] < 0:
                    length = min(length, (multipliers[side, t] + step[side, t]) / -move[side, t])
        for side in range(count):
            for t in range(slots):
                to_zero, change = -multipliers[side, t], move[side, t]
                if change < 0 and (step[side, t] - to_zero) / -change <= length:
                    step[side, t], binds[side, t] = to_zero, 0.0
                else:
                    step[side, t] = max(step[side, t] + length * change, to_zero)
                fall = curvature[side, t] * price_move[side, t]
                for other in range(count):
                    if other != side:
                        fall += coupling[side + other - 1, t] * price_move[other, t]
                modelled[side, t] -= length * fall
        if length == 1 and not _split_pools(binds, modelled, keep, negligible):
            break

    slope = 0.0
    for side in range(count):
        price_step = 0.0
        for t in range(slots - 1, -1, -1):
            price_step = keep * price_step + step[side, t]
            slope += price_step * overuse[side, t]
    return slope


@compiled
def _split_pools(binds: Array, overuse: Array, keep: float, negligible: float) -> bool:
    """Bind the worst limit in each run of passed ones. Return whether there were any."""
    (count, slots), is_split = binds.shape, False
    for side in range(count):
        excess, worst, worst_slot = 0.0, negligible, -1
        for t in range(slots):
            excess = keep * excess + overuse[side, t]
            if excess > worst and binds[side, t] == 0:
                worst, worst_slot = excess, t
            if worst_slot >= 0 and (binds[side, t] != 0 or excess <= 0 or t == slots - 1):
                binds[side, worst_slot], is_split = 1.0, True
                worst, worst_slot = negligible, -1
    return is_split


@compiled
def _solve_pools(
    binds: Array,
    overuse: Array,
    curvature: Array,
    coupling: Array,
    keep: float,
    move: Array,
    price_move: Array,
) -> None:
    """Find the `move` of the multipliers, and of the prices, that leaves no pool an excess.

    This is Gaussian elimination in order of time. In any slot only two pools are open, one for each
    trajectory, so it carries a system of two equations. When a pool ends, its price's move is
    written as what it would be `alone`, plus a share that `follows` the other open pool's.
    """
    slots = binds.shape[1]
    alone, follows = price_move, move  # each entry is read before the answer replaces it
    upper = lower = both = upper_excess = lower_excess = 0.0
    for t in range(slots):
        upper = keep * keep * upper + curvature[0, t]
        lower = keep * keep * lower + curvature[1, t]
        both = keep * keep * both + coupling[0, t]
        upper_excess = keep * upper_excess + overuse[0, t]
        lower_excess = keep * lower_excess + overuse[1, t]
        if binds[0, t] != 0:
            alone[0, t], follows[0, t] = upper_excess / upper, -both / upper
            lower += both * follows[0, t]
            lower_excess -= both * alone[0, t]
            upper = both = upper_excess = 0.0
        if binds[1, t] != 0:
            alone[1, t], follows[1, t] = lower_excess / lower, -both / lower
            upper += both * follows[1, t]
            upper_excess -= both * alone[1, t]
            lower = both = lower_excess = 0.0

    upper_move = lower_move = 0.0
    for t in range(slots - 1, -1, -1):
        upper_move = upper_kept = keep * upper_move
        lower_move = lower_kept = keep * lower_move
        if binds[1, t] != 0:
            lower_move = alone[1, t] + follows[1, t] * upper_move
        if binds[0, t] != 0:
            upper_move = alone[0, t] + follows[0, t] * lower_move
        price_move[0, t], price_move[1, t] = upper_move, lower_move
        move[0, t], move[1, t] = upper_move - upper_kept, lower_move - lower_kept


@compiled
def _solve_three_pools(
    binds: Array,
    overuse: Array,
    curvature: Array,
    coupling: Array,
    keep: float,
    move: Array,
    price_move: Array,
    scratch: Array,
) -> None:
    """Do as `_solve_pools` for a store that recharges, which has three pools open in any slot.

    Each pool follows the next limit's, and the last's, counted in a circle.
    """
    slots, decay = binds.shape[1], keep * keep
    alone, follows_next, follows_last = price_move, move, scratch
    # The system, turned so that the limit in hand comes first.
    own = next_ = last = own_next = own_last = next_last = 0.0
    excess = next_excess = last_excess = 0.0
    for t in range(slots):
        own, own_next = decay * own + curvature[0, t], decay * own_next + coupling[0, t]
        next_, own_last = decay * next_ + curvature[1, t], decay * own_last + coupling[1, t]
        last, next_last = decay * last + curvature[2, t], decay * next_last + coupling[2, t]
        excess = keep * excess + overuse[0, t]
        next_excess = keep * next_excess + overuse[1, t]
        last_excess = keep * last_excess + overuse[2, t]
        for side in range(3):
            if binds[side, t] != 0:
                alone[side, t] = excess / own
                follows_next[side, t], follows_last[side, t] = -own_next / own, -own_last / own
                next_ += own_next * follows_next[side, t]
                last += own_last * follows_last[side, t]
                next_last += own_next * follows_last[side, t]
                next_excess -= own_next * alone[side, t]
                last_excess -= own_last * alone[side, t]
                own = own_next = own_last = excess = 0.0
            own, next_, last = next_, last, own
            own_next, own_last, next_last = next_last, own_next, own_last
            excess, next_excess, last_excess = next_excess, last_excess, excess

    own = next_ = last = 0.0  # now the prices' moves
    for t in range(slots - 1, -1, -1):
        own, next_, last = keep * own, keep * next_, keep * last
        for side in range(2, -1, -1):
            own, next_, last = last, own, next_
            kept = own
            if binds[side, t] != 0:
                own = alone[side, t] + follows_next[side, t] * next_ + follows_last[side, t] * last
            price_move[side, t], move[side, t] = own, own - kept
