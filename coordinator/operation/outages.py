"""Faults that count in slots, and whom it is no use to wait for."""

from feederflex.coordinator.operation.state import DayState
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.runtimes.world import Driver
from feederflex.protocol.faults import Crash, Outage, Partition, Pause


def put_in_force(supervisor: Supervisor, state: DayState) -> list[str] | None:
    """Switch to a new slot's faults. Return the buses whose outages end, or None if no change."""
    world, slot, fired = supervisor.world, state.slot, supervisor.history.fired
    before, ended = set(world.faults), []
    for index, fault in enumerate(supervisor.rules.plan.faults):
        if not fault.counts_slots:
            continue
        began = fault.at_slot or 0
        if isinstance(fault, Outage) and fault.at_slot is None:
            began = state.struck_in.setdefault(index, max(slot - 1, 0)) if index in fired else slot
        if began <= slot and (fault.slots is None or slot < began + fault.slots):
            world.faults.setdefault(index, fault)
        elif world.faults.pop(index, None) and isinstance(fault, Crash | Pause) and index in fired:
            ended.append(fault.bus)
    return None if before == set(world.faults) else ended


def out_of_reach(supervisor: Supervisor, driver: Driver) -> set[str]:
    """Return the buses that no order can reach before this slot is over."""
    problem, plan = supervisor.problem, supervisor.rules.plan
    away = {bus for bus, returns in driver.down().items() if not returns}
    for index, fault in supervisor.world.faults.items():
        is_lasting = isinstance(fault, Partition) and fault.seconds is None
        if isinstance(fault, Partition) and is_lasting and index in supervisor.history.fired:
            near, far = sorted(fault.link, key=problem.bus_index.__getitem__)
            away |= {far} if fault.covers(near, far) else set()
    away |= set() if plan.rejoin else set(supervisor.given_up)
    is_bridged = plan.on_lost == "bridge" and problem.substation.name not in away
    return away if is_bridged or not away else set(problem.subtree(away))
