"""The call that made a run folder, read back from it."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from feederflex.agents.algorithms.registry import BUILT_IN, find_code
from feederflex.coordinator.analysis.day import ACTUAL, REQUESTS
from feederflex.coordinator.results.code_copy import PLUG_IN, unpacked_code
from feederflex.coordinator.results.folder import FAULTS, RESUMABLE, SUMMARY, read_summary
from feederflex.coordinator.results.summary import check_summary
from feederflex.coordinator.settings.options import options_of
from feederflex.coordinator.settings.plans import load_plan
from feederflex.protocol.faults import Plan
from feederflex.scenarios.errors import InputError


@dataclass
class Recipe:
    """How to make a stored run again."""

    function: Literal["run", "operate", "central"]
    options: dict[str, Any]  # its arguments as plain data, but for the scenario and the folder
    missing: list[str] = field(default_factory=list)  # what the folder lacks, in words
    obstacle: str = ""  # why it cannot be run at all


def recipe_of(folder: Path, run_code: bool) -> Recipe:
    """Read a run folder's recipe. One that needs a plug-in is refused without `run_code`."""
    summary = read_summary(folder)
    check_summary(summary, folder / SUMMARY)
    if summary["runtime"] == "central":
        return _recipe_for("central", summary)
    recipe = _recipe_for("operate" if summary["requests"] else "run", summary)
    options, plan = recipe.options, load_plan(folder / FAULTS, None)
    options["faults"] = None if plan == Plan() else dataclasses.asdict(plan)
    if summary["trace_values"]:
        options["trace"] = "values"
    if recipe.function == "operate":
        options["requests"] = str((folder / REQUESTS).absolute())
        options["actual"] = str((folder / ACTUAL).absolute())
    options.pop("scheduler", None)
    if summary["runtime"] not in RESUMABLE or summary["scheduler"]:
        options["runtime"] = "processes"
        recipe.missing.append("it ran on several machines, and now runs on this one")
    if summary["param_defaults"] is None:
        recipe.missing.append(
            "the folder does not record its algorithm's defaults, so today's are used"
        )
    else:
        options["param"] = summary["param_defaults"] | summary["params"]
    if summary["algorithm"] not in BUILT_IN:
        _find_plug_in(recipe, folder, summary, run_code)
    return recipe


def _recipe_for(function: Literal["run", "operate", "central"], summary: dict[str, Any]) -> Recipe:
    arguments = {declared.keyword: summary[declared.name] for declared in options_of(function)}
    return Recipe(function, arguments)


def _find_plug_in(recipe: Recipe, folder: Path, summary: dict[str, Any], run_code: bool) -> None:
    """Point the recipe at the folder's copy of its plug-in, or else at the unchanged original."""
    name = summary["algorithm_source"] or summary["algorithm"]
    attribute, has_copy = name.rpartition(":")[2], (folder / PLUG_IN).is_file()
    if not run_code:
        where = folder / PLUG_IN if has_copy else name
        raise InputError(
            f"{folder}: needs the plug-in {where}, which is Python code and could do anything; "
            "if you trust it, add --run-code"
        )
    if has_copy:
        recipe.options["algorithm"] = unpacked_code(folder, attribute)
        return
    try:
        find_code(name, summary["algorithm_sha256"], summary["algorithm_modules"])
    except InputError as error:
        recipe.options["algorithm"] = f"{(folder / PLUG_IN).absolute()}/missing.py:{attribute}"
        recipe.obstacle = f"has no copy of its plug-in, and the original will not do: {error}"
    else:
        recipe.options["algorithm"] = name
        recipe.missing.append(f"the folder has no copy of its plug-in, so {name} is used")
