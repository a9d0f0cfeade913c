"""The comments that `new` writes into a scenario, by the key that each stands above."""

from feederflex.scenarios.format.keys import EQUIPMENT, IMPEDANCE, ITEMS
from feederflex.scenarios.inputs.conductors import UNBALANCED

AC_HINT = (
    "This scenario asks for the paper's linear flow, which has no losses or line ratings. For a "
    'band that holds on the real feeder, set power_flow = "ac" in [feeder].'
)
_PROSE = {
    "format": """\
A feederflex scenario. After each change:
  feederflex check scenario.toml    lists faults and doubtful numbers
  feederflex run scenario.toml      finds the band

Powers are totals over the three phases. Any list may instead be the path of a CSV or .xlsx
file whose columns are its keys, as in loads = "loads.csv". Keys in (brackets) are optional.
""",
    "slot_minutes": "The length of a slot. A time column in the profiles must step by it.",
    "profiles": "One row for each slot and one column for each profile, beside this file.",
    "loads": "Each device has an id of its own and a bus. Keep the lists above [objective].",
    "objective": """\
To value some slots above others, add weights = "the name of a profile".
For a wider band, in which stores return to a known charge during the day, add recharge = true.""",
    "utility": 'How a slot\'s width is valued: "log" or "quadratic"; or "reserve" for products.',
    "products": """\
What utility = "reserve" sells. Capacities are measured from the uncontrolled power.
With baseline = "chosen" here, they are measured from a schedule that the run chooses.""",
    "loss_weight": "How much line losses count against width, under AC flow.",
    "ordering": """\
The upper trajectory lies above the lower in active and reactive power ("all"),
or in active power only ("active").""",
    "buses": "Buses whose limits differ from the feeder's.",
    "substation": "The bus that joins the transmission grid.",
    "power_flow": '"ac" has losses, exact voltages and line ratings. "linear" is the paper\'s.',
    "rating_basis": 'What a line\'s rating limits: its "current", or its apparent "power".',
    "base_kv": "Line to line. Every impedance is referred to this voltage.",
    "v_substation_pu": "The substation's fixed voltage, then the limits at every other bus.",
    "lines": "The lines form one tree, in any order and either direction. Naming a bus creates it.",
}
_UNBALANCED_PROSE = {
    "phases": """\
The source's. Conductors are single letters: phases a, b and c, and a neutral n.
The source is stiff unless it has source_r_ohm and source_x_ohm, and in zero sequence
source_r0_ohm and source_x0_ohm. Its phase a is at source_angle_deg, or 0.""",
    "power_flow": 'An unbalanced feeder needs "ac".',
    "rating_basis": "Ratings limit the current in each conductor.",
    "base_kv": "Line to line, at the substation. Other buses take theirs from what feeds them.",
    "v_substation_pu": "The source's voltage, then the limits across every load and device.",
    "lines": """\
The lines form one tree, in any order and either direction. Naming a bus creates it.
One with no impedance stands for the transformers, regulators and elements between its buses.""",
    "line_codes": "Kinds of line, each with an id. A matrix may stop at its diagonal.",
    "transformers": "Each has an id, from and to. Its from is nearer the substation.",
    "regulators": "Each has an id, from and to. Its tap moves until its relay reads set_v.",
    "elements": "Anything else, with an id, from and to. Its terminals at from come first.",
    "shunts": 'Fixed admittances, each with an id and a bus. Earth is the conductor "0".',
    "levels": "Each names a bus, and gives the nominal voltage there and beyond.",
}


def comments(is_unbalanced: bool = False) -> dict[str, str]:
    found = _PROSE | (_UNBALANCED_PROSE if is_unbalanced else {})
    for name, schema in ITEMS.items():
        if name in EQUIPMENT and not is_unbalanced:
            continue
        rows = [found[name], ""] if name in found else []
        keys = {
            k: notes
            for k, notes in schema.notes.items()
            if is_unbalanced or UNBALANCED not in notes
        }
        required = [*schema.required, *(() if is_unbalanced else IMPEDANCE)]
        width = max(15, *(len(key) + 2 for key in keys))
        for key, notes in keys.items():
            default = schema.default(key)
            spelled = str(default).lower() if isinstance(default, bool) else str(default)
            absent = "" if default is None else f"; {spelled.removesuffix('.0')} if absent"
            label = key if key in required else f"({key})"
            rows += [f"{label:<{width}} {help}{absent}" for help in notes if isinstance(help, str)]
        found[name] = "\n".join(rows)
    return found
