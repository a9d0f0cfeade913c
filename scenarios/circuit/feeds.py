"""Adds up all that joins a bus to its parent, and puts it in per unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, Phasors
from feederflex.scenarios.circuit import primitives
from feederflex.scenarios.circuit.busbar import Busbar, Misfit, in_order, incidence
from feederflex.scenarios.circuit.primitives import Primitive
from feederflex.scenarios.equipment import Element, LineCode, Regulator, Transformer
from feederflex.scenarios.inputs.conductors import EARTH, phases_among
from feederflex.scenarios.model import Line
from feederflex.scenarios.networks.phases import wiring

_RELAY_NOMINAL_V = 120.0
_VOLTS_PER_KV = 1000.0


@dataclass
class Edge:
    """All that lies between two buses, as the user wrote it."""

    line: Line
    transformers: list[Transformer] = field(default_factory=list)
    regulators: list[Regulator] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)


@dataclass
class Parts:
    """An edge's primitives, each with the regulator that moves its tap, if one does."""

    line: Line | None
    primitives: list[tuple[Primitive, Regulator | None]]
    level: tuple[float, bool] | None = None  # the kV that a transformer gives, and if it is split

    @property
    def near(self) -> str:
        return in_order("".join(primitive.near for primitive, _ in self.primitives))

    @property
    def far(self) -> str:
        return in_order("".join(primitive.far for primitive, _ in self.primitives))


def parts_of(edge: Edge, codes: Mapping[str, LineCode], near: Busbar) -> Parts:
    one_way: list[Transformer | Regulator] = [*edge.transformers, *edge.regulators]
    for item in one_way:
        if item.from_bus != near.name:
            raise Misfit(item, ("from", "to"), "are swapped: from must be nearer the substation")
    named: dict[str, Primitive] = {}
    level = None
    for transformer in edge.transformers:
        named[transformer.id], phase_kv = primitives.of_transformer(transformer, near)
        level = level or (phase_kv, transformer.connection == "centre-tap")
    wound = phases_among("".join(primitive.far for primitive in named.values()))
    for element in edge.elements:
        named[element.id] = primitives.of_element(element, near)
        key = "from_conductors" if element.from_bus == near.name else "to_conductors"
        # A neutral may well begin here, and be earthed further on.
        near.require(phases_among(named[element.id].near), element, key)

    found: list[tuple[Primitive, Regulator | None]] = []
    regulated = returns = ""
    for regulator in edge.regulators:
        if regulator.moves is None:
            if wound:
                problem = "missing: a transformer joins its buses too; name it, to move its tap"
                raise Misfit(regulator, "moves", f"{problem}, or put a bus between the two")
            primitive = primitives.of_step_regulator(regulator, near)
            if twice := in_order("".join(set(primitive.far[::2]) & set(regulated))):
                raise Misfit(regulator, "phases", f"another regulator here moves {twice!r} too")
            regulated, returns = regulated + primitive.far[::2], returns + primitive.far[1::2]
        else:
            primitive = _take_moved(regulator, named)
        found.append((primitive, regulator))
    found += [(primitive, None) for primitive in named.values()]

    carried = ""
    if edge.line.has_conductors:
        primitive = primitives.of_line(edge.line, codes, near)
        found.append((primitive, None))
        carried = primitive.far
        if shorted := phases_among("".join(set(carried) & set(regulated + wound))):
            problem = f"would bypass the transformer or regulator on {shorted!r} between its buses"
            raise Misfit(edge.line, "phases", f"{problem}; put a bus between the two")
    # A step regulator is an autotransformer, so the common end of its winding runs through it.
    if common := in_order("".join(set(returns) - set(regulated + carried))):
        found.append((primitives.jumper(common, near), None))
    return Parts(edge.line, found, level)


def _take_moved(regulator: Regulator, named: dict[str, Primitive]) -> Primitive:
    for key in ("phases", "connection"):
        if getattr(regulator, key):
            raise Misfit(regulator, key, "has no meaning with moves; use relay for what it reads")
    if regulator.moves not in named:
        problem = f"no transformer or element {regulator.moves!r} joins its buses"
        raise Misfit(regulator, "moves", f"{problem}, or another regulator moves it")
    primitive = named.pop(regulator.moves)
    if not primitive.tapped:
        raise Misfit(regulator, "moves", f"element {regulator.moves!r} has no tapped terminals")
    return primitive


def feed_of(parts: Parts, near: Busbar, far: Busbar) -> wiring.Feed:
    used, size = parts.near, len(parts.near) + len(far.conductors)
    kv = np.repeat([near.phase_kv, far.phase_kv], [len(used), len(far.conductors)])
    fixed, regulators, joints = np.zeros((size, size), complex), [], []
    for primitive, regulator in parts.primitives:
        joint = np.zeros((len(primitive.admittance), size))  # [its own terminal, the feed's]
        joint[: len(primitive.near), : len(used)] = incidence(primitive.near, used)
        joint[len(primitive.near) :, len(used) :] = far.incidence(primitive.far)
        joints.append(joint)
        scaled = joint * kv  # since kV² times siemens is MVA
        if regulator is None:
            fixed += scaled.T @ primitive.admittance @ scaled
            continue
        terms, tap = scaled.T @ primitive.by_power_of_tap() @ scaled, regulator.tap or primitive.tap
        if regulator.live:
            fixed += terms[0]
            regulators.append(_regulator(regulator, primitive, terms[1:], tap, far))
        else:
            fixed += terms[0] + terms[1] / tap + terms[2] / tap**2
    amps = _ratings_a([primitive for primitive, _ in parts.primitives], joints)
    ratings = amps * kv / KW_PER_MW
    if parts.line:
        ratings = np.minimum(ratings, _line_ratings(parts.line, kv, far))
    columns = tuple(near.conductors.index(name) for name in used)
    return wiring.Feed(columns, fixed, ratings, tuple(regulators))


def _regulator(
    regulator: Regulator, primitive: Primitive, terms: Phasors, tap: float, far: Busbar
) -> wiring.Regulator:
    pair = regulator.relay or primitive.winding
    if pair is None:
        raise Misfit(regulator, "relay", "missing: a regulator that moves an element needs it")
    if len(pair) == 1:
        pair += far.neutral
    far.require(pair, regulator, "relay")
    if pair[0] in (EARTH, pair[1]):
        raise Misfit(regulator, "relay", f"must be a phase and another terminal, not {pair!r}")
    if (regulator.r_v or regulator.x_v) and not regulator.ct_a:
        raise Misfit(regulator, "ct_a", "missing: r_v and x_v need it")
    first, second = far.incidence(pair)
    volts, amps = _VOLTS_PER_KV * far.phase_kv, KW_PER_MW / far.phase_kv  # in each per unit
    pt_ratio = regulator.pt_ratio or volts * far.nominal(pair) / _RELAY_NOMINAL_V
    drop_ohm = complex(regulator.r_v, regulator.x_v) / (regulator.ct_a or 1.0)
    relay = np.array([(first - second) * volts / pt_ratio, first * amps * drop_ohm])
    return wiring.Regulator(
        name=regulator.id,
        admittances=terms,
        relay=relay / regulator.set_v,
        tap=min(max(tap, regulator.min_tap), regulator.max_tap),
        lowest=regulator.min_tap,
        highest=regulator.max_tap,
        half_band=regulator.band_v / 2 / regulator.set_v,
    )


def _ratings_a(parts: Sequence[Primitive], joints: Sequence[Array]) -> Array:
    """Return each conductor's rating: the total current at which its first terminal is full.

    Terminals on one conductor are taken to share its current as their admittances do.
    """
    joint = np.concatenate(joints)
    if all(part.ratings_a is None for part in parts):
        return np.full(joint.shape[1], np.inf)
    own = np.concatenate([np.abs(part.admittance.diagonal()) for part in parts])
    amps = np.concatenate([part.terminal_ratings_a for part in parts])
    weights = joint * own[:, None]
    totals = weights.sum(axis=0)
    loading = weights / np.where(totals > 0, totals, 1.0) / amps[:, None]  # for each amp in all
    with np.errstate(divide="ignore"):
        ratings: Array = 1 / loading.max(axis=0)
    return ratings


def _line_ratings(line: Line, kv: Array, far: Busbar) -> Array:
    """Return them by terminal. Across a transformer, they hold only at the far end."""
    kva = min(
        (line.rating_kva or np.inf) / max(len(far.phases), 1),
        (line.rating_a or np.inf) * far.phase_kv,
    )
    return np.where(kv == far.phase_kv, kva / KW_PER_MW, np.inf)
