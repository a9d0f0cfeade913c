"""Each piece of equipment as its primitive admittance matrix, in siemens."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from feederflex.scenarios.arrays import KW_PER_MW, Array, Phasors
from feederflex.scenarios.circuit.busbar import SQRT3, Busbar, Misfit, pairs_for
from feederflex.scenarios.equipment import Element, LineCode, Matrix, Regulator, Shunt, Transformer
from feederflex.scenarios.inputs.conductors import EARTH, NEUTRAL, Connection
from feederflex.scenarios.model import Feeder, Line

# An admittance must be finite, so this stands in for no impedance. It drops 1e-6 pu for each Mvar.
_LEAST_IMPEDANCE_PU = 1e-6j
_NO_IMPEDANCE_PU = 1e-10
# Of a winding's rating, from its ends to earth. It holds a floating delta, as in OpenDSS.
_ANTI_FLOAT = 1e-6
_ROUNDING = 1e-6  # of a matrix's largest entry
_WORST_CONDITION = 1e12


@dataclass(frozen=True, eq=False)
class Primitive:
    """Its terminals lie on the conductors `near`, at the substation's end, and then on `far`."""

    near: str
    far: str
    admittance: Phasors
    ratings_a: Array | None = None  # by terminal, with infinity for none
    tapped: Sequence[int] = ()  # the terminals of the winding that has a tap
    tap: float = 1.0  # at which `admittance` holds
    winding: str | None = None  # the ends of its first tapped winding, where they are known

    @property
    def terminal_ratings_a(self) -> Array:
        return np.full(len(self.admittance), np.inf) if self.ratings_a is None else self.ratings_a

    def by_power_of_tap(self) -> Phasors:
        """Return Y0, Y1 and Y2, such that the admittance is Y0 + Y1/tap + Y2/tap²."""
        is_tapped = np.isin(np.arange(len(self.admittance)), self.tapped).astype(int)
        power = np.add.outer(is_tapped, is_tapped)
        return np.array([self.admittance * (power == n) * self.tap**n for n in range(3)])


def of_source(feeder: Feeder, bus: Busbar) -> Primitive:
    positive = complex(feeder.source_r_ohm or 0, feeder.source_x_ohm or 0)
    zero = _zero_sequence(positive, feeder.source_r0_ohm, feeder.source_x0_ohm)
    series = _series_admittance(_finite(positive, bus), _finite(zero, bus), len(bus.phases))
    return Primitive(bus.phases, bus.phases, _pi_section(series))


def of_line(line: Line, codes: Mapping[str, LineCode], near: Busbar) -> Primitive:
    conductors = line.phases or near.conductors
    if line.code is None:
        size, positive = len(conductors), complex(line.r_ohm or 0, line.x_ohm or 0)
        zero = _zero_sequence(positive, line.r0_ohm, line.x0_ohm)
        series = _series_admittance(_finite(positive, near), _finite(zero, near), size)
        b_us = line.b_us or 0.0
        charging_us = _of_sequences(b_us, b_us if line.b0_us is None else line.b0_us, size)
    else:
        impedance, charging_us = (line.length or 1.0) * matrices_of(codes[line.code])
        series = np.linalg.inv(impedance)
        if not line.phases and len(impedance) == len(near.phases):
            conductors = near.phases
        if len(impedance) != len(conductors):
            problem = f"code {line.code!r} is for {len(impedance)} conductors, not {conductors!r}"
            raise Misfit(line, ("code", "phases"), problem)
    near.require(conductors, line, "phases")
    admittance = _pi_section(series, 1e-6j * charging_us)
    if line.ratio != 1:
        ratio = line.ratio if line.from_bus == near.name else 1 / line.ratio
        turns = np.repeat([ratio, 1.0], len(conductors))
        admittance = admittance * np.outer(turns, turns)
    return Primitive(conductors, conductors, admittance)


def matrices_of(code: LineCode) -> Phasors:
    """Return its impedance in ohms, and its charging in microsiemens, for a unit of length."""
    size = len(code.r_ohm)
    resistance = _square(code, "r_ohm", code.r_ohm, size)
    impedance = resistance + 1j * _square(code, "x_ohm", code.x_ohm, size)
    _require_passive(code, "r_ohm", impedance)
    if not np.linalg.cond(impedance) < _WORST_CONDITION:
        problem = "make a singular matrix; leave out the rows of phases that the line lacks"
        raise Misfit(code, ("r_ohm", "x_ohm"), problem)
    matrices: Phasors = np.array([impedance, _square(code, "b_us", code.b_us, size)]) / code.per
    return matrices


def of_element(element: Element, near: Busbar) -> Primitive:
    at_from, at_to = element.from_conductors, element.to_conductors
    size = len(at_from + at_to)
    admittance = _admittance(element, size)
    ratings = np.array(element.ratings_a or np.zeros(size), float)
    if len(ratings) != size:
        raise Misfit(element, "ratings_a", f"must list {size} terminals, not {len(ratings)}")
    if max(element.tapped or [0]) > size:
        raise Misfit(element, "tapped", f"must count its terminals from 1 to {size}")
    ratings[ratings == 0] = np.inf
    order = np.arange(size)
    if element.from_bus != near.name:
        order, at_from, at_to = np.roll(order, len(at_to)), at_to, at_from
    tapped = [place for place, old in enumerate(order) if old + 1 in (element.tapped or ())]
    admittance = admittance[np.ix_(order, order)]
    return Primitive(at_from, at_to, admittance, ratings[order], tapped, element.tap or 1.0)


def of_shunt(shunt: Shunt, bus: Busbar) -> Phasors:
    """Return its admittance among its own terminals."""
    size = len(shunt.conductors)
    has_matrix = shunt.g_siemens is not None or shunt.b_siemens is not None
    if has_matrix == (shunt.r_ohm is not None or shunt.x_ohm is not None):
        raise Misfit(shunt, (), "needs either r_ohm and x_ohm, or g_siemens and b_siemens")
    if has_matrix:
        return _admittance(shunt, size)
    return np.eye(size, dtype=complex) / _finite(complex(shunt.r_ohm or 0, shunt.x_ohm or 0), bus)


def of_transformer(transformer: Transformer, near: Busbar) -> tuple[Primitive, float]:
    """Return it, and the nominal voltage to neutral that it gives."""
    is_centre_tap = transformer.connection == "centre-tap"
    phases = transformer.phases or near.phases
    near.require(phases, transformer, "phases")
    if is_centre_tap and len(phases) > 2:
        raise Misfit(transformer, "phases", 'a centre tap needs one or two, such as "a" or "ab"')
    impedance = complex(transformer.r_percent, transformer.x_percent) / 100
    if abs(impedance) < _NO_IMPEDANCE_PU:
        raise Misfit(transformer, ("r_percent", "x_percent"), "must not both be 0")
    star = NEUTRAL if transformer.has_neutral else EARTH
    build = _centre_tap if is_centre_tap else _bank
    primitive, phase_kv = build(transformer, phases, near, star, impedance)
    if transformer.rating_kva:
        is_phase = np.array([name not in (NEUTRAL, EARTH) for name in primitive.far])
        count = len(set(primitive.far) - {NEUTRAL, EARTH})
        amps = transformer.rating_kva / count / phase_kv
        if len(primitive.far) == 2:  # a single winding, whose two ends carry the same current
            amps = transformer.rating_kva / transformer.to_kv
        # The windings that meet at a conductor share its rating.
        shares = np.array([primitive.far.count(name) for name in primitive.far])
        at_far = np.where(is_phase, amps / shares, np.inf)
        ratings = np.concatenate([np.full(len(primitive.near), np.inf), at_far])
        primitive = replace(primitive, ratings_a=ratings)
    return primitive, phase_kv


def of_step_regulator(regulator: Regulator, near: Busbar) -> Primitive:
    """Return its windings, which have next to no impedance."""
    phases = regulator.phases or near.phases
    near.require(phases, regulator, "phases")
    if not regulator.connection:
        near.require_neutral(regulator, "connection", 'set it to "delta"')
    pairs = pairs_for(regulator, "phases", phases, regulator.connection, near.neutral)
    kv = near.phase_kv * near.nominal(pairs[0])
    coupling = np.array([[1, -1], [-1, 1]]) / _LEAST_IMPEDANCE_PU
    return _windings(np.kron(coupling, np.eye(len(pairs))), pairs, pairs, kv, kv, 1.0, 1.0)


def jumper(conductors: str, near: Busbar) -> Primitive:
    series = np.eye(len(conductors), dtype=complex) / _finite(0, near)
    return Primitive(conductors, conductors, _pi_section(series))


def _bank(
    transformer: Transformer, phases: str, near: Busbar, star: str, impedance: complex
) -> tuple[Primitive, float]:
    first, second = cast(list[Connection], transformer.connection.split("-"))
    to_phases = transformer.to_phases or phases
    if first == "delta" and second == "wye" and len(phases) == 2 and not transformer.to_phases:
        to_phases = phases[0]
    if NEUTRAL in to_phases:
        raise Misfit(transformer, "to_phases", "must not name the neutral; set has_neutral")
    if second == "delta" and transformer.has_neutral:
        raise Misfit(transformer, "has_neutral", "a delta has no star point")
    primary = pairs_for(transformer, "phases", phases, first, near.neutral)
    secondary = pairs_for(transformer, "to_phases", to_phases, second, star)
    units = len(primary)
    if len(secondary) != units:
        problem = f"has {units} windings at from, but {len(secondary)} at to"
        raise Misfit(transformer, ("phases", "to_phases"), problem)
    # Winding a delta from each phase to the one before it turns its voltages back by 60°.
    if units == 3 and (first, second) == ("delta", "wye") and not transformer.leads:
        primary = [phase + phases[place - 1] for place, phase in enumerate(phases)]
    if units == 3 and (first, second) == ("wye", "delta") and transformer.leads:
        secondary = [phase + to_phases[place - 1] for place, phase in enumerate(to_phases)]

    def winding_kv(kv: float, connection: Connection) -> float:
        return kv / SQRT3 if connection == "wye" and units > 1 else kv

    from_kv = near.phase_kv * near.nominal(primary[0])
    if transformer.from_kv:
        from_kv = winding_kv(transformer.from_kv, first)
    to_kv = winding_kv(transformer.to_kv, second)
    mva = transformer.kva / KW_PER_MW / units
    coupling = np.kron(np.array([[1, -1], [-1, 1]]) / impedance, np.eye(units))
    primitive = _windings(coupling, primary, secondary, from_kv, to_kv, mva, transformer.tap)
    return primitive, to_kv if second == "wye" else to_kv / SQRT3


def _centre_tap(
    transformer: Transformer, phases: str, near: Busbar, star: str, impedance: complex
) -> tuple[Primitive, float]:
    connection: Connection = "delta" if len(phases) == 2 else "wye"
    if connection == "wye":
        near.require_neutral(transformer, "phases", 'name two, such as "ab"')
    primary = pairs_for(transformer, "phases", phases, connection, near.neutral)
    to_phases = transformer.to_phases or "ab"
    if len(to_phases) != 2 or NEUTRAL in to_phases:
        raise Misfit(transformer, "to_phases", f"a centre tap gives two phases, not {to_phases!r}")
    # The usual shares of an interlaced design, for the primary and for each half of the secondary.
    half = complex(impedance.real, 0.4 * impedance.imag)
    arms = 1 / np.array([complex(0.5 * impedance.real, 0.8 * impedance.imag), half, half])
    coupling = np.diag(arms) - np.outer(arms, arms) / arms.sum()
    from_kv = transformer.from_kv or near.phase_kv * near.nominal(primary[0])
    secondary, half_kv = [to_phases[0] + star, star + to_phases[1]], transformer.to_kv / 2
    mva = transformer.kva / KW_PER_MW
    return _windings(coupling, primary, secondary, from_kv, half_kv, mva, transformer.tap), half_kv


def _windings(
    coupling: Phasors,
    primary: list[str],
    secondary: list[str],
    from_kv: float,
    to_kv: float,
    mva: float,
    tap: float,
) -> Primitive:
    """Join windings to their terminals. `coupling` is in per unit of each one's kV and of `mva`."""
    kv = np.repeat([from_kv, to_kv * tap], [len(primary), len(secondary)])
    across = np.kron(np.diag(1 / kv), [1, -1])
    to_earth = np.diag(-0.5j * _ANTI_FLOAT / kv.repeat(2) ** 2)
    admittance = mva * (across.T @ coupling @ across + to_earth)
    tapped = range(2 * len(primary), 2 * len(kv))
    near, far = "".join(primary), "".join(secondary)
    return Primitive(near, far, admittance, tapped=tapped, tap=tap, winding=secondary[0])


def _pi_section(series: Phasors, charging: Phasors | float = 0.0) -> Phasors:
    size = len(series)
    matrix = np.empty((2 * size, 2 * size), complex)
    matrix[:size, :size] = matrix[size:, size:] = series + charging / 2
    matrix[:size, size:] = matrix[size:, :size] = -series
    return matrix


def _zero_sequence(positive: complex, r_ohm: float | None, x_ohm: float | None) -> complex:
    return complex(
        positive.real if r_ohm is None else r_ohm, positive.imag if x_ohm is None else x_ohm
    )


def _of_sequences(positive: complex, zero: complex, size: int) -> Phasors:
    matrix: Phasors = np.full((size, size), (zero - positive) / 3, complex) + positive * np.eye(
        size
    )
    return matrix


def _series_admittance(positive: complex, zero: complex, size: int) -> Phasors:
    """Invert the matrix of these impedances in closed form, since they may be far apart."""
    together = positive + size * (zero - positive) / 3  # which equal currents meet
    mean = np.full((size, size), 1 / size, complex)
    matrix: Phasors = (np.eye(size) - mean) / positive + mean / (together or positive)
    return matrix


def _finite(impedance_ohm: complex, bus: Busbar) -> complex:
    base_ohm = bus.phase_kv**2
    if abs(impedance_ohm) < _NO_IMPEDANCE_PU * base_ohm:
        return _LEAST_IMPEDANCE_PU * base_ohm
    return impedance_ohm


def _admittance(item: Element | Shunt, size: int) -> Phasors:
    conductance = _square(item, "g_siemens", item.g_siemens, size)
    admittance = conductance + 1j * _square(item, "b_siemens", item.b_siemens, size)
    _require_passive(item, "g_siemens", admittance)
    return admittance


def _square(item: object, key: str, rows: Matrix | None, size: int) -> Array:
    if rows is None:
        return np.zeros((size, size))
    lengths = [len(row) for row in rows]
    if size and lengths == [size] * size:
        return np.array(rows, float)
    if not size or lengths != list(range(1, size + 1)):
        problem = f"must be {size or 'n'} by {size or 'n'}, or the lower triangle of that"
        raise Misfit(item, key, f"{problem}, but its rows' lengths are {lengths}")
    lower = np.array([[*row, *[0.0] * (size - len(row))] for row in rows])
    whole: Array = lower + np.tril(lower, -1).T
    return whole


def _require_passive(item: object, key: str, matrix: Phasors) -> None:
    if np.linalg.eigvalsh(matrix + matrix.conj().T)[0] < -_ROUNDING * np.abs(matrix).max():
        raise Misfit(item, key, "would make power, and not lose it; check its signs and its order")
