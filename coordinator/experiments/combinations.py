"""Turns each combination of an experiment's values into checked arguments for `run`.

For each combination, `check_design` merges the fixed values, the case's and the swept ones. From
those it takes in turn the keys of the scenario, the keys of the fault plan, and the options. Each
part is checked as `run` would check it, so a mistake is found before any run starts. The result
is a `Study`, whose fingerprint tells whether a folder holds the same experiment.
"""

import contextlib
import copy
import dataclasses
import hashlib
import inspect
import itertools
import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from feederflex.agents.algorithms.base import Algorithm
from feederflex.agents.algorithms.pcpm.method import Pcpm
from feederflex.agents.algorithms.registry import method_for
from feederflex.coordinator import api
from feederflex.coordinator.experiments import files
from feederflex.coordinator.experiments.files import CASE, Design, label, split_option
from feederflex.coordinator.experiments.upgrades import FolderDefaults, defaults_of
from feederflex.coordinator.operation.inputs import DayInputs
from feederflex.coordinator.settings.checking import (
    algorithm_name,
    check_arguments,
    check_fits,
    default_algorithm,
)
from feederflex.coordinator.settings.differences import without_defaults
from feederflex.coordinator.settings.options import OPTIONS, Settings, options_of
from feederflex.coordinator.settings.plans import load_plan, plan_table, with_default_deadline
from feederflex.coordinator.settings.warnings import plan_warnings, scenario_warnings
from feederflex.protocol.faults import Plan
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.draft import path_from
from feederflex.scenarios.format.keys import SECTION_OF
from feederflex.scenarios.format.overrides import parse_value, under_ac_flow
from feederflex.scenarios.format.reader import load_as_of
from feederflex.scenarios.format.writer import write_scenario
from feederflex.scenarios.inputs.mistakes import shown
from feederflex.scenarios.inputs.schema import as_name
from feederflex.scenarios.model import KINDS, Scenario
from feederflex.scenarios.problem import Problem, build_problem

Values = dict[str, Any]

_FINGERPRINT_VERSION = "2:"
_SET_TO_PATHS = ("profiles", *(f"{section}.{name}" for name, section in SECTION_OF.items()), *KINDS)
# How `run` names the source of a fault. Here the experiment's keys are named instead.
_RUNS_PREFIX = re.compile(r"^(option|faults|--(set|param|algorithm) [^:]*): ", re.MULTILINE)


@dataclass(frozen=True)
class Combination:
    """One choice of the swept values. It is run once for each seed."""

    swept: Values
    scenario: int  # its place among the distinct scenarios
    options: Values  # plain data: every argument of `run` but the scenario, seed and folder
    rounds_per_iteration: int | None
    settings: Settings | None  # None if it is only run again
    plan: Plan
    has_plan: bool  # or else `run` is given none, since it warns of an empty one
    day: str = ""  # a digest of its requests and its true profiles

    def arguments(self, seed: int, study: "Study") -> Values:
        """Return the keyword arguments of its run with one seed."""
        known = inspect.signature(getattr(api, self.function)).parameters
        options = {key: value for key, value in self.options.items() if key in known}
        # State the flow, since `operate` would otherwise choose AC whatever the scenario says.
        options["set"] = {"feeder.power_flow": study.scenarios[self.scenario].feeder.power_flow}
        if not self.has_plan:
            options["faults"] = None
        return options | {"seed": seed}

    @property
    def function(self) -> Literal["run", "operate"]:
        return "operate" if self.day else "run"

    @property
    def meaning(self) -> list[object]:
        """All that could change its results, for the fingerprint.

        Defaults are left out, so that a new option changes nothing. A plug-in is known by its
        hashes, wherever it lies.
        """
        defaults, settings = files.run_defaults(), self.settings
        assert settings
        options = {key: value for key, value in self.options.items() if value != defaults.get(key)}
        options.pop("curve", None)  # which changes no result
        name = settings.algorithm.rpartition(":")[2]
        algorithm = name, settings.algorithm_sha256, settings.algorithm_modules
        options |= {"algorithm": algorithm, "faults": without_defaults(self.plan)}
        if self.day:
            options |= {"requests": self.day, "actual": None}
        swept = [(k, label(v) if _is_code_or_data(v) else v) for k, v in self.swept.items()]
        return [swept, self.scenario, options]


@dataclass(frozen=True)
class Study:
    """An experiment whose every combination is checked."""

    design: Design
    scenarios: list[Scenario]
    combinations: list[Combination]
    fingerprint: str | None  # of all that could change a row of the results, but the scenarios
    numbers: dict[str, list[int]] | None = None  # of its folders, if they are not in order

    @property
    def warnings(self) -> list[str]:
        """Each warning once, with its scenario's name where there are several."""
        found: list[str] = []
        for scenario in self.scenarios:
            prefix = f"{scenario.name}: " if len(self.scenarios) > 1 else ""
            found += [prefix + warning for warning in scenario_warnings(scenario)]
        for each in self.combinations:
            if each.settings:
                scenario = self.scenarios[each.scenario]
                found += plan_warnings(scenario, each.settings, each.plan, each.has_plan)
        return list(dict.fromkeys(found))

    @property
    def digests(self) -> list[str]:
        return list(map(_content_digest, self.scenarios))

    @property
    def runs(self) -> list[tuple[Combination, int]]:
        return list(itertools.product(self.combinations, self.design.seeds))


def check_design(design: Design) -> Study:
    """Check every combination of an experiment."""
    folder, defaults = design.path.parent, defaults_of(design.folder_format)
    scenarios, combinations = _Scenarios(design, defaults), []
    for chosen in itertools.product(*design.swept.values()):
        swept = dict(zip(design.swept, chosen, strict=True))
        case = design.cases.get(swept.get(CASE, ""), {})
        overruled = {split_option(key) for key in case}
        values = {key: v for key, v in design.fixed.items() if split_option(key) not in overruled}
        values |= case | {key: value for key, value in swept.items() if key != CASE}
        where = f" (case {swept[CASE]!r})" if case else ""
        is_day = any(split_option(key)[0] in files.OF_OPERATE_ALONE for key in values)
        with _blaming(design, _take(values, "scenario", "set"), where) as own:
            place, problem = scenarios.find(own, is_day)
        scenario = scenarios.distinct[place]
        with _blaming(design, _take(values, "faults"), scenarios.named(place) + where) as own:
            plan_source = defaults.plan | _plan(own, folder)
            plan = load_plan(plan_source, problem)
            has_plan = plan != Plan() or own.get("faults", "none") != "none"
        with _blaming(design, values, where):
            options, settings = _options(defaults.options | values, folder, scenario, is_day)
            plan = with_default_deadline(plan, plan_source, problem, settings.code.method)
            check_fits(settings, problem, plan)
            day = _day_digest(scenario, settings) if settings.requests else ""
        options["faults"] = dataclasses.asdict(plan)
        combinations.append(
            Combination(
                swept=swept,
                scenario=place,
                options=options,
                rounds_per_iteration=rounds_per_iteration(settings.code.method, problem),
                settings=settings,
                plan=plan,
                has_plan=has_plan,
                day=day,
            )
        )
    meaning = [design.seeds, *(combination.meaning for combination in combinations)]
    fingerprint = _FINGERPRINT_VERSION + _digest(
        json.dumps(meaning, default=str, sort_keys=True).encode()
    )
    return Study(design, scenarios.distinct, combinations, fingerprint)


class _Scenarios:
    """Loads each scenario once, and tells by their content which are the same."""

    def __init__(self, design: Design, defaults: FolderDefaults) -> None:
        self.distinct: list[Scenario] = []
        self.places: dict[str, int] = {}
        self._folder = design.path.parent
        self._defaults = defaults
        self._found: dict[str, tuple[int, Problem]] = {}

    def find(self, values: Values, is_day: bool) -> tuple[int, Problem]:
        """Return the scenario's place among the distinct ones, and its problem."""
        # A repr may leave out most of an array.
        known = {k: id(v) if _is_code_or_data(v) else v for k, v in values.items()}
        if (key := repr((known, is_day))) not in self._found:
            scenario = self._load(values, is_day)
            place = self.places.setdefault(_content_digest(scenario), len(self.distinct))
            if place == len(self.distinct):
                self.distinct.append(scenario)
            self._found[key] = place, build_problem(scenario)
        return self._found[key]

    def named(self, place: int) -> str:
        return f" (in {self.distinct[place].name})" if place else ""

    def _load(self, values: Values, is_day: bool) -> Scenario:
        overrides = _parts(values, "set")
        for key in _SET_TO_PATHS:
            if isinstance(overrides.get(key), str):
                overrides[key] = str(path_from(self._folder, overrides[key]))
        name = values.get("scenario", files.run_defaults()["scenario"])
        if not isinstance(name, Mapping | Scenario):
            name = _file_or_name(name, self._folder)
        version = self._defaults.scenario_format
        if is_day and self._defaults.days_use_ac_flow:
            return load_as_of(version, name, under_ac_flow(overrides))
        return load_as_of(version, name, overrides)


def _is_code_or_data(value: object) -> bool:
    """Return whether a value is a class or a whole scenario, which only Python can give."""
    return files.is_scenario(value) or isinstance(value, type)


def _take(values: Values, *options: str) -> Values:
    """Remove the keys that belong to these options, and return them."""
    return {key: values.pop(key) for key in list(values) if split_option(key)[0] in options}


@contextlib.contextmanager
def _blaming(design: Design, values: Values, where: str = "") -> Iterator[Values]:
    """Raise any mistake in the block again, with the experiment's own keys and values named."""
    try:
        yield values
    except ValueError as error:
        given = ", ".join(f"{key} = {label(value)[:60]}" for key, value in values.items())
        lines = _RUNS_PREFIX.sub(lambda m: f"{m[1][2:]}: " if m[2] else "", str(error)).split("\n")
        message = "\n".join(f"{design.path}: with {given}{where}: {line}" for line in lines)
        raise InputError(message) from None


def _file_or_name(written: object, folder: Path) -> str:
    """Return a path from the experiment's folder, unless it can only be a built-in name."""
    name = as_name(written)
    path = path_from(folder, name)
    # A file that lies only in the working folder must not be picked up.
    is_file = os.path.isfile(path) or os.path.isfile(name)  # noqa: PTH113
    return str(path) if is_file or re.search(r"[/\\]|\.toml$", name) else name


def _parts(values: Values, option: str) -> Values:
    """Return `set` or `param` as one table: what is given whole, then its single keys."""
    whole, parts = values.get(option, {}), {}
    if isinstance(whole, Mapping):
        parts = {split_option(key)[1]: value for key, value in files.flattened(whole, f"{option}.")}
    else:
        for text in whole if isinstance(whole, list) else [whole]:
            key, equals, value = str(text).partition("=")
            if not equals or not isinstance(text, str):
                raise InputError(f"{option}: must be a table or KEY=VALUE, not {shown(text)}")
            parts[key.strip()] = parse_value(value)
    for key, value in values.items():
        name, rest = split_option(key)
        if name == option and rest:
            parts[rest] = value
    return parts


def _plan(values: Values, folder: Path) -> Values:
    """Return the fault plan's table: what is given whole, with its single keys changed."""
    source = values.get("faults", {})
    if isinstance(source, list) and all(isinstance(item, Mapping) for item in source):
        source = {"faults": source}
    elif not isinstance(source, Mapping):
        source = _file_or_name(source, folder)
    plan = {} if source == "none" else copy.deepcopy(plan_table(source).values)
    edits = [(split_option(key)[1].split("."), value) for key, value in values.items()]
    for parts, value in sorted(edits, key=lambda edit: len(edit[0])):
        match parts:
            case [""]:
                pass
            case [key] if not key.isdecimal():
                plan[key] = copy.deepcopy(value)
            case [number, key] if number.isdecimal():
                _numbered_fault(plan, int(number))[key] = value
            case _:
                raise InputError(
                    f"faults.{'.'.join(parts)}: must be faults.KEY or faults.NUMBER.KEY"
                )
    return plan


def _numbered_fault(plan: Values, number: int) -> Values:
    faults = plan.get("faults", [])
    tables = [f for f in faults if isinstance(f, dict)] if isinstance(faults, list) else []
    if number >= len(tables):
        raise InputError(f"faults.{number}: the plan has {len(tables)} [[faults]], counted from 0")
    return tables[number]


def _options(
    values: Values, folder: Path, scenario: Scenario, is_day: bool
) -> tuple[Values, Settings]:
    """Return a run's options as plain arguments, and checked."""
    options = files.run_defaults() | {split_option(key)[0]: value for key, value in values.items()}
    if options["algorithm"] is None:
        options["algorithm"] = default_algorithm(scenario)
    options["algorithm"] = algorithm_name(options["algorithm"])
    file, _, name = str(options["algorithm"]).rpartition(":")
    if file.endswith(".py"):
        options["algorithm"] = f"{path_from(folder, file).absolute()}:{name}"
    elif file == "__main__":
        raise InputError("algorithm: the workers cannot import it; use FILE.py:NAME")
    for declared in OPTIONS.values():
        # TOML has no null, and a sweep may want to leave an option unset.
        is_optional = declared.option.default is None and declared.command_default is None
        if is_optional and options.get(declared.keyword) == "none":
            options[declared.keyword] = None
    if is_day:
        _make_a_day(options, folder)
    options["param"] = _parts(values, "param")
    for key in ("scenario", "set", "faults"):
        del options[key]
    settings = check_arguments(options, scenario)
    del options["seed"]
    return options, settings


def _make_a_day(options: Values, folder: Path) -> None:
    """Turn the options of `run` into those of `operate`."""
    defaults = files.run_defaults()
    options["curve"] = False
    for key in files.OF_RUN_ALONE:
        if options[key] and options[key] != defaults[key]:
            raise InputError(f"{key}: `operate` has no such option")
    for declared in options_of("operate"):
        if declared.keyword in files.OF_OPERATE_ALONE and options[declared.keyword] is None:
            options[declared.keyword] = declared.command_default
    for key in ("requests", "actual"):
        if options[key] is not None and Path(name := as_name(options[key])).suffix:
            options[key] = str(path_from(folder, name).absolute())


def _day_digest(scenario: Scenario, settings: Settings) -> str:
    """Return a digest of a day's requests and true profiles, wherever their files lie."""
    with tempfile.TemporaryDirectory() as folder:
        DayInputs.read(scenario, settings).save(Path(folder))
        return _digest(b"".join(path.read_bytes() for path in sorted(Path(folder).iterdir())))


def rounds_per_iteration(algorithm: type[Algorithm], problem: Problem) -> int | None:
    """Return how many messages in a row an iteration takes, if that is known.

    In each exchange, a sweep goes up the whole tree and down again, and PCPM along one line.
    """
    algorithm, depth = method_for(algorithm, problem.substation), max(problem.depths.values())
    if algorithm.sweeps:
        return 2 * depth * algorithm.exchanges
    return 2 * min(depth, 1) * algorithm.exchanges if issubclass(algorithm, Pcpm) else None


def _content_digest(scenario: Scenario) -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_scenario(scenario, Path(folder))
        return _digest(b"".join(path.read_bytes() for path in sorted(Path(folder).iterdir())))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
