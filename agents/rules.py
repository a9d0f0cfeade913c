"""What every agent of a run is told: the options that it reads, and the fault plan."""

from dataclasses import field
from functools import cached_property

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.registry import find_algorithm, method_for
from feederflex.agents.options import AgentOptions
from feederflex.protocol.faults import Plan
from feederflex.protocol.plain import record
from feederflex.scenarios.problem import Bus


@record(frozen=True)
class Rules(AgentOptions):
    """The same for all agents of a run. Each field of `AgentOptions` is one of its own."""

    plan: Plan = field(default_factory=Plan)
    operates: bool = False  # whether the agents go on to deliver their band

    @cached_property
    def is_reliable(self) -> bool:
        """Whether every iteration message arrives, so that nothing computed depends on timing."""
        return self.plan.delivery == "reliable" and not self.method.asynchronous

    @cached_property
    def method(self) -> type[Algorithm]:
        return find_algorithm(self.algorithm, self.algorithm_sha256, self.algorithm_modules)

    def method_for(self, bus: Bus) -> type[Algorithm]:
        return method_for(self.method, bus)
