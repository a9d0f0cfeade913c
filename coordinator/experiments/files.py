"""Reads an experiment file, format 1, into flat keys. `combinations` checks their values."""

import inspect
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from feederflex.coordinator import api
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
OF_OPERATE = ("requests", "actual", "replan_every", "slot_seconds")
FOLDER_FORMAT = 2


@dataclass(frozen=True)
class Design:
    """Keys are dotted, and spelled as the file spells them."""

    path: Path
    fixed: dict[str, Any]
    swept: dict[str, list[Any]]
    seeds: list[int]
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)  # by label
    text: str = ""
    # Of the folder that it runs in. One of format 1 goes on with the defaults that it began with.
    folder_format: int = FOLDER_FORMAT


def run_defaults() -> dict[str, Any]:
    parameters = inspect.signature(api.run).parameters
    own = {name: p.default for name, p in parameters.items() if name not in _NOT_FOR_A_FILE}
    return own | {"curve": True} | dict.fromkeys(OF_OPERATE)  # any of which makes a run a day


def split_option(key: str) -> tuple[str, str]:
    """The option of `run` that a key belongs to, and the rest of the key."""
    option, _, rest = key.partition(".")
    return option.strip().replace("-", "_"), rest.strip()


def label(value: object) -> str:
    """A swept value as tables and plots show it."""
    if isinstance(value, str):
        return value
    if isinstance(value, type | Scenario | os.PathLike):
        return _named(value)
    if isinstance(value, Mapping) and is_scenario(value):
        return str(value.get("name", "scenario"))
    return (
        "none"
        if isinstance(value, Mapping) and not value
        else json.dumps(value, ensure_ascii=False, default=_named)
    )


def is_scenario(value: object) -> bool:
    """Not the table of a `set`, which has no profiles of its own and extends nothing."""
    is_whole = isinstance(value, Mapping) and {"profiles", "feeder", "slot_minutes"} <= value.keys()
    return (
        is_whole
        or isinstance(value, Scenario)
        or (isinstance(value, Mapping) and "extends" in value)
    )


def cell(value: Any) -> str | float:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else label(value)


def _named(value: Any) -> str:
    return value.name if isinstance(value, Scenario) else getattr(value, "__name__", str(value))


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, ranges and tuples, as a file would give them."""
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
    """So that `set.feeder.v_max_pu` means the same with quotes and without."""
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
    """From `seeds`, or from the option `seed`, which then leaves its table."""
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
