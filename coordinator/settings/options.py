"""The options of a run, checked."""

import dataclasses
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from feederflex.agents.agent import ITERATE_NAMES
from feederflex.agents.algorithms import classes, parameters
from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.parameters import Spec, Value
from feederflex.agents.algorithms.registry import BUILT_IN, Code, find_code
from feederflex.agents.algorithms.state import stored_names
from feederflex.agents.projection.devices import LocalSolver
from feederflex.agents.rules import Rules
from feederflex.protocol.faults import Medium, Plan
from feederflex.protocol.messages import Encoding
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.overrides import parse_value
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, blaming, shown, suggestion
from feederflex.scenarios.inputs.schema import POSITIVE, Range, Schema, Verbatim
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.registry import NETWORKS
from feederflex.scenarios.problem import Problem

Params = Mapping[str, object] | Sequence[str]


@dataclass(frozen=True)
class Settings:
    algorithm: Verbatim
    runtime: Literal["processes", "sim"]
    local_solver: LocalSolver
    encoding: Encoding
    max_iterations: int
    tolerance: float
    seed: int
    trace: bool
    processes: int | None = None
    scheduler: str | None = None
    report: bool = False
    anytime: bool = False
    time_limit: float | None = None
    params: dict[str, Value] = field(default_factory=dict)
    record: tuple[str, ...] = ()
    curve: bool = False
    values: bool = False
    trace_values: bool = False
    # Of `operate` alone, under which the time limit is that of each later plan.
    requests: Verbatim | None = None
    actual: Verbatim | None = None
    replan_every: int | None = None
    slot_seconds: float | None = None

    # Of a user's algorithm: where it is from any working folder, and the SHA-256 of its file and
    # of each of the user's own modules that it imports. Release 0.1.0 did not hash those.
    algorithm_source: Verbatim | None = None
    algorithm_sha256: str | None = None
    algorithm_modules: dict[str, str] | None = None

    @property
    def code(self) -> Code:
        name = self.algorithm_source or self.algorithm
        return find_code(name, self.algorithm_sha256, self.algorithm_modules)

    @property
    def recorded(self) -> dict[str, Any]:
        """For the summary, so that `verify` need not load a user's algorithm."""
        method = self.code.method
        schedule = {"exchanges": method.exchanges, "asynchronous": method.asynchronous}
        defaults = {
            key: value for key, value in method.defaults.items() if key in method.parameters
        }
        return vars(self) | schedule | {"record": list(self.record), "param_defaults": defaults}

    def check_fits(self, problem: Problem, plan: Plan) -> None:
        if self.scheduler and any(isinstance(fault, Medium) for fault in plan.faults):
            raise InputError("--scheduler: a medium needs all agents on one machine; leave it out")
        for number, fault in enumerate(plan.faults, start=1):
            where, slots = f"faults: fault {number} ({fault.kind})", problem.substation.slots
            if fault.counts_slots and not self.requests:
                key = "slots" if fault.at_slot is None else "at_slot"
                raise InputError(f"{where}: {key}: only `operate` goes through the slots")
            if (fault.at_slot or 0) >= slots:
                raise InputError(f"{where}: at_slot: the last slot is {slots - 1}")
        is_two_sided = problem.goal.market or problem.goal.baseline == "uncontrolled"
        if is_two_sided and "reserve" not in self.code.method.supports:
            raise InputError(
                f"--algorithm {self.algorithm}: cannot do reserve or a fixed baseline yet. At the "
                "substation it must step with site.utility.nearest, and return "
                "site.utility.prices_from(costs) as its Iterate's width_prices; then add "
                '"reserve" to its `supports`. See "Reserve" in the guide to writing an algorithm'
            )
        if problem.network_model.has_losses and "ac" not in self.code.method.supports:
            raise InputError(
                f"--algorithm {self.algorithm}: cannot do AC flow yet. It must read site.v_min and "
                "site.v_max in each iteration, charge its line's flow with site.ac's cost and "
                'rating, define rating_multipliers(self), and add "ac" to its `supports`; see '
                '"AC flow" in the guide to '
                "writing an algorithm. Or use --set feeder.power_flow=linear"
            )

    def rules(self, plan: Plan) -> Rules:
        shared = {f.name for f in dataclasses.fields(Rules)}
        values = {k: v for k, v in vars(self).items() if k in shared}
        values["algorithm"] = self.algorithm_source or self.algorithm
        if self.requests:
            values |= {"operates": True, "time_limit": None}
        return Rules(**values, plan=plan)


_SCHEMA = Schema(
    Settings,
    {
        "max_iterations": Range(1),
        "tolerance": Range(0, 0.5),
        "seed": Range(0, 2**53),
        "processes": Range(1),
        "time_limit": POSITIVE,
        "replan_every": Range(1),
        "slot_seconds": POSITIVE,
    },
)
SETTING_NAMES = tuple(_SCHEMA.keys)


def settings_among(arguments: Mapping[str, Any], scenario: Scenario) -> dict[str, Any]:
    """Those of `run`'s arguments that are settings, by the names that they are stored under."""
    named = {**arguments, "params": arguments["param"]}
    if isinstance(trace := named.get("trace"), str) and trace == "values":
        named |= {"trace": True, "trace_values": True}
    if named["algorithm"] is None:
        named["algorithm"] = default_algorithm(scenario)
    named["algorithm"] = algorithm_name(named["algorithm"], named.get("runtime") == "sim")
    return {name: named[name] for name in SETTING_NAMES if name in named}


def default_algorithm(scenario: Scenario) -> str:
    return NETWORKS[scenario.feeder.power_flow].default_algorithm


def algorithm_name(given: object, is_in_this_process: bool = False) -> object:
    """A class becomes a name that any process can load."""
    if isinstance(given, Algorithm):
        raise InputError(f"--algorithm: give the class {type(given).__name__}, not an instance")
    if not isinstance(given, type):
        return given
    if not issubclass(given, Algorithm):
        raise InputError(f"--algorithm {given.__name__}: is not a subclass of feederflex.Algorithm")
    try:
        return {method: name for name, method in BUILT_IN.items()}.get(given) or classes.name_of(
            given
        )
    except classes.NoSource as error:
        if is_in_this_process and id(given) in map(id, vars(sys.modules["__main__"]).values()):
            return f"__main__:{given.__name__}"
        raise InputError(
            f"--algorithm {given.__name__}: {error}; put the class in a file"
        ) from None


def check_settings(options: Mapping[str, Any]) -> Settings:
    table = RawTable(dict(options), "option")
    params = table.values.pop("params", None)
    if isinstance(names := table.values.get("record"), str):
        table.values["record"] = names.replace(",", " ").split()
    try:
        with Mistakes() as mistakes:
            settings = _SCHEMA.build(table, mistakes)
    except InputError as error:  # name each option as it is typed
        spelled = re.sub(r"(?m)^option: (\w+)", lambda m: f"--{m[1].replace('_', '-')}", str(error))
        raise InputError(spelled) from None
    assert settings
    for option in ("processes", "scheduler"):
        if getattr(settings, option) and settings.runtime == "sim":
            raise InputError(f"--{option}: has no meaning with --runtime sim, which is one process")
    if settings.requests and settings.time_limit and not settings.replan_every:
        raise InputError("--time-limit: limits each later plan, so it needs --replan-every")
    if settings.time_limit and not settings.requests:
        settings = dataclasses.replace(settings, anytime=True)
    if settings.algorithm not in BUILT_IN:
        settings = _with_plug_in(settings)
    _check_record(settings)
    known = settings.code.method.parameters
    return dataclasses.replace(settings, params=_params(params or {}, settings.algorithm, known))


def _check_record(settings: Settings) -> None:
    """A plug-in's attributes are known only once it runs."""
    known = [*ITERATE_NAMES, *stored_names(settings.code.method)]
    for name in settings.record:
        is_unknown = name not in known and settings.algorithm in BUILT_IN
        if is_unknown or not name.isidentifier() or name == "iterations":
            problem = f"{settings.algorithm} has no such values to record"
            raise InputError(f"--record {name}: {problem}{suggestion(name, known)}")


def _with_plug_in(settings: Settings) -> Settings:
    name = settings.algorithm
    place, colon, attribute = (settings.algorithm_source or name).rpartition(":")
    if not colon:
        hint = f"; write {name}:NAME" if name.endswith(".py") else suggestion(name, BUILT_IN)
        raise InputError(f"--algorithm {name}: no such algorithm{hint}")
    if place == "__main__" and settings.runtime != "sim":
        raise InputError(f"--algorithm {name}: other processes cannot import it; use FILE.py:NAME")
    if not isinstance(settings.algorithm_modules, dict | None):
        raise InputError("algorithm_modules: must be a table")
    source = Verbatim(f"{Path(place).resolve() if place.endswith('.py') else place}:{attribute}")
    _, file, modules = find_code(source, settings.algorithm_sha256, settings.algorithm_modules)
    return dataclasses.replace(
        settings,
        algorithm_source=source,
        algorithm_sha256=file.sha256 if file else None,
        algorithm_modules={module: found.sha256 for module, found in modules.items()},
    )


def _params(params: Params, algorithm: str, known: Mapping[str, Spec]) -> dict[str, Value]:
    given: dict[str, object] = {}
    if isinstance(params, Mapping):
        given = dict(params)
    elif not isinstance(params, str | list | tuple):
        raise InputError(f"--param: must be a dict or a list of KEY=VALUE, not {shown(params)}")
    else:
        for text in [params] if isinstance(params, str) else params:
            key, equals, value = str(text).partition("=")
            if not equals:
                raise InputError(f"--param {text}: must be KEY=VALUE")
            given[key.strip()] = parse_value(value)
    checked = {}
    for key, wanted in given.items():
        if key not in known:
            hint = suggestion(str(key), known)
            raise InputError(f"--param {key}: {algorithm} has no such parameter{hint}")
        with blaming(f"--param {key}", ValueError):
            checked[key] = parameters.checked(known[key], wanted)
    return checked
