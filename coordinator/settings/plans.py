"""Reads, checks and writes fault plans, format 1."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

from feederflex.agents.algorithms.base import Algorithm
from feederflex.coordinator.settings.deadline import default_deadline_ms
from feederflex.protocol.faults import Fault, OnLines, Outage, Outages, Packets, Pause, Plan, Window
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.writer import toml_pairs
from feederflex.scenarios.inputs import schema
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, shown, suggestion
from feederflex.scenarios.inputs.schema import Schema, as_path, check_format
from feederflex.scenarios.inputs.text import read_utf8
from feederflex.scenarios.inputs.toml import parse_toml, read_toml, write_toml
from feederflex.scenarios.problem import Problem

PlanSource = str | os.PathLike[str] | Mapping[str, Any]

_FOLDER = Path(__file__).with_name("plans_built_in")
_RANGES = {
    **dict.fromkeys(("probability", "enter", "leave"), schema.FRACTION),
    **dict.fromkeys(("from_iteration", "to_iteration", "at_iteration"), schema.NOT_NEGATIVE),
    **dict.fromkeys(("ms", "jitter_ms", "seconds", "restart_after_s"), schema.NOT_NEGATIVE),
    **dict.fromkeys(("at_s", "header_bytes", "at_slot", "slots"), schema.NOT_NEGATIVE),
    **dict.fromkeys(("mean_up_s", "mean_down_s"), schema.Range(0.001)),
    "mtu_bytes": schema.Range(1),
    "kbit_s": schema.POSITIVE,
    "deadline_ms": schema.POSITIVE,
    "lost_after_s": schema.Range(0.01),
}
_PLAN = Schema(Plan, _RANGES, elsewhere=["format"])
_KINDS: dict[str, Schema[Any]] = {
    kind: Schema(cls, _RANGES, misplaced=dict.fromkeys(_PLAN.keys, "above the first [[faults]]"))
    for cls in get_args(Fault)
    for kind in get_args(get_type_hints(cls)["kind"])
}


def built_in_plans() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def plan_table(source: PlanSource) -> RawTable:
    """Return the unchecked content of a file, a built-in name or a mapping."""
    if isinstance(source, Mapping):
        return RawTable(dict(source), "faults")
    as_path(source, "--faults", "a name, a path or a dict")
    name = os.fspath(source)
    if name in built_in_plans() and not os.path.isfile(name):  # noqa: PTH113
        return RawTable(parse_toml(read_utf8(_FOLDER / f"{name}.toml")), name)
    if not os.path.exists(name):  # noqa: PTH110
        hint = suggestion(name, built_in_plans())
        raise InputError(f"{name}: no such file or built-in fault plan{hint}")
    return RawTable(read_toml(Path(name)), name)


def load_plan(source: PlanSource | None, problem: Problem | None) -> Plan:
    """Read and check a fault plan. Without a problem, the names of buses go unchecked."""
    if source is None:
        return Plan()
    table = plan_table(source)
    check_format(table)
    with Mistakes() as mistakes:
        items = table.values.pop("faults", [])
        if not isinstance(items, list | tuple) or not all(isinstance(i, Mapping) for i in items):
            mistakes.add(table, "faults", "must be a list of tables, each headed [[faults]]")
            items = []
        table.values["faults"] = None
        plan = _PLAN.build(table, mistakes)
        if plan and plan.rejoin and plan.on_lost == "fail":
            mistakes.add(table, "rejoin", 'needs on_lost = "exclude" or "bridge"')
        built = [
            _fault(RawTable(dict(item), table.source, f"fault {number}"), problem, mistakes)
            for number, item in enumerate(items, start=1)
        ]
    assert plan
    return replace(plan, faults=tuple(built))


def with_default_deadline(
    plan: Plan, source: PlanSource | None, problem: Problem, method: type[Algorithm]
) -> Plan:
    """Give a best-effort plan a deadline that suits its links, unless its source states one."""
    if source is None or plan.delivery == "reliable" or "deadline_ms" in plan_table(source).values:
        return plan
    return replace(plan, deadline_ms=default_deadline_ms(plan, problem, method))


def write_plan(plan: Plan, path: Path) -> None:
    heading = {k: v for k, v in _PLAN.values_of(plan).items() if k != "faults" and v is not False}
    blocks = [["format = 1", *toml_pairs(heading)]]
    for fault in plan.faults:
        values = {"kind": fault.kind} | _KINDS[fault.kind].values_of(fault)
        blocks.append(["[[faults]]", *toml_pairs(values)])
    write_toml(path, blocks)


def at_fallback(problem: Problem, plan: Plan, given_up: Iterable[str]) -> list[str]:
    """Return the buses that are lost along with those given up, parents first."""
    if plan.on_lost != "bridge":
        return problem.subtree(given_up)
    return sorted(set(given_up), key=problem.bus_index.__getitem__)


def _fault(table: RawTable, problem: Problem | None, mistakes: Mistakes) -> Any:
    kind = table.values.get("kind")
    if not isinstance(kind, str) or kind not in _KINDS:
        what = "missing" if kind is None else f"{shown(kind)} is not a kind of fault"
        mistakes.add(table, "kind", what + suggestion(str(kind or ""), _KINDS))
        return None
    table.item += f" ({kind})"
    fault = _KINDS[kind].build(table, mistakes)
    if fault is not None:
        for keys, problem_found in (*_contradictions(fault), *_unknown_places(fault, problem)):
            mistakes.add(table, keys, problem_found)
    return fault


def _contradictions(fault: Fault) -> Iterator[tuple[str | tuple[str, ...], str]]:
    if isinstance(fault, Outage):
        yield from _contradicting_times(fault)
    if isinstance(fault, Window) and not fault.is_active(fault.from_iteration):
        yield ("from_iteration", "to_iteration"), "the fault would end before it began"
    if isinstance(fault, Packets) and fault.header_bytes >= fault.mtu_bytes:
        yield "header_bytes", "must be less than mtu_bytes, which includes the header"
    if not isinstance(fault, OnLines):
        return
    given = _given(fault, "link", "links", "bus")
    if len(given) > 1:
        yield given, "give only one"
    elif fault.links == ():
        yield "links", "must name a line; leave it out for every line"
    elif fault.one_way and not fault.lines:
        yield "one_way", "needs a link, to say which way"
    elif isinstance(fault, Outages) and fault.of == "buses" and fault.lines:
        yield given, 'has no meaning with of = "buses"; name a bus'


def _contradicting_times(fault: Outage) -> Iterator[tuple[str | tuple[str, ...], str]]:
    starts = _given(fault, "at_iteration", "at_s", "at_slot")
    if len(starts) != 1:
        yield starts or ("at_iteration", "at_s"), "give only one" if starts else "missing"
    if len(lengths := _given(fault, "seconds", "restart_after_s", "slots")) > 1:
        yield lengths, "give only one"
    elif isinstance(fault, Pause) and not lengths:
        yield "seconds", "missing"
    elif fault.slots == 0:
        yield "slots", "must be at least 1"


def _given(fault: Fault, *keys: str) -> tuple[str, ...]:
    return tuple(key for key in keys if getattr(fault, key, None) is not None)


def _unknown_places(fault: Fault, problem: Problem | None) -> Iterator[tuple[str, str]]:
    if problem is None:
        return
    buses = problem.bus_index
    places: list[tuple[str, tuple[str, ...]]] = []
    if bus := getattr(fault, "bus", None):
        places.append(("bus", (bus,)))
    if link := getattr(fault, "link", None):
        places.append(("link", link))
    places += [("links", line) for line in getattr(fault, "links", None) or ()]
    for key, names in places:
        unknown = [name for name in names if name not in buses]
        for name in unknown:
            yield key, f"the feeder has no bus {name!r}{suggestion(name, buses)}"
        first, *others = names
        near = [] if unknown else problem.buses[buses[first]].neighbours
        if others and not unknown and others[0] not in near:
            joined = f"{first} is joined to {', '.join(near)}"
            yield key, f"no line joins {first} and {others[0]}; {joined}"
