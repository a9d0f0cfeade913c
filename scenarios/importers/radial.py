"""Cuts one radial feeder out of a grid, in linear time."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.topology import check_tree
from feederflex.scenarios.importers.grid import Grid, Link, tidy
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, listed, suggestion
from feederflex.scenarios.model import BusLimits, Feeder, Line

# Files mark "no limit" with a huge number. No real line carries this much.
_UNLIMITED_KVA = 1e7
_PHASE_SHIFT = "Phase shifts are left out, as they change nothing in a radial feeder"

_Neighbours = dict[str, dict[str, list[Link]]]


def find_bus(grid: Grid, name: str) -> str | None:
    """Find the bus that a user means by this name."""
    # OpenDSS ignores case, and a table may hold bus 4 as 4.0.
    for spelling in (name, name.lower(), name.removesuffix(".0")):
        if spelling in grid.bus_kv:
            return spelling
        if spelling in grid.aliases:
            return grid.aliases[spelling]
    return None


def choose_substation(grid: Grid, wanted: str | None) -> str:
    if wanted is not None:
        if (bus := find_bus(grid, wanted)) is None:
            raise InputError(f"--substation: no bus {wanted!r}{suggestion(wanted, grid.bus_kv)}")
        return bus
    if not grid.sources_pu:
        raise InputError("has no source in service")
    if len(grid.sources_pu) > 1:
        names = listed([repr(bus) for bus in grid.sources_pu])
        raise InputError(
            f"has {len(grid.sources_pu)} sources, at buses {names}; choose one with --substation"
        )
    return next(iter(grid.sources_pu))


def source_of(grid: Grid, bus: str) -> str:
    """Find the source that is nearest to a bus."""
    for reached in _reach(_neighbours(grid.links), [bus]):
        if reached in grid.sources_pu:
            return reached
    raise InputError(f"--substation: no source in service feeds bus {bus!r}")


def supplied(grid: Grid) -> Collection[str]:
    return _reach(_neighbours(grid.links), grid.sources_pu)


def links_beyond(grid: Grid, substation: str) -> list[Link]:
    """Return the feeder's links, parents first, each pointing away from the substation."""
    neighbours = _neighbours(grid.links)
    is_source = substation in grid.sources_pu
    upstream = {} if is_source else _reach(neighbours, grid.sources_pu, avoiding={substation})
    order = {bus: i for i, bus in enumerate(_reach(neighbours, [substation], avoiding=upstream))}
    links = [
        _in_parallel([link.seen_from(bus) for link in group], grid)
        for bus in order
        for other, group in neighbours[bus].items()
        if order.get(other, -1) > order[bus]
    ]
    if len(links) >= len(order):
        _refuse_mesh(substation, links, len(links) - len(order) + 1)
    if not links and not is_source:
        raise InputError(f"--substation: no bus is fed through bus {substation!r} alone")
    return links


def as_feeder(grid: Grid, substation: str, voltage_pu: float, links: list[Link]) -> Feeder:
    buses = [link.end for link in links] or [substation]
    levels = Counter(tidy(grid.bus_kv[bus]) for bus in buses)
    base_kv = max(levels, key=lambda kv: (levels[kv], kv))
    if not 0.001 <= base_kv <= 2000:
        raise InputError(f"its buses cannot be at {base_kv:g} kV; is that in volts?")
    if len(levels) > 1:
        others = ", ".join(f"{kv:g}" for kv in sorted(levels, reverse=True) if kv != base_kv)
        grid.notes.add(f"Impedances at {others} kV are referred to {base_kv:g} kV")
    lines = tuple(_as_line(link, base_kv, grid) for link in links)
    (low, high), own = voltage_limits(grid, buses)
    return Feeder(
        substation, base_kv, lines, tidy(voltage_pu), low, high, buses=own if links else ()
    )


def voltage_limits(grid: Grid, buses: list[str]) -> tuple[list[float], tuple[BusLimits, ...]]:
    """Take the commonest limits as the feeder's, and return the buses that need their own."""
    given = {bus: grid.limits_pu.get(bus, (None, None)) for bus in buses}
    defaults = [Feeder.v_min_pu, Feeder.v_max_pu]
    commonest = Counter(given.values()).most_common(1)[0][0]
    usual = [limit or default for limit, default in zip(commonest, defaults, strict=True)]
    usual = usual if usual[0] < usual[1] else defaults
    own = []
    for bus, (low, high) in given.items():
        if (low or usual[0]) >= (high or usual[1]):
            grid.notes.warn("Voltage limits that leave no room are left out, at buses", bus, bus)
        elif any(other := [x if x != y else None for x, y in zip((low, high), usual, strict=True)]):
            own.append(BusLimits(bus, *other))
    return usual, tuple(own)


def _as_line(link: Link, base_kv: float, grid: Grid) -> Line:
    ohm = link.impedance_pu * base_kv**2
    if ohm.real < -1e-9 * abs(ohm):
        grid.notes.add("Negative resistances are set to zero", link.id, link.end)
    if link.shift_deg:
        grid.notes.add(_PHASE_SHIFT, link.id, link.end)
    is_rated = link.rating_kva is not None and 0 < link.rating_kva < _UNLIMITED_KVA
    rating = tidy(link.rating_kva) if link.rating_kva and is_rated else None
    r_ohm, x_ohm = tidy(max(ohm.real, 0)), tidy(ohm.imag)
    return Line(link.start, link.end, r_ohm, x_ohm, tidy(link.ratio), link.id, rating)


def _neighbours(links: Iterable[Link]) -> _Neighbours:
    neighbours: _Neighbours = defaultdict(dict)
    for link in links:
        group = neighbours[link.start].setdefault(link.end, [])
        neighbours[link.end][link.start] = group
        group.append(link)
    return neighbours


def _reach(
    neighbours: _Neighbours, starts: Iterable[str], avoiding: Collection[str] = ()
) -> dict[str, None]:
    """Return the buses that can be reached, nearest first."""
    queue = list(starts)
    reached = dict.fromkeys(queue)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in reached and other not in avoiding:
                reached[other] = None
                queue.append(other)
    return reached


def _in_parallel(links: list[Link], grid: Grid) -> Link:
    """Return the Thevenin equivalent of links that point the same way."""
    first = links[0]
    if len(links) == 1:
        return first
    name = " + ".join(link.id for link in links)
    if len({round(link.shift_deg) % 360 for link in links}) > 1:
        raise InputError(f"{name}: are in parallel but shift the phase by different angles")
    grid.notes.add("Parallel branches are combined", name, first.end)
    if len({tidy(link.ratio) for link in links}) > 1:
        grid.notes.add("The current that circulates between unequal taps is lost", name, first.end)
    if shorts := [link for link in links if not link.impedance_pu]:
        return shorts[0]._replace(id=name)
    admittance = sum(1 / link.impedance_pu for link in links)
    if not admittance:
        raise InputError(f"{name}: are in parallel and their impedances cancel")
    ratio = abs(sum(link.ratio / link.impedance_pu for link in links) / admittance)
    # Together they are full as soon as one of them is.
    ratings = [
        link.rating_kva * abs(admittance * link.impedance_pu) for link in links if link.rating_kva
    ]
    rating = min(ratings, default=None)
    return Link(name, first.start, first.end, 1 / admittance, ratio, rating, first.shift_deg)


def _refuse_mesh(substation: str, links: list[Link], loops: int) -> None:
    lines = [Line(link.start, link.end, 0, 0) for link in links]
    try:
        with Mistakes() as mistakes:
            check_tree(substation, lines, [RawTable({}, link.id) for link in links], mistakes)
    except InputError as error:
        first = str(error).partition("\n")[0].replace(": from, to:", "")
        noun = "loops" if loops > 1 else "loop"
        raise InputError(
            f"is meshed, with {loops} {noun}: {first}. Open a branch in each "
            "loop, or name a bus below the mesh with --substation"
        ) from None
