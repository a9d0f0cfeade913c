"""Checks the options that a user gave, or that a file holds, and makes `Settings` of them."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from feederflex.agents.agent import ITERATE_NAMES
from feederflex.agents.algorithms import classes, parameters
from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.parameters import Value
from feederflex.agents.algorithms.registry import BUILT_IN, find_code, method_for
from feederflex.agents.algorithms.state import stored_names
from feederflex.agents.options import Option
from feederflex.coordinator.settings.options import OPTIONS, Declared, Settings
from feederflex.protocol.faults import Medium, Plan
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.overrides import parse_value
from feederflex.scenarios.inputs.mistakes import blaming, shown, suggestion
from feederflex.scenarios.inputs.schema import LARGEST, OneOf, Range, as_name
from feederflex.scenarios.model import Scenario
from feederflex.scenarios.networks.registry import NETWORKS
from feederflex.scenarios.problem import Problem

Params = Mapping[str, object] | Sequence[str]


def check_arguments(arguments: Mapping[str, Any], scenario: Scenario) -> Settings:
    """Check the options of a call such as `run`, which are given by their keywords."""
    name_of = {declared.keyword: name for name, declared in OPTIONS.items()}
    options = {name_of[keyword]: value for keyword, value in arguments.items()}
    if isinstance(options.get("trace"), str) and options["trace"] == "values":
        options |= {"trace": True, "trace_values": True}
    if options.get("algorithm") is None:
        options["algorithm"] = default_algorithm(scenario)
    is_in_this_process = options.get("runtime") == "sim"
    options["algorithm"] = algorithm_name(options["algorithm"], is_in_this_process)
    return check_settings(options)


def check_settings(options: Mapping[str, Any]) -> Settings:
    """Check options that are given by their stored names, each alone and then together."""
    settings = check_each({name: value for name, value in options.items() if name != "params"})
    if settings.runtime == "sim" and (settings.processes or settings.scheduler):
        flag = "--processes" if settings.processes else "--scheduler"
        raise InputError(f"{flag}: has no meaning with --runtime sim, which is one process")
    if settings.requests and settings.time_limit and not settings.replan_every:
        raise InputError("--time-limit: limits each later plan, so it needs --replan-every")
    if settings.time_limit and not settings.requests:
        settings = dataclasses.replace(settings, anytime=True)
    if settings.algorithm not in BUILT_IN:
        settings = _with_plug_in(settings)
    _check_record(settings)
    return dataclasses.replace(settings, params=_params(options.get("params") or {}, settings))


def check_each(options: Mapping[str, Any]) -> Settings:
    """Check each option against its declared type and range, and name all that are wrong."""
    checked, mistakes = {}, []
    for name, value in options.items():
        if name not in OPTIONS:
            mistakes.append(f"--{name.replace('_', '-')}: unknown key{suggestion(name, OPTIONS)}")
            continue
        try:
            checked[name] = _checked_value(OPTIONS[name], value)
        except ValueError as error:
            mistakes.append(f"{OPTIONS[name].flag}: {error}")
    if mistakes:
        raise InputError("\n".join(mistakes))
    return Settings(**checked)


def check_fits(settings: Settings, problem: Problem, plan: Plan) -> None:
    """Refuse options that cannot work with this problem or this fault plan."""
    if settings.scheduler and any(isinstance(fault, Medium) for fault in plan.faults):
        raise InputError("--scheduler: a medium needs all agents on one machine; leave it out")
    slots = problem.substation.slots
    for number, fault in enumerate(plan.faults, start=1):
        where = f"faults: fault {number} ({fault.kind})"
        if fault.counts_slots and not settings.requests:
            key = "slots" if fault.at_slot is None else "at_slot"
            raise InputError(f"{where}: {key}: only `operate` goes through the slots")
        if (fault.at_slot or 0) >= slots:
            raise InputError(f"{where}: at_slot: the last slot is {slots - 1}")
    supports = method_for(settings.code.method, problem.substation).supports
    if problem.substation.wiring and "phases" not in supports:
        advice = (
            "It must work through site.phases, return a multiplier for each of its limited values, "
            'and add "phases" to its `supports`; see "Phases" in the guide to writing an algorithm'
        )
        if settings.algorithm in BUILT_IN:
            advice = "Use pcpm"
        raise InputError(
            f"--algorithm {settings.algorithm}: knows only balanced feeders. {advice}. "
            "Or import the feeder with --balanced"
        )
    if problem.goal.recharge and "recharge" not in supports:
        raise InputError(
            f"--algorithm {settings.algorithm}: cannot plan stores that recharge, since it does "
            "not carry the width that they keep back. Use admm or pcpm, or leave out "
            "objective.recharge"
        )
    if problem.goal.recharge and settings.curve:
        raise InputError(
            "--curve: cuts each iterate to the limits slot by slot, which stores that recharge do "
            "not allow; convergence.csv has the progress"
        )
    prices_each_edge = problem.goal.market or problem.goal.baseline == "uncontrolled"
    if prices_each_edge and "reserve" not in supports:
        raise InputError(
            f"--algorithm {settings.algorithm}: cannot do reserve or a fixed baseline yet. At the "
            "substation it must step with site.utility.nearest, and return "
            "site.utility.prices_from(costs) as its Iterate's width_prices; then add "
            '"reserve" to its `supports`. See "Reserve" in the guide to writing an algorithm'
        )
    if problem.substation.power_flow == "ac" and "ac" not in supports:
        raise InputError(
            f"--algorithm {settings.algorithm}: cannot do AC flow yet. It must read site.v_min and "
            "site.v_max in each iteration, charge its line's flow with site.ac's cost and "
            'rating, define rating_multipliers(self), and add "ac" to its `supports`; see '
            '"AC flow" in the guide to writing an algorithm. Or use --set feeder.power_flow=linear'
        )


def default_algorithm(scenario: Scenario) -> str:
    return NETWORKS[scenario.feeder.power_flow].default_algorithm


def algorithm_name(given: object, is_in_this_process: bool = False) -> object:
    """Turn a class into a name that any process can load. Anything else is returned as it is."""
    if isinstance(given, Algorithm):
        raise InputError(f"--algorithm: give the class {type(given).__name__}, not an instance")
    if not isinstance(given, type):
        return given
    if not issubclass(given, Algorithm):
        raise InputError(f"--algorithm {given.__name__}: is not a subclass of feederflex.Algorithm")
    for name, method in BUILT_IN.items():
        if method is given:
            return name
    try:
        return classes.name_of(given)
    except classes.NoSource as error:
        in_script = vars(sys.modules["__main__"]).values()
        if is_in_this_process and any(value is given for value in in_script):
            return f"__main__:{given.__name__}"
        raise InputError(
            f"--algorithm {given.__name__}: {error}; put the class in a file"
        ) from None


def _checked_value(declared: Declared, value: Any) -> Any:
    """Return the value in its declared type, or raise a ValueError that says what it must be."""
    kind = declared.value_type
    if value is None:
        if declared.option.default is None or kind is bool or get_origin(kind) is tuple:
            return declared.option.default
        raise ValueError("missing")
    if kind is bool:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, not {shown(value)}")
        return value
    if kind is float:
        return _range_of(declared.option).check(value)
    if kind is int:
        if not _range_of(declared.option).check(value).is_integer():
            raise ValueError(f"must be a whole number, not {shown(value)}")
        return int(value)
    if get_origin(kind) is Literal:
        return OneOf(get_args(kind)).check(value)
    if get_origin(kind) is tuple:
        names = value.replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(names, list | tuple):
            raise ValueError(f"must be a list, not {shown(value)}")
        return tuple(as_name(name) for name in names)
    if get_origin(kind) is dict:
        if not isinstance(value, dict):
            raise ValueError("must be a table")
        return value
    return as_name(value)


def _range_of(option: Option) -> Range:
    high = LARGEST if option.at_most is None else option.at_most
    if option.above is not None:
        return Range(option.above, high, above_low=True)
    return Range(-LARGEST if option.at_least is None else option.at_least, high)


def _check_record(settings: Settings) -> None:
    """Refuse names that cannot be recorded. A plug-in's attributes are known only once it runs."""
    known = [*ITERATE_NAMES, *stored_names(settings.code.method)]
    for name in settings.record:
        is_unknown = name not in known and settings.algorithm in BUILT_IN
        if is_unknown or not name.isidentifier() or name == "iterations":
            problem = f"{settings.algorithm} has no such values to record"
            raise InputError(f"--record {name}: {problem}{suggestion(name, known)}")


def _with_plug_in(settings: Settings) -> Settings:
    """Load a user's algorithm, and add where it is and its hashes."""
    name = settings.algorithm
    place, colon, attribute = (settings.algorithm_source or name).rpartition(":")
    if not colon:
        hint = f"; write {name}:NAME" if name.endswith(".py") else suggestion(name, BUILT_IN)
        raise InputError(f"--algorithm {name}: no such algorithm{hint}")
    if place == "__main__" and settings.runtime != "sim":
        raise InputError(f"--algorithm {name}: other processes cannot import it; use FILE.py:NAME")
    if place.endswith(".py"):
        place = str(Path(place).resolve())
    source = f"{place}:{attribute}"
    code = find_code(source, settings.algorithm_sha256, settings.algorithm_modules)
    return dataclasses.replace(
        settings,
        algorithm_source=source,
        algorithm_sha256=code.file.sha256 if code.file else None,
        algorithm_modules={module: found.sha256 for module, found in code.modules.items()},
    )


def _params(params: Params, settings: Settings) -> dict[str, Value]:
    """Check `--param` against the parameters that the algorithm declares."""
    known = settings.code.method.parameters
    checked = {}
    for key, wanted in _as_table(params).items():
        if key not in known:
            hint = suggestion(str(key), known)
            raise InputError(f"--param {key}: {settings.algorithm} has no such parameter{hint}")
        with blaming(f"--param {key}", ValueError):
            checked[key] = parameters.checked(known[key], wanted)
    return checked


def _as_table(params: Params) -> dict[str, object]:
    if isinstance(params, Mapping):
        return dict(params)
    if isinstance(params, str):
        params = [params]
    if not isinstance(params, list | tuple):
        raise InputError(f"--param: must be a dict or a list of KEY=VALUE, not {shown(params)}")
    table = {}
    for text in params:
        key, equals, value = str(text).partition("=")
        if not equals:
            raise InputError(f"--param {text}: must be KEY=VALUE")
        table[key.strip()] = parse_value(value)
    return table
