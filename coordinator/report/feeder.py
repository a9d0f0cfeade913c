"""The feeder drawn as a tree, with the traffic that each line carried."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

from feederflex.coordinator.report.phases import phase_in_words, phase_style
from feederflex.coordinator.report.text import size_in_words
from feederflex.coordinator.results.phase_rows import Supplies, in_order
from feederflex.coordinator.results.result import Result
from feederflex.scenarios.inputs.mistakes import listed
from feederflex.scenarios.problem import Bus, Problem

_GRADES = 4
_MOST_NAMED = 80  # a larger feeder opens as an overview
_LONGEST_NAME = 14
_BUSIEST = 8


@dataclass(frozen=True)
class Traffic:
    """Both ways on one line."""

    name: str
    messages: int
    bytes: int
    repeats: int
    dropped: int


@dataclass(frozen=True)
class Node:
    """Positions are percentages. The line to the parent, if any, starts at `parent_at`."""

    label: str
    about: str
    role: str
    at: tuple[float, float]
    parent_at: tuple[float, float] | None
    line_about: str
    grade: int
    mark: str  # what is valuable here, if anything
    phase_style: str | None  # of the line, on an unbalanced feeder


@dataclass(frozen=True)
class Drawing:
    nodes: list[Node]
    columns: int
    rows: int
    grades: list[str]
    busiest: list[Traffic]
    phases: dict[str, str]  # the style of each set of phases among the lines, if they differ

    @property
    def is_named(self) -> bool:
        return len(self.nodes) <= _MOST_NAMED

    @property
    def name_length(self) -> int:
        return max(len(node.label) for node in self.nodes)


def draw_feeder(result: Result, problem: Problem, marks: Mapping[str, str]) -> Drawing:
    cells, traffic, lost = lay_out(problem), _traffic(result, problem), set(result.summary["lost"])
    columns, rows = (1 + max(cell[side] for cell in cells.values()) for side in (0, 1))
    places = {
        name: (round(100 * (column + 0.5) / columns, 3), round(100 * (row + 0.7) / rows, 3))
        for name, (column, row) in cells.items()
    }
    most = max((line.bytes for line in traffic.values()), default=0)
    nodes, bus_phases = [], _phases(problem)
    found = in_order(filter(None, bus_phases[1:]))
    legend = {phase_in_words(phases): phase_style(phases) for phases in found if len(found) > 1}
    for bus, phases in zip(problem.buses, bus_phases, strict=True):
        line = traffic.get(bus.name)
        devices = listed([device.id for device in bus.devices]) or "no devices"
        name = f"bus {bus.name} ({phases})" if phases else f"bus {bus.name}"
        nodes.append(
            Node(
                label=shortened(bus.name),
                about=f"{name}{' (at fallback)' * (bus.name in lost)}: {devices}",
                role="lost" if bus.name in lost else role_of(bus),
                at=places[bus.name],
                parent_at=places[bus.line.parent] if bus.line else None,
                line_about=_about(line) if line else "",
                grade=ceil(_GRADES * line.bytes / most) if line and most else 0,
                mark=marks.get(bus.name, ""),
                phase_style=phase_style(phases) if legend else None,
            )
        )
    grades = [size_in_words(most * grade / _GRADES) for grade in range(1, _GRADES + 1) if most]
    busiest = sorted(traffic.values(), key=lambda line: -line.bytes)[: _BUSIEST if most else 0]
    return Drawing(nodes, columns, rows, grades, busiest, legend)


def _phases(problem: Problem) -> list[str]:
    """Name the phases that supply each bus, such as "ab". On a balanced feeder each is empty."""
    supplies = Supplies(problem)
    return [
        supplies.of(row, "".join(p for p in "abc" if bus.wiring and p in bus.wiring.conductors))
        for row, bus in enumerate(problem.buses)
    ]


def lay_out(problem: Problem) -> dict[str, tuple[int, int]]:
    """Each bus's column, which is its depth, and row. No two lines cross.

    A bus's longest branch goes straight on. The others hang below it, the farthest from the
    substation first, each as high as it fits.
    """
    reach: dict[str, int] = {}
    for bus in reversed(problem.buses):
        reach[bus.name] = 1 + max((reach[line.child] for line in bus.children), default=0)
    cells: dict[str, tuple[int, int]] = {}
    first_free = [0] * reach[problem.substation.name]
    pending = [(problem.substation.name, 0)]
    while pending:
        name, start = pending.pop()
        # A branch drops down its parent's column before it turns.
        span = range(max(start - 1, 0), start + reach[name])
        row = max(first_free[column] for column in span)
        first_free[span.start : span.stop] = [row + 1] * len(span)
        for column in range(start, span.stop):
            cells[name] = column, row
            lines = problem.buses[problem.bus_index[name]].children
            children = sorted((line.child for line in lines), key=lambda child: reach[child])
            name = children.pop() if children else name
            pending += [(child, column + 1) for child in children]
    return cells


def shortened(name: str) -> str:
    """Long names tend to differ at their ends."""
    return name if len(name) <= _LONGEST_NAME else f"{name[:6]}…{name[7 - _LONGEST_NAME :]}"


def _traffic(result: Result, problem: Problem) -> dict[str, Traffic]:
    """By the bus at each line's far end."""
    links = result.links
    if not links:
        return {}
    sums: dict[frozenset[str], Counter[str]] = defaultdict(Counter)
    for row, ends in enumerate(zip(links["sender"], links["receiver"], strict=True)):
        counts = {key: int(links[key][row]) for key in ("messages", "bytes", "dropped")}
        counts["repeats"] = counts["messages"] * (links["kind"][row] == "retransmit")
        sums[frozenset(ends)].update(counts)
    traffic = {}
    for line in (bus.line for bus in problem.buses if bus.line):
        own = sums[frozenset((line.parent, line.child))]
        totals = (own[key] for key in ("messages", "bytes", "repeats", "dropped"))
        traffic[line.child] = Traffic(f"{line.parent} – {line.child}", *totals)
    return traffic


def _about(line: Traffic) -> str:
    trouble = f", {line.repeats:,} repeated, {line.dropped:,} dropped"
    text = f"line {line.name}: {size_in_words(line.bytes)} in {line.messages:,} messages"
    return text + trouble * bool(line.repeats or line.dropped)


def role_of(bus: Bus) -> str:
    if bus.line is None:
        return "substation"
    controlled = [device for device in bus.devices if device.size > 0]
    if any(device.store for device in controlled):
        return "store"
    return "pv" if any(d.rating for d in controlled) else "load" if controlled else "plain"
