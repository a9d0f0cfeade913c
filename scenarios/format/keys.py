"""The tables of a scenario file, and the class that each becomes."""

from dataclasses import dataclass, fields
from typing import Annotated, Any

from feederflex.scenarios.equipment import Element, Level, LineCode, Regulator, Shunt, Transformer
from feederflex.scenarios.forecast import Forecast
from feederflex.scenarios.inputs.schema import Range, Schema
from feederflex.scenarios.model import KINDS, BusLimits, Feeder, Line, Objective
from feederflex.scenarios.products import Product


@dataclass(frozen=True)
class Heading:
    """The single values at the top of a file."""

    name: str
    slot_minutes: Annotated[float, Range(0.001)]
    profiles: object  # a path, or the profiles of a scenario that is already loaded


# The lists that only an unbalanced feeder has, and those of them that join two buses.
EQUIPMENT = "line_codes", "transformers", "regulators", "elements", "shunts", "levels"
JOINING = "transformers", "regulators", "elements"
IMPEDANCE = "r_ohm", "x_ohm"  # which every line of a balanced feeder must have
FEEDER_LISTS = "lines", "buses", *EQUIPMENT
SECTION_OF = dict.fromkeys(FEEDER_LISTS, "feeder") | {"products": "objective"}  # each other list
NOUNS = {
    "lines": "line",
    "buses": "bus",
    "products": "product",
    **{name: name.removesuffix("s").replace("_", " ") for name in EQUIPMENT},
    **{name: kind.noun for name, kind in KINDS.items()},
}
NAMED_BY = dict.fromkeys(NOUNS, "id") | {"buses": "name", "levels": "bus"}
_ENDS = {"from_bus": "from", "to_bus": "to"}

# In TOML, whatever follows a [section] line falls inside that section.
_TOP_KEYS = dict.fromkeys(
    ("format", "name", "slot_minutes", "profiles", "extends", *KINDS),
    "at the top of the file, above the first [section]",
)
_SECTION_KEYS = {
    spec.name: f"in [{cls.__name__.lower()}]"
    for cls in (Feeder, Objective, Forecast)
    for spec in fields(cls)
}
_HOMES = _TOP_KEYS | _SECTION_KEYS

HEADING = Schema(
    Heading,
    elsewhere=("format", "extends", "feeder", "objective", "forecast", *KINDS),
    misplaced=_SECTION_KEYS,
)
FEEDER = Schema(Feeder, misplaced=_HOMES)
OBJECTIVE = Schema(Objective, misplaced=_HOMES)
ITEMS: dict[str, Schema[Any]] = {
    "lines": Schema(Line, keys=_ENDS),
    "buses": Schema(BusLimits),
    "line_codes": Schema(LineCode),
    "transformers": Schema(Transformer, keys=_ENDS),
    "regulators": Schema(Regulator, keys=_ENDS),
    "elements": Schema(Element, keys=_ENDS),
    "shunts": Schema(Shunt),
    "levels": Schema(Level),
    "products": Schema(Product),
    **{name: Schema(kind) for name, kind in KINDS.items()},
}
