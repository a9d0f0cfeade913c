"""Why a run may have failed to converge: what it knows to have been at work on the agents."""

from collections.abc import Iterator

from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.coordinator.runtimes.supervisor import Supervisor
from feederflex.coordinator.settings.deadline import longest_wait_ms
from feederflex.protocol.faults import Distortion


def known_causes(supervisor: Supervisor) -> list[str]:
    """Return those that act on the numbers. Only without any are the user's own choices named."""
    return list(_disturbances(supervisor)) or list(_choices(supervisor))


def _disturbances(supervisor: Supervisor) -> Iterator[str]:
    rules, problem = supervisor.rules, supervisor.problem
    struck: set[int] = set()
    for bus in problem.bus_index:
        struck.update(supervisor.ledger(bus).traffic.struck)
    for index, fault in enumerate(rules.plan.faults):
        if isinstance(fault, Distortion) and index in struck:
            sender = "every bus" if fault.bus is None else f"bus {fault.bus}"
            yield f"fault {index + 1} ({fault.kind}) distorts what {sender} sends"
    if rules.method.asynchronous:
        lost = ", and has gone on without some buses" if supervisor.lost else ""
        yield f"{rules.algorithm} iterates on old values without waiting{lost}"
    elif rules.plan.delivery == "best-effort":
        wait_ms = longest_wait_ms(rules.plan, problem, rules.method)
        if wait_ms > rules.plan.deadline_ms:
            yield (
                f"deadline_ms = {rules.plan.deadline_ms:g} is too short, since these links can "
                f"keep an agent waiting for {wait_ms:,.0f} ms: raise it, or leave it out"
            )
        elif rules.plan.faults:
            yield (
                "under best-effort delivery, old values stand in for lost or late ones, which can "
                "keep an algorithm from settling: use reliable delivery"
            )


def _choices(supervisor: Supervisor) -> Iterator[str]:
    rules = supervisor.rules
    if rules.params:
        given = ", ".join(f"{key}={value}" for key, value in rules.params.items())
        yield f"the algorithm ran with --param {given}"
    if rules.algorithm not in BUILT_IN:
        yield "the algorithm is a plug-in; compare it with admm"
    if rules.encoding != "float64":
        yield f"--encoding {rules.encoding} rounds what the agents send"
    if rules.algorithm.startswith("pcpm") and supervisor.problem.network_model.has_losses:
        yield f"{rules.algorithm} is slow under AC flow; use admm"
