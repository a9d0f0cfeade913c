"""What the alternative would cost: sending all data to one place, and the set-points back."""

from feederflex.scenarios.model import KINDS
from feederflex.scenarios.problem import Problem

_BYTES_PER_NUMBER = 8
_LINE_NUMBERS = 3  # r, x and the tap


def gathering_bytes(problem: Problem) -> int:
    """Return the least that gathering takes: hop by hop and back, as float64 with no headers."""
    slots, kinds = problem.substation.slots, {kind.noun: kind for kind in KINDS.values()}
    numbers = _LINE_NUMBERS * sum(problem.depths.values())
    for device in problem.devices:
        setpoints = 4 * slots if device.size else 0
        numbers += problem.depths[device.bus] * (kinds[device.kind].numbers(slots) + setpoints)
    return _BYTES_PER_NUMBER * numbers
