"""What an unbalanced feeder has besides lines, as the user wrote it.

A conductor is named by one letter or digit. "a", "b" and "c" are phases, "n" is a neutral, and "0"
is earth. A matrix is a list of rows: all of each, or as far as the diagonal if it is symmetric.
Whatever joins the same two buses lies in parallel.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from feederflex.scenarios.inputs.conductors import CONDUCTORS, TERMINALS, Conductors, Connection
from feederflex.scenarios.inputs.schema import NOT_NEGATIVE, POSITIVE, Range

Matrix = tuple[tuple[float, ...], ...]
Windings = Literal["wye-wye", "delta-wye", "wye-delta", "delta-delta", "centre-tap"]

KILOVOLTS = Range(0.001, 2000)
_SIEMENS = Range(-1e18, 1e18)
_TAP = Range(0.1, 10)
_PAIR = Conductors(are_terminals=True, most=2)


@dataclass(frozen=True)
class LineCode:
    """A kind of line, whose matrices grow with its length."""

    id: str
    r_ohm: Annotated[Matrix, "a row for each conductor, in the order of a line's phases"]
    x_ohm: Annotated[Matrix, "likewise"]
    b_us: Annotated[Matrix | None, "its charging susceptance, in microsiemens"] = None
    per: Annotated[float, POSITIVE, "the length that these are for, such as 5280 feet"] = 1.0


@dataclass(frozen=True)
class Transformer:
    """A bank of like units, one for each pair of windings. `from` is on the substation's side."""

    id: str
    from_bus: str
    to_bus: str
    connection: Annotated[Windings, "from, then to"]
    kva: Annotated[float, POSITIVE, "of the whole bank"]
    to_kv: Annotated[float, KILOVOLTS, "line to line; for a single unit, across its winding"]
    r_percent: Annotated[float, Range(0, 100), "of both windings together"]
    x_percent: Annotated[float, Range(0, 100), "likewise"]
    from_kv: Annotated[float | None, KILOVOLTS, "as to_kv; the bus's nominal if absent"] = None
    phases: Annotated[str | None, CONDUCTORS, "at from; all that it has if absent"] = None
    to_phases: Annotated[str | None, CONDUCTORS, "the same if absent"] = None
    tap: Annotated[float, _TAP, "of the winding at to"] = 1.0
    has_neutral: Annotated[bool, "whether to's star point is conductor n, and not earth"] = False
    leads: Annotated[bool, "whether to leads by 30°, as in Dyn11, and does not lag"] = False
    rating_kva: Annotated[float | None, POSITIVE, "its most current, at nominal voltage"] = None


@dataclass(frozen=True)
class Element:
    """Anything linear between two buses, as its primitive admittance matrix.

    Its terminals are those at `from`, and then those at `to`.
    """

    id: str
    from_bus: str
    to_bus: str
    from_conductors: Annotated[str, TERMINALS, "the one at each terminal"]
    to_conductors: Annotated[str, TERMINALS, "likewise"]
    g_siemens: Annotated[Matrix, _SIEMENS, "a row for each terminal"]
    b_siemens: Annotated[Matrix, _SIEMENS, "likewise"]
    ratings_a: Annotated[tuple[float, ...] | None, NOT_NEGATIVE, "by terminal; 0 for none"] = None
    tapped: Annotated[tuple[int, ...] | None, Range(1), "a regulated winding's terminals"] = None
    tap: Annotated[float | None, _TAP, "of that winding, in the matrices; 1 if absent"] = None


@dataclass(frozen=True)
class Regulator:
    """A tap that moves until its relay, at `to`, reads `set_v`.

    It is a step regulator of its own, unless it `moves` the tap of a transformer or an element.
    """

    id: str
    from_bus: str
    to_bus: str
    set_v: Annotated[float, POSITIVE, "what the relay aims to read"] = 120.0
    band_v: Annotated[float, NOT_NEGATIVE, "the whole width of its deadband"] = 2.0
    phases: Annotated[str | None, CONDUCTORS, "which move together; all if absent"] = None
    connection: Annotated[Connection | None, '"wye" if absent, or "delta"'] = None
    moves: Annotated[str | None, "the id of a transformer or an element"] = None
    relay: Annotated[str | None, _PAIR, "what it reads across; the first winding if absent"] = None
    pt_ratio: Annotated[float | None, POSITIVE, "if absent, nominal voltage reads 120"] = None
    ct_a: Annotated[float | None, POSITIVE, "the current at which r_v and x_v are stated"] = None
    r_v: Annotated[float, "line-drop compensation"] = 0.0
    x_v: Annotated[float, "likewise"] = 0.0
    min_tap: Annotated[float, _TAP, "the lowest"] = 0.9
    max_tap: Annotated[float, _TAP, "the highest"] = 1.1
    tap: Annotated[float | None, _TAP, "where it starts, and stays if it is not live"] = None
    live: Annotated[bool, "whether its control is on"] = True


@dataclass(frozen=True)
class Shunt:
    """A fixed admittance at one bus: an impedance from each conductor to earth, or a matrix."""

    id: str
    bus: str
    conductors: Annotated[str, TERMINALS, 'such as "n", to earth a neutral']
    r_ohm: Annotated[float | None, NOT_NEGATIVE, "from each to earth"] = None
    x_ohm: Annotated[float | None, "likewise"] = None
    g_siemens: Annotated[Matrix | None, _SIEMENS, "or else a row for each conductor"] = None
    b_siemens: Annotated[Matrix | None, _SIEMENS, "likewise"] = None


@dataclass(frozen=True)
class Level:
    """The nominal voltage of a bus, and of all beyond it up to the next level or transformer."""

    bus: str
    phase_kv: Annotated[float, Range(0.0005, 2000), "from phase to neutral"]
    is_split: Annotated[bool, "whether two phases are twice that apart, and not √3 times"] = False
    nodes: Annotated[str | None, 'its conductors\' numbers in another tool, as "n=10 d=11"'] = None
