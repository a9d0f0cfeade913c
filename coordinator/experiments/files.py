"""Reads an experiment file, format 1, into flat keys. `combinations` checks their values."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator.settings.options import options_of
from feederflex.scenarios.inputs.mistakes import Mistakes, RawTable, shown, suggestion
from feederflex.scenarios.inputs.schema import Range, as_name, as_path, check_format
from feederflex.scenarios.inputs.text import read_text
from feederflex.scenarios.inputs.toml import read_toml
from feederflex.scenarios.model import Scenario

MOST_RUNS = 100_000

_TOP_KEYS = ("format", "seeds", "run", "sweep", "cases")
CASE = "case"  # as a swept key, whose values are the labels
_WITH_PARTS = ("set", "param", "faults")
_NOT_FOR_A_FILE = ("out", "force", "progress", "quiet", "json", "scheduler", "live")
_OF_RUN = {declared.keyword for declared in options_of("run")}
_OF_OPERATE = {declared.keyword for declared in options_of("operate")}
# Any option that only `operate` takes makes a run a day.
OF_OPERATE_ALONE = sorted(_OF_OPERATE - _OF_RUN)
OF_RUN_ALONE = sorted(_OF_RUN - _OF_OPERATE - set(_NOT_FOR_A_FILE))
FOLDER_FORMAT = 2


@dataclass(frozen=True)
class Design:
    """What an experiment's file asks for. Keys are dotted, and spelled as the file spells them."""

    path: Path
    fixed: dict[str, Any]
    swept: dict[str, list[Any]]
    seeds: list[int]
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)  # by label
    text: str = ""
    folder_format: int = FOLDER_FORMAT  # of the folder that it runs in, which sets its defaults


def run_defaults() -> dict[str, Any]:
    """Return each key that a run of an experiment may have, with its default."""
    defaults: dict[str, Any] = {"scenario": "ieee37", "set": None, "faults": None}
    for declared in options_of("run"):
        if declared.keyword not in _NOT_FOR_A_FILE:
            defaults[declared.keyword] = declared.command_default
    defaults["curve"] = True  # for the plots of convergence
    return defaults | dict.fromkeys(OF_OPERATE_ALONE)


def outline(design: Design) -> dict[str, Any]:
    """Return the swept values and the seeds, as the manifest keeps them."""
    swept = {key: list(map(cell, values)) for key, values in design.swept.items()}
    return {"swept": swept, "seeds": design.seeds}


def split_option(key: str) -> tuple[str, str]:
    """Return the option of `run` that a key belongs to, and the rest of the key."""
    option, _, rest = key.partition(".")
    return option.strip().replace("-", "_"), rest.strip()


def label(value: object) -> str:
    """Return a swept value as tables and plots show it."""
    if isinstance(value, str):
        return value
    if isinstance(value, type | Scenario | os.PathLike):
        return _named(value)
    if isinstance(value, Mapping) and is_scenario(value):
        return str(value.get("name", "scenario"))
    if isinstance(value, Mapping) and not value:
        return "none"
    return json.dumps(value, ensure_ascii=False, default=_named)


def is_scenario(value: object) -> bool:
    """Return whether a value is a whole scenario, as the table of a `set` is not."""
    if not isinstance(value, Mapping):
        return isinstance(value, Scenario)
    return "extends" in value or {"profiles", "feeder", "slot_minutes"} <= value.keys()


def cell(value: Any) -> str | float:
    """Return a swept value for a table: a number as it is, and anything else as its label."""
    return value if isinstance(value, int | float) and not isinstance(value, bool) else label(value)


def _named(value: Any) -> str:
    return value.name if isinstance(value, Scenario) else getattr(value, "__name__", str(value))


def _plain(value: Any) -> Any:
    """Return NumPy's numbers and arrays, ranges and tuples, as a file would give them."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple | range) else value


def read_design(source: str | os.PathLike[str] | Mapping[str, Any]) -> Design:
    if isinstance(source, Mapping):
        return design_of(
            RawTable({key: _plain(v) for key, v in source.items()}, "experiment"),
            Path("experiment"),
        )
    path = as_path(source, "file", "a path or a dict")
    return replace(design_of(RawTable(read_toml(path), str(path)), path), text=read_text(path))


def design_of(top: RawTable, path: Path) -> Design:
    check_format(top)
    with Mistakes() as mistakes:
        if not top.values:
            mistakes.add(top, (), "is empty; it needs a [run] or a [sweep] table")
        for key in (key for key in top.values if key not in _TOP_KEYS):
            is_option = split_option(key)[0] in run_defaults().keys() - {"seed"}
            hint = "; it belongs under [run] or [sweep]" if is_option else ""
            mistakes.add(top, key, f"unknown key{hint or suggestion(key, _TOP_KEYS)}")
        run, sweep = (
            _section(top, top.values.get(name, {}), f"[{name}]", mistakes)
            for name in ("run", "sweep")
        )
        fixed = {split_option(key) for key in run.values}
        for key, values in sweep.values.items():
            if split_option(key) in fixed:
                mistakes.add(sweep, key, "is under [run] too; keep one of the two")
            elif problem := _list_problem(values):
                mistakes.add(sweep, key, problem)
        cases = _cases(top, sweep, mistakes)
    with Mistakes() as mistakes:
        seeds = _take_seeds(top, run, sweep, mistakes)
        runs = len(seeds) * math.prod(map(len, sweep.values.values())) * (len(cases) or 1)
        if runs > MOST_RUNS:
            mistakes.add(top, (), f"asks for {runs:,} runs; the most is {MOST_RUNS:,}")
    swept = ({CASE: list(cases)} if cases else {}) | sweep.values
    return Design(path, run.values, swept, seeds, cases)


def _cases(top: RawTable, sweep: RawTable, mistakes: Mistakes) -> dict[str, dict[str, Any]]:
    given, cases = top.values.get("cases", []), {}
    if not isinstance(given, list) or not all(isinstance(case, Mapping) for case in given):
        mistakes.add(top, "cases", "must be a list of tables, each headed [[cases]]")
        given = []
    swept = {split_option(key) for key in sweep.values}
    for number, values in enumerate(given, start=1):
        own = {key: value for key, value in values.items() if key != "label"}
        case = _section(top, own, f"case {number}", mistakes)
        for key in case.values:
            if split_option(key) in swept or key == "seed":
                mistakes.add(case, key, "is swept, or a seed, and so is the same for every case")
        try:
            if (name := as_name(values["label"])) in cases:
                raise ValueError(f"another case has the label {name!r} too")
            cases[name] = case.values
        except (KeyError, ValueError) as error:
            mistakes.add(case, "label", "missing" if isinstance(error, KeyError) else str(error))
    return cases


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested tables as dotted keys, so that a key means the same with quotes and without."""
    for key, value in values.items():
        key = str(key)
        needs_quotes = prefix and re.search(r"[\s=]", key) and not re.search("[\"']", key)
        dotted = prefix + (f'"{key}"' if needs_quotes else key)
        if isinstance(value, Mapping) and value and dotted != "scenario":
            yield from flattened(value, f"{dotted}.")
        else:
            yield dotted, value


def _section(top: RawTable, given: object, heading: str, mistakes: Mistakes) -> RawTable:
    section = RawTable({}, top.source, heading)
    if not isinstance(given, Mapping):
        mistakes.add(top, heading.strip("[]"), f"must be a table, {heading}, not {shown(given)}")
        return section
    options, seen = run_defaults(), set()
    for key, value in flattened(given):
        option, rest = split_option(key)
        if option in _NOT_FOR_A_FILE:
            mistakes.add(section, key, "is not for a single run of an experiment; leave it out")
        elif option in _TOP_KEYS:
            mistakes.add(section, key, "unknown key here; it belongs above the first [table]")
        elif option not in options:
            mistakes.add(section, key, f"`run` has no such option{suggestion(option, options)}")
        elif rest and option not in _WITH_PARTS:
            mistakes.add(section, key, f"unknown key: {option} has no parts")
        elif (option, rest) in seen:
            mistakes.add(section, key, "is given twice")
        else:
            section.values[key] = _plain(value)
        seen.add((option, rest))
    return section


def _list_problem(values: object) -> str | None:
    if not isinstance(values, list):
        return f"must be a list of the values to try, not {shown(values)}"
    if not values:
        return "must list at least one value"
    seen = set()
    for value in values:
        whole = isinstance(value, float) and value.is_integer()
        if (text := label(int(value) if whole else value)) in seen:
            return f"lists {text} twice"
        seen.add(text)
    return None


def _take_seeds(top: RawTable, run: RawTable, sweep: RawTable, mistakes: Mistakes) -> list[int]:
    """Return the seeds: from `seeds`, or from the option `seed`, which then leaves its table."""
    if "seed" in run.values:
        table, key, given = run, "seed", [run.values.pop("seed")]
    elif "seed" in sweep.values:
        table, key, given = sweep, "seed", sweep.values.pop("seed")
    else:
        table, key, given = top, "seeds", top.values.pop("seeds", 1)
    try:
        if "seeds" in top.values:
            raise ValueError("`seeds` is given too; keep one of the two")
        if not isinstance(given, list):
            return list(range(_whole(given, Range(1, MOST_RUNS))))
        if problem := _list_problem(given):
            raise ValueError(problem)
        return [_whole(seed, Range(0, 2**53)) for seed in given]
    except ValueError as error:
        mistakes.add(table, key, str(error))
        return []


def _whole(value: Any, bounds: Range) -> int:
    if not bounds.check(value).is_integer():
        raise ValueError(f"must be a whole number, not {shown(value)}")
    return int(value)
