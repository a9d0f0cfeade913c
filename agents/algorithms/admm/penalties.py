"""ADMM's penalties, and how they adapt. The numbers did best over many generated feeders.

A stiff (large) penalty moves prices fast, and a soft one moves set-points fast. Two things adapt:

- each limit's own penalty, which stiffens while the limit binds;
- each slot's step scale, which divides all of that slot's penalties, at every bus alike.
"""

import numpy as np

from feederflex.agents.site import Site
from feederflex.protocol.encodings import DIGITS
from feederflex.scenarios.arrays import Array

DEVICE = 1.5  # in units of the power scale

# A limit's penalty stays between these multiples of its natural one. Only a long run needs the
# stiffest, which tell apart the limits of buses that are almost alike.
SOFTEST, _STIFFEST, _STIFFEST_PER_ITERATION = 0.005, 3000.0, 10.0
STIFFEST_UNDER_AC = 30.0  # each check moves the limits a little, which stiffer ones would amplify
_STIFFEST_WHEN_LAZY = 100.0  # they would amplify lazy8's rounding too
_STIFFEN, SOFTEN = 2.5, 1.5  # factors, at each adaptation
LEAST_WHEN_BINDING = 0.3

_LEAST_STEP_SCALE, _MOST_STEP_SCALE = 0.003, 100.0
_LARGEST_CHANGE, _DAMPING = 4.0, 0.15  # of a step scale, at one review: a factor and an exponent
_MOST_GAP_BIAS = 10.0
_LEAST_MOVEMENT = 0.05  # of the mean: a slot that has come to rest keeps its step scale

AVERAGED_SHARE = 0.2  # of all iterations so far


def _schedule(first: int, least: int, growth: float, until: int = 4000) -> frozenset[int]:
    """Return iterations that grow rarer, since each change of a penalty jolts the iterate.

    They end, because convergence is proved only for penalties that stop changing.
    """
    counts = [first]
    while counts[-1] < until:
        counts.append(counts[-1] + max(least, int(growth * counts[-1])))
    return frozenset(counts)


ADAPTATIONS = _schedule(10, 2, 0.03) | set(range(10))  # of the limits' penalties
REVIEWS = _schedule(10, 10, 0.1)  # of the step scales


def stiffest_at(site: Site) -> float:
    """Return the most that a voltage's penalty may be, as a multiple of its natural one."""
    if site.ac:
        return STIFFEST_UNDER_AC
    return _STIFFEST_WHEN_LAZY if site.digits <= DIGITS["lazy8"] else _STIFFEST


def limit_penalty(
    turn: int,
    old: Array,
    excess: Array,
    natural: Array | float,
    most: float,
    least: float = SOFTEST,
) -> Array:
    """Return a voltage's or a rating's next penalty: stiffer where it binds, softer elsewhere."""
    if turn not in ADAPTATIONS:
        return old
    stiffer = np.maximum(old * _STIFFEN, LEAST_WHEN_BINDING * natural)
    new = np.where(excess, stiffer, old / SOFTEN)
    stiffest = min(_STIFFEST_PER_ITERATION * turn, most)
    return np.minimum(np.maximum(new, least * natural), stiffest * natural)


def gap_bias(gap: float, breach: float) -> float:
    """Return a factor that favours soft penalties if the last check's gap outweighs its breach."""
    return min(max(max(gap, 0.5) / max(breach, 0.5), 1 / _MOST_GAP_BIAS), _MOST_GAP_BIAS)


def next_step_scale(old: Array, movement: Array, bias: float) -> Array:
    """Return step scales that balance how far the set-points and the prices have moved.

    PDLP adapts its primal weight in the same way.
    """
    floor = _LEAST_MOVEMENT * movement.mean() + np.finfo(float).tiny
    of_points, of_prices = np.maximum(movement, 0.0) + floor
    change = ((bias * of_points / of_prices) ** _DAMPING).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    new: Array = (old * change).clip(_LEAST_STEP_SCALE, _MOST_STEP_SCALE)
    return new


def running_mean(mean: Array, latest: Array, count: int, share: float = AVERAGED_SHARE) -> Array:
    """Return a mean over the latest iterations. It swings far less, and so proves more."""
    return mean + (latest - mean) * (1 / max(1.0, share * count))
