"""The record of a run's options. `agents/options.py` has the agents' part, and how to add one.

This module imports no library, because `--help` reads it. `checking.py` makes the record from what
a user gave.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, get_args

from feederflex.agents.options import (
    MOST_SEPARATE_BUSES,
    SLOT_SECONDS,
    AgentOptions,
    Command,
    Option,
    option,
)

if TYPE_CHECKING:
    from feederflex.agents.algorithms.registry import Code
    from feederflex.agents.rules import Rules
    from feederflex.protocol.faults import Plan


@dataclass(frozen=True, eq=False, repr=False)  # each generated method would delay the start
class Settings(AgentOptions):
    """All options of a run: the agents' own, and these, which only the launcher reads."""

    runtime: Literal["processes", "sim"] = option(
        default="processes",
        commands=("run", "operate"),
        help="A process for each bus, or all agents in this one, in virtual time.",
    )
    processes: int | None = option(
        default=None,
        at_least=1,
        commands=("run", "operate"),
        metavar="N",
        help="Share the agents among N processes.  [default: one for each bus, or beyond "
        f"{MOST_SEPARATE_BUSES} buses one for each core]",
    )
    scheduler: str | None = option(
        default=None,
        commands=("run",),
        affects_result=False,
        metavar="ADDRESS",
        help="Use the workers of a running Dask cluster.",
    )
    # These two name files of which the run folder keeps copies, so the originals may move.
    requests: str | None = option(
        default=None,
        command_default="random",
        commands=("operate",),
        affects_result=False,
        metavar="FILE",
        help="A table of p_kw or share by slot; or random, upper, lower or middle.",
    )
    actual: str | None = option(
        default=None,
        commands=("operate",),
        affects_result=False,
        metavar="FILE",
        help="The true profiles where they differ, or a true scenario.",
    )
    replan_every: int | None = option(
        default=None,
        at_least=1,
        commands=("operate",),
        metavar="N",
        help="Find the band for the rest again every N slots.",
    )
    slot_seconds: float | None = option(
        default=None,
        command_default=SLOT_SECONDS,
        above=0,
        commands=("operate",),
        metavar="SECONDS",
        help="How long a slot waits for a bus that is late.",
    )
    trace: bool = option(
        default=False,
        commands=("run", "operate"),
        affects_result=False,
        help="Record every message; `--trace values` also its arrays.",
    )
    report: bool = option(
        default=False,
        commands=("run", "operate"),
        affects_result=False,
        help="Also write report.html.",
    )

    # Of a user's algorithm: its FILE.py:NAME or MODULE:NAME, as found from any working folder.
    algorithm_source: str | None = option(default=None, affects_result=False)

    @classmethod
    def unchecked(cls, stored: Mapping[str, Any]) -> Self:
        """Return the options among some stored keys, for comparing."""
        return cls(**options_among(stored))

    @property
    def code(self) -> "Code":
        """The algorithm, loaded. A user's own must still have its hashes."""
        from feederflex.agents.algorithms.registry import find_code

        name = self.algorithm_source or self.algorithm
        return find_code(name, self.algorithm_sha256, self.algorithm_modules)

    def rules(self, plan: "Plan") -> "Rules":
        """Return what the agents are told."""
        from feederflex.agents.rules import Rules

        told = {field.name: getattr(self, field.name) for field in dataclasses.fields(AgentOptions)}
        told["algorithm"] = self.algorithm_source or self.algorithm
        is_day = bool(self.requests)
        if is_day:
            told["time_limit"] = None  # it limits each later plan, and not the whole run
        return Rules(**told, plan=plan, operates=is_day)

    def as_json(self) -> dict[str, Any]:
        """Return every option, under the key and in the form that summary.json has."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
        }


class Declared(NamedTuple):
    """One field of `Settings`."""

    name: str
    annotation: Any
    option: Option

    @property
    def keyword(self) -> str:
        """Its name in a Python call and in an experiment."""
        return self.option.keyword or self.name

    @property
    def flag(self) -> str:
        return "--" + self.keyword.replace("_", "-")

    @property
    def command_default(self) -> Any:
        """Its default in the commands that take it."""
        if self.option.command_default is MISSING:
            return self.option.default
        return self.option.command_default

    @property
    def value_type(self) -> Any:
        """Its type when it is set."""
        if isinstance(self.annotation, UnionType):
            return next(kind for kind in get_args(self.annotation) if kind is not NoneType)
        return self.annotation


OPTIONS = {
    field.name: Declared(field.name, field.type, field.metadata["option"])
    for field in dataclasses.fields(Settings)
}


def options_of(command: Command) -> list[Declared]:
    """Return the options that a command takes."""
    return [declared for declared in OPTIONS.values() if command in declared.option.commands]


def options_among(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a summary's or a snapshot's keys that are options."""
    return {name: value for name, value in stored.items() if name in OPTIONS}
