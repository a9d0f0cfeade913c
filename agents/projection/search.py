"""What the kernels for either shape of store share. `store_kernels.py` has the terms."""

from math import inf
from typing import NamedTuple

from feederflex.agents.projection.kernels import SlotLimits, compiled
from feederflex.scenarios.arrays import Array


class Projection(NamedTuple):
    """What is to be projected, and onto what. `project_store` describes the fields."""

    target: Array
    limits: Array
    step_scale: Array
    order_q: bool
    q_max: float
    rating: float
    keep: float
    loss: float
    size: float
    softness: float


class Trial(NamedTuple):
    """Prices of stored energy, and what the slots do at them."""

    prices: Array
    point: Array
    paid: Array  # by the upper trajectory at the margin, times the step scale
    overuse: Array


@compiled
def stiffnesses(
    point: tuple[float, float, float, float],
    wanted_up: float,
    wanted_low: float,
    limits: SlotLimits,
    order_q: bool,
) -> tuple[float, float, bool]:
    """Return how far each trajectory's target must move for each unit that its p does.

    Also return whether they are mirrored: they share one q at the rating, so p_low = ±p_up.
    `wanted_up` and `wanted_low` are the targets for q.
    """
    p_up, p_low, q_up, q_low = point
    at_rating = limits[3] * limits[3] * (1 - 1e-12)
    # A trajectory at its rating moves its own q with its p, and the other's if they share it.
    moved_by_up = 1.0 if p_up * p_up + q_up * q_up >= at_rating else 0.0
    moved_by_low = 1.0 if p_low * p_low + q_low * q_low >= at_rating else 0.0
    is_mirrored = False
    if order_q and wanted_up < wanted_low:
        wanted_up = wanted_low = (wanted_up + wanted_low) / 2
        is_mirrored = moved_by_up + moved_by_low == 2
        if not is_mirrored:
            moved_by_up, moved_by_low = 2 * moved_by_up, 2 * moved_by_low
    upper = _stiffness(p_up, q_up, wanted_up, moved_by_up, limits)
    lower = _stiffness(p_low, q_low, wanted_low, moved_by_low, limits)
    return upper, lower, is_mirrored


@compiled
def _stiffness(p: float, q: float, wanted_q: float, moved: float, limits: SlotLimits) -> float:
    """Return how far a trajectory's target must move for each unit that its p does.

    That is the second derivative in p of half the squared distance, when so many reactive powers
    are `moved` along the rating's circle with it.
    """
    p_min, p_max, q_max, rating = limits
    q = abs(q)
    if not p_min < p < p_max:
        return inf
    if moved == 0:
        return 1.0
    if q == 0 or (q_max < rating and q >= q_max * (1 - 1e-12)):  # at the tip, or in a corner
        return inf
    pull = max(abs(wanted_q) - q, 0.0)
    return 1 + moved * (p * p + pull * rating * rating / q) / (q * q)
