"""The settings that every agent of a run shares."""

from dataclasses import field
from functools import cached_property

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.parameters import Value
from feederflex.agents.algorithms.registry import find_algorithm
from feederflex.agents.defaults import MAX_ITERATIONS, TOLERANCE
from feederflex.agents.projection.devices import LocalSolver
from feederflex.protocol.faults import Plan
from feederflex.protocol.messages import Encoding
from feederflex.protocol.plain import record


@record(frozen=True)
class Rules:
    """The settings that every agent of a run shares."""

    algorithm: str = "pcpm"
    params: dict[str, Value] = field(default_factory=dict)
    local_solver: LocalSolver = "direct"
    encoding: Encoding = "float64"
    max_iterations: int = MAX_ITERATIONS
    tolerance: float = TOLERANCE
    seed: int = 0
    plan: Plan = field(default_factory=Plan)
    algorithm_sha256: str | None = None
    algorithm_modules: dict[str, str] | None = None
    anytime: bool = False  # whether each bus reports its share of every safe band
    time_limit: float | None = None  # in seconds; whoever keeps the clock ends the run
    record: tuple[str, ...] = ()
    curve: bool = False  # whether each bus tells of every iterate
    trace_values: bool = False
    values: bool = False  # whether the prices too must be proved, and reported
    operates: bool = False  # whether the agents go on to deliver their band

    @cached_property
    def is_reliable(self) -> bool:
        """Whether every iteration message arrives, so that nothing computed depends on timing."""
        return self.plan.delivery == "reliable" and not self.method.asynchronous

    @cached_property
    def method(self) -> type[Algorithm]:
        return find_algorithm(self.algorithm, self.algorithm_sha256, self.algorithm_modules)
