"""What the alternative would cost: sending all data to one place, and the set-points back."""

from feederflex.scenarios.model import KINDS
from feederflex.scenarios.problem import Bus, Problem

_BYTES_PER_NUMBER = 8
_LINE_NUMBERS = 3  # r, x and the tap
_REGULATOR_NUMBERS = 4  # its set voltage and bandwidth, and its compensator's R and X


def gathering_bytes(problem: Problem) -> int:
    """Return the least that gathering takes: hop by hop and back, as float64 with no headers."""
    slots, kinds = problem.substation.slots, {kind.noun: kind for kind in KINDS.values()}
    numbers = sum(problem.depths[bus.name] * _network_numbers(bus) for bus in problem.buses)
    for device in problem.devices:
        setpoints = 4 * slots if device.size else 0
        numbers += problem.depths[device.bus] * (kinds[device.kind].numbers(slots) + setpoints)
    return _BYTES_PER_NUMBER * numbers


def _network_numbers(bus: Bus) -> int:
    """Count the numbers that describe a bus's line, and where its devices lie."""
    if bus.wiring is None:
        return _LINE_NUMBERS
    conductors, regulators = len(bus.wiring.conductors), len(bus.wiring.feed.regulators)
    impedances = conductors * (conductors + 1)  # r and x, for half of a symmetric matrix
    return impedances + 1 + _REGULATOR_NUMBERS * regulators + len(bus.devices)  # 1 is the tap
