"""The options of a run that its agents read, and how any option is declared.

An option is declared once, as a field: here if the agents read it, and otherwise in
`coordinator/settings/options.py`. From that field come its flag and help, its checks, its key in
summary.json, in an experiment and in agent.toml, and what `resume` and `rerun` do with it. A field
of `AgentOptions` is also an attribute of the `Rules` that every agent is given.

To add an option, declare its field. Then let the Python function of each command that takes it
accept the keyword and pass it on: `run`, `operate` and `central` are in `coordinator/api.py`, and
docs/reference/python.md describes them. The default must be what runs did before, since a stored
run that lacks the key is read with it.

This module imports no library, because `--help` reads it.
"""

# ruff: noqa: RUF009  (`option` returns a dataclass field)

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field
from typing import Any, Literal, NamedTuple

MAX_ITERATIONS = 20_000
TOLERANCE = 0.001
SLOT_SECONDS = 5.0
MOST_SEPARATE_BUSES = 100  # a larger feeder has a process for each core, not for each bus

Command = Literal["run", "operate", "deploy", "central", "resume"]
WITH_AGENTS: tuple[Command, ...] = ("run", "operate", "deploy")


class Option(NamedTuple):
    """All that is declared of an option besides its name and type, which are its field's."""

    default: Any
    commands: tuple[Command, ...] = ()  # that take it; none if it follows from other options
    help: str | Mapping[Command, str] = ""
    metavar: str | None = None  # what stands for its value in the help
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    keyword: str | None = None  # in Python and as a flag, if that is not the field's name
    command_default: Any = MISSING  # what the commands that take it pass, if not `default`
    affects_result: bool = True  # if so, a run cannot be resumed with another value


def option(**declared: Any) -> Any:
    """Return the dataclass field for an option. The keywords are the fields of `Option`."""
    metadata = {"option": Option(**declared)}
    if isinstance(declared["default"], dict):
        return field(default_factory=declared["default"].copy, metadata=metadata)
    return field(default=declared["default"], metadata=metadata)


@dataclass(frozen=True, eq=False, repr=False)  # each generated method would delay the start
class AgentOptions:
    """The options that every agent is told."""

    algorithm: str = option(
        default="pcpm",
        command_default=None,  # which leaves the choice to the scenario's model of power flow
        commands=WITH_AGENTS,
        metavar="NAME",
        help="pcpm, pcpm-split, admm (the fastest), async, or your own as FILE.py:NAME or "
        "MODULE:NAME.  [default: pcpm under linear flow, and else admm]",
    )
    params: dict[str, float | str | bool] = option(
        default={},
        command_default=None,
        keyword="param",
        commands=WITH_AGENTS,
        metavar="KEY=VALUE",
        help="Tune the algorithm: mu and eta are the paper's single steps.",
    )
    local_solver: Literal["direct", "cvxpy"] = option(
        default="direct",
        commands=WITH_AGENTS,
        help="Projections, or their slow reference.",
    )
    encoding: Literal["float64", "float32", "delta8", "lazy8"] = option(
        default="float64",
        commands=WITH_AGENTS,
        help="How an iteration's numbers travel.",
    )
    seed: int = option(
        default=0,
        at_least=0,
        at_most=2**53,
        commands=WITH_AGENTS,
        help="Seeds the faults, and random requests.",
    )
    max_iterations: int = option(
        default=MAX_ITERATIONS,
        at_least=1,
        commands=WITH_AGENTS,
        help="When to give up.",
    )
    tolerance: float = option(
        default=TOLERANCE,
        at_least=0,
        at_most=0.5,
        commands=WITH_AGENTS,
        help="The relative gap in width to prove. Under the quadratic utility, a twentieth of it "
        "is proved of the utility. 0 runs exactly --max-iterations.",
    )
    anytime: bool = option(
        default=False,
        commands=("run", "deploy", "resume"),
        help="At a limit or on Ctrl-C, report the widest band so far that meets every limit.",
    )
    time_limit: float | None = option(
        default=None,
        above=0,
        commands=("run", "operate", "deploy", "resume"),
        metavar="SECONDS",
        help={
            "run": "Stop so long after the agents are up; under sim, in virtual time. "
            "Implies --anytime.",
            "operate": "For each plan of --replan-every. A late one leaves the old one in force.",
            "deploy": "Stop so long after the agents are up. Implies --anytime.",
            "resume": "Go on for so much longer, also after an earlier time limit. "
            "Implies --anytime.",
        },
    )
    record: tuple[str, ...] = option(
        default=(),
        command_default=None,
        commands=("run",),
        affects_result=False,
        metavar="NAMES",
        help="Keep these by iteration in recorded.npz: setpoints, multipliers, prices, or the "
        "algorithm's own attributes. Part them by commas.",
    )
    curve: bool = option(
        default=False,
        commands=("run",),
        affects_result=False,
        help="Judge every iterate against `central`, in curve.csv.",
    )
    values: bool = option(
        default=False,
        commands=("run", "central"),
        help="Write values.csv: what a little more of each limit is worth.",
    )

    # Set by `--trace values`.
    trace_values: bool = option(default=False, affects_result=False)
    # Of a user's algorithm: the SHA-256 of its file, and of each of the user's other modules.
    algorithm_sha256: str | None = option(default=None)
    algorithm_modules: dict[str, str] | None = option(default=None)
