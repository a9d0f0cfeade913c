"""Writes a scenario as two self-contained files that load back exactly."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from feederflex.scenarios.format.keys import FEEDER, ITEMS, OBJECTIVE
from feederflex.scenarios.format.profile_table import SLOT
from feederflex.scenarios.format.upgrades import FORMAT
from feederflex.scenarios.inputs.tables import TIME, write_table
from feederflex.scenarios.inputs.toml import write_toml
from feederflex.scenarios.model import KINDS, Scenario
from feederflex.scenarios.profiles import Profiles

SCENARIO_FILE = "scenario.toml"
PROFILES_FILE = "profiles.csv"


def write_scenario(
    scenario: Scenario,
    folder: Path,
    comments: Mapping[str, str] | None = None,
    table: str = PROFILES_FILE,
    name: str = SCENARIO_FILE,
) -> None:
    """Write scenario.toml and the `table` of profiles, making the folder if need be.

    `comments` go above the keys, lists and sections that they are filed under.
    """
    folder.mkdir(parents=True, exist_ok=True)
    _write_profiles(scenario.profiles, folder / table)
    write_toml(folder / name, _blocks(scenario, comments or {}, table))


def _write_profiles(profiles: Profiles, path: Path) -> None:
    # Either column marks the header, even if every profile is named by a number or there is none.
    columns: dict[str, Sequence[str | float]] = (
        {TIME: profiles.time} if profiles.time else {SLOT: range(profiles.slots)}
    )
    columns |= {name: values.tolist() for name, values in profiles.columns.items()}
    write_table(path, list(columns), zip(*columns.values(), strict=True))


def _blocks(scenario: Scenario, comments: Mapping[str, str], table: str) -> list[list[str]]:
    def above(key: str) -> list[str]:
        return [f"# {line}".rstrip() for line in comments.get(key, "").splitlines()]

    def pairs(values: Mapping[str, object]) -> list[str]:
        return [line for key in values for line in (*above(key), *toml_pairs({key: values[key]}))]

    heading = {
        "format": FORMAT,
        "name": scenario.name,
        "slot_minutes": scenario.slot_minutes,
        "profiles": table,
    }
    feeder = FEEDER.values_of(scenario.feeder)
    lines, buses = feeder.pop("lines"), feeder.pop("buses")
    objective = OBJECTIVE.values_of(scenario.objective)
    products = objective.pop("products")
    return [
        pairs(heading),
        *(
            [*above(kind), *_list(kind, getattr(scenario, kind))]
            for kind in KINDS
            if getattr(scenario, kind) or kind in comments
        ),
        [*above("objective"), "[objective]", *pairs(objective)],
        *(
            [[*above("products"), *_list("products", products)]]
            if products or "products" in comments
            else []
        ),
        ["[feeder]", *pairs(feeder), *above("lines"), *_list("lines", lines)],
        *([[*above("buses"), *_list("buses", buses)]] if buses or "buses" in comments else []),
    ]


def _list(kind: str, items: Iterable[object]) -> list[str]:
    rows = (", ".join(toml_pairs(ITEMS[kind].values_of(item))) for item in items)
    return [f"{kind} = [", *(f"  {{ {row} }}," for row in rows), "]"]


def toml_pairs(values: Mapping[str, object]) -> list[str]:
    # JSON spells finite numbers and printable text just as TOML does.
    return [
        f"{key} = {json.dumps(value, ensure_ascii=False, default=float)}"
        for key, value in values.items()
    ]
