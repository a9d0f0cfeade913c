"""A small valid scenario, and ways to spoil and compare it."""

from pathlib import Path

import openpyxl
import pytest
from hypothesis import settings

from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.overrides import Overrides
from feederflex.scenarios.format.reader import load
from feederflex.scenarios.model import Scenario

SEEDED = settings(max_examples=60, derandomize=True, database=None, deadline=None)
PROFILES = "time,sun,home\n00:00,0,0.5\n00:30,0.25,1.5\n"
SMALL = """\
slot_minutes = 30
profiles = "day.csv"
loads = [{ id = "house", bus = "farm", p_kw = 10, profile = "home" }]
pv = [{ id = "roof", bus = "mill", rating_kva = 20, profile = "sun" }]
batteries = [{ id = "store", bus = "mill", rating_kva = 5, capacity_kwh = 8 }]

[feeder]
substation = "grid"
base_kv = 0.4
power_flow = "linear"
lines = [
  { from = "grid", to = "farm", r_ohm = 0.1, x_ohm = 0.05 },
  { from = "mill", to = "farm", r_ohm = 0.2, x_ohm = 0.06 },
]
"""


def write_small(folder: Path, text: str = SMALL, profiles: str = PROFILES) -> Path:
    folder.mkdir(exist_ok=True)
    (folder / "day.csv").write_text(profiles, encoding="utf-8")
    (folder / "small.toml").write_text(text, encoding="utf-8")
    return folder / "small.toml"


def workbook(path: Path, **sheets: list[list[object]]) -> Path:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def refusal(scenario: str | Path | Scenario, overrides: Overrides | None = None) -> str:
    with pytest.raises(InputError) as caught:
        load(scenario, overrides)
    return str(caught.value)


def contents(scenario: Scenario) -> dict[str, object]:
    profiles = scenario.profiles
    columns = {name: values.tolist() for name, values in profiles.columns.items()}
    return {**vars(scenario), "profiles": (profiles.slots, profiles.time, columns)}
