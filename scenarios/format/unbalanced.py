"""Checks what only an unbalanced feeder has, and that a balanced one has none of it."""

from feederflex.scenarios.format.draft import Draft, name_in
from feederflex.scenarios.format.keys import EQUIPMENT, FEEDER, IMPEDANCE, ITEMS, JOINING
from feederflex.scenarios.inputs.conductors import PHASES, UNBALANCED
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable
from feederflex.scenarios.model import KINDS

_SEQUENCES = *IMPEDANCE, "r0_ohm", "x0_ohm", "b_us", "b0_us"
_NOT_BALANCED = 'is only for an unbalanced feeder, which has phases = "abc" in [feeder]'


def add_implied_lines(draft: Draft) -> None:
    """Give a line to each pair of buses that only other equipment joins."""
    joined = {_ends(table) for table in draft.lists["lines"]}
    for table in _joining(draft):
        if (ends := _ends(table)) not in joined and None not in ends:
            joined.add(ends)
            values = {key: table.values[key] for key in ("from", "to")}
            draft.lists["lines"].append(RawTable(values, table.source, table.item))


def check_balanced(draft: Draft, mistakes: Mistakes) -> None:
    tables = [(FEEDER, [draft.feeder])] + [(ITEMS[k], draft.lists[k]) for k in ("lines", *KINDS)]
    for schema, items in tables:
        keys = [key for key, notes in schema.notes.items() if UNBALANCED in notes]
        for table in items:
            if given := _given(table, keys):
                mistakes.add(table, given, _NOT_BALANCED)
    for kind in EQUIPMENT:
        for table in draft.lists[kind]:
            mistakes.add(table, (), _NOT_BALANCED)
    for table in draft.lists["lines"]:
        if not _given(table, ["code"]):
            _require(table, IMPEDANCE, mistakes)


def check_keys(draft: Draft, mistakes: Mistakes) -> None:
    """Check what can be told of an unbalanced feeder before its items are put together."""
    feeder = draft.feeder
    if FEEDER.valid(feeder, "power_flow") == "linear":
        problem = '"linear" needs a balanced feeder; set it to "ac", or import with --balanced'
        mistakes.add(feeder, "power_flow", problem)
    if FEEDER.valid(feeder, "rating_basis") == "power":
        mistakes.add(feeder, "rating_basis", 'must be "current" on an unbalanced feeder')
    if not set(FEEDER.valid(feeder, "phases") or "") <= set(PHASES):
        mistakes.add(feeder, "phases", "must be the source's phases, from a, b and c")

    codes = dict.fromkeys(filter(None, (name_in(t, "id") for t in draft.lists["line_codes"])))
    equipped = {_ends(table) for table in _joining(draft)}
    for table in draft.lists["lines"]:
        sequences = _given(table, _SEQUENCES)
        if code := name_in(table, "code"):
            if code not in codes and "line_codes" not in draft.broken:
                hint = mistakes.suggestion(code, codes)
                mistakes.add(table, "code", f"no line code has the id {code!r}{hint}")
            if sequences:
                mistakes.add(table, sequences, "cannot be given with a code")
            _require(table, ("length",), mistakes)
        elif _given(table, ["length"]):
            mistakes.add(table, "length", "needs a code; r_ohm and x_ohm are of the whole line")
        elif sequences or _given(table, ["phases"]) or _ends(table) not in equipped:
            _require(table, IMPEDANCE, mistakes)
        elif ITEMS["lines"].valid(table, "ratio") != 1:
            mistakes.add(table, "ratio", "needs r_ohm and x_ohm; or set the transformer's tap")


def _joining(draft: Draft) -> list[RawTable]:
    return [table for kind in JOINING for table in draft.lists[kind]]


def _ends(table: RawTable) -> frozenset[str | None]:
    return frozenset([name_in(table, "from"), name_in(table, "to")])


def _given(table: RawTable, keys: list[str] | tuple[str, ...]) -> tuple[str, ...]:
    return tuple(key for key in keys if table.values.get(key) is not None)


def _require(table: RawTable, keys: tuple[str, ...], mistakes: Mistakes) -> None:
    if missing := tuple(key for key in keys if table.values.get(key) is None):
        mistakes.add(table, missing, "missing")
