"""How long an agent should wait for a message under best-effort delivery."""

from math import ceil, prod

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.registry import method_for
from feederflex.protocol.faults import Bandwidth, Compute, Delay, Medium, Packets, Plan
from feederflex.scenarios.problem import Problem

_SAFETY_FACTOR = 1.5
# Agents that share a processor wait for each other's work.
_WORK_MS_PER_BUS = 1.0
_BYTES_PER_NUMBER = 8
# For the frame's header, and the stopping check's fields that may come before it on a link.
_OVERHEAD_BYTES, _CHECK_NUMBERS_PER_SLOT = 200, 24


def default_deadline_ms(plan: Plan, problem: Problem, method: type[Algorithm]) -> float:
    """Return a deadline by which every message that is not lost has arrived."""
    needed_ms = longest_wait_ms(plan, problem, method) + _WORK_MS_PER_BUS * len(problem.buses)
    return max(Plan.deadline_ms, float(ceil(_SAFETY_FACTOR * needed_ms)))


def longest_wait_ms(plan: Plan, problem: Problem, method: type[Algorithm]) -> float:
    """Return the longest that the plan's links and controllers can keep an agent waiting.

    In a sweep, a leaf waits while messages travel up to the substation and back. Otherwise an
    agent waits for one message, from a neighbour that may have waited for one too.
    """
    method = method_for(method, problem.substation)
    frame_bits = 8 * _frame_bytes(plan, problem, method)
    to_bus_and_back = {problem.substation.name: 0.0}
    round_trips = [0.0]
    for bus in problem.buses:
        if bus.line:
            ends = bus.line.parent, bus.name
            round_trip = _hop_ms(plan, *ends, frame_bits) + _hop_ms(plan, *ends[::-1], frame_bits)
            round_trips.append(round_trip)
            to_bus_and_back[bus.name] = to_bus_and_back[bus.line.parent] + round_trip
    # On a shared medium, a message may queue behind one for each direction of every line.
    frames = 2 * (len(problem.buses) - 1)
    queue_ms = sum(frames * frame_bits / f.kbit_s for f in plan.faults if isinstance(f, Medium))
    return queue_ms + max(to_bus_and_back.values() if method.sweeps else round_trips)


def _hop_ms(plan: Plan, sender: str, receiver: str, frame_bits: float) -> float:
    total = 0.0
    for fault in plan.faults:
        if isinstance(fault, Delay) and fault.covers(sender, receiver):
            total += fault.ms + fault.jitter_ms
        if isinstance(fault, Compute) and fault.bus in (None, sender):
            total += fault.ms + fault.jitter_ms
        if isinstance(fault, Bandwidth) and fault.covers(sender, receiver):
            total += frame_bits / fault.kbit_s
    return total


def _frame_bytes(plan: Plan, problem: Problem, method: type[Algorithm]) -> int:
    """Estimate the size of a large message on a link. A length that may vary counts as a day."""
    slots = problem.substation.slots
    numbers = _CHECK_NUMBERS_PER_SLOT * slots
    rows = max(
        (4 * len(bus.wiring.conductors) + 1 for bus in problem.buses if bus.wiring), default=0
    )
    if rows:  # with phases, ADMM's H and the check's Norton equivalent outweigh all else
        numbers += 2 * slots * rows**2
    else:
        shapes = method.fields(slots).values()
        numbers += sum(prod(slots if n == -1 else n for n in shape) for shape in shapes)
    size = _OVERHEAD_BYTES + _BYTES_PER_NUMBER * numbers
    return max([size, *(sum(f.sizes(size)) for f in plan.faults if isinstance(f, Packets))])
