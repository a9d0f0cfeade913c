"""Finds the slots in which the limits leave no width, so that they can leave the objective.

In such a slot the logarithm has no optimum, and its price would rise for ever. So a check may try
one more set of prices, the *probe*. It prices width only in the slots under suspicion, and counts
only those slots' limits. If the buses can earn next to nothing at it, those slots are closed.
"""

from itertools import product

import numpy as np

from feederflex.agents.objective.base import SubstationObjective
from feederflex.scenarios.arrays import Array
from feederflex.scenarios.problem import negligible_width

LEFT_OUT = -1.0  # a probe's price for a slot that it does not ask about
ROUNDS = 4  # of each store's search: the iterate is far from the best at a probe's prices
_SUSPECT = 0.1  # a slot is, if it has under this share of the width that its devices allow
# One open slot spoils a probe, and so does a price that outbids the limits. So these take turns:
# how many times wider than the narrowest a suspect may be, and the share of its price to offer.
_TURNS = tuple(product((np.inf, 3, 1), (0.3, 0.01)))


def probe(
    objective: SubstationObjective, width: Array, guess: Array | None, checks: int
) -> Array | None:
    """Return the probe's prices by slot, or None if no slot is suspect.

    Every third check has none either. A probe takes the place of a zero price on all width, which
    is what shows a feeder to be infeasible.
    """
    if not objective.can_close_slots or checks % 3 == 0:
        return None
    slots = np.flatnonzero(objective.counted)
    shares = np.maximum(width[slots] / objective.reach[slots], 1e-6)
    if shares.min(initial=1) > _SUSPECT:
        return None
    earlier_probes = checks - checks // 3 - 1
    spread, offered_share = _TURNS[earlier_probes % len(_TURNS)]
    suspects = slots[shares <= min(spread * shares.min(), _SUSPECT)]
    usual = objective.trial_prices(width, None, 0) if guess is None else guess
    prices = np.where(objective.closed, 0.0, LEFT_OUT)
    prices[suspects] = offered_share * np.maximum(usual[suspects], 0.0)
    return prices


def proved_closed(objective: SubstationObjective, prices: Array, earning: float) -> list[int]:
    """Return the slots that are closed. No slot is wider than the earning over its price."""
    is_closed = (prices > 0) & (earning <= prices * negligible_width(objective.reach))
    return np.flatnonzero(is_closed).tolist()
