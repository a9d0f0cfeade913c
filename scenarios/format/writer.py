"""Writes a scenario as two self-contained files that load back exactly."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from feederflex.scenarios.format.keys import EQUIPMENT, FEEDER, ITEMS, OBJECTIVE
from feederflex.scenarios.format.profile_table import SLOT
from feederflex.scenarios.format.upgrades import BALANCED_FORMAT, FORMAT
from feederflex.scenarios.inputs.tables import TIME, write_table
from feederflex.scenarios.inputs.toml import toml_value, write_toml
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
    """Lay out the scenario file. An empty list is written only if it has a comment."""

    def comment(key: str) -> list[str]:
        return [f"# {line}".rstrip() for line in comments.get(key, "").splitlines()]

    def commented_pairs(values: Mapping[str, object]) -> list[str]:
        lines = []
        for key, value in values.items():
            lines += comment(key) + toml_pairs({key: value})
        return lines

    def add_list(kind: str, items: Sequence[object]) -> None:
        if items or kind in comments:
            blocks.append(comment(kind) + _rows(kind, items))

    heading = {
        "format": FORMAT if scenario.forecast or scenario.feeder.is_unbalanced else BALANCED_FORMAT,
        "name": scenario.name,
        "slot_minutes": scenario.slot_minutes,
        "profiles": table,
    }
    blocks = [commented_pairs(heading)]
    for kind in KINDS:
        add_list(kind, getattr(scenario, kind))

    objective = OBJECTIVE.values_of(scenario.objective)
    products = objective.pop("products")
    blocks.append([*comment("objective"), "[objective]", *commented_pairs(objective)])
    add_list("products", products)
    for key, by_profile in scenario.forecast.as_written().items():  # so that no table goes astray
        pairs = {toml_value(name): values for name, values in by_profile.items()}
        blocks.append([f"[forecast.{key}]", *toml_pairs(pairs)])

    feeder = FEEDER.values_of(scenario.feeder)
    lines, buses = feeder.pop("lines"), feeder.pop("buses")
    equipment = {kind: feeder.pop(kind) for kind in EQUIPMENT}
    blocks.append(["[feeder]", *commented_pairs(feeder), *comment("lines"), *_rows("lines", lines)])
    add_list("buses", buses)
    for kind, items in equipment.items():
        add_list(kind, items)
    return blocks


def _rows(kind: str, items: Iterable[object]) -> list[str]:
    """Write a list with one device, line or product to a row."""
    rows = (", ".join(toml_pairs(ITEMS[kind].values_of(item))) for item in items)
    return [f"{kind} = [", *(f"  {{ {row} }}," for row in rows), "]"]


def toml_pairs(values: Mapping[str, object]) -> list[str]:
    """Write a line of `key = value` for each. The keys are written as they are given."""
    return [f"{key} = {toml_value(value)}" for key, value in values.items()]
