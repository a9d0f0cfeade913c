"""A study, read back from its folder for `rerun`."""

import dataclasses
import itertools
from pathlib import Path

from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.coordinator.experiments.combinations import Combination, Study, rounds_per_iteration
from feederflex.coordinator.experiments.folder import (
    MANIFEST,
    RUNS,
    SCENARIOS,
    format_in,
    numbered,
    numbers_in,
    read_manifest,
)
from feederflex.coordinator.experiments.growth import stored_design
from feederflex.coordinator.results.folder import FAULTS, SUMMARY, read_summary
from feederflex.coordinator.settings.differences import difference
from feederflex.coordinator.settings.plans import load_plan
from feederflex.coordinator.solve.recipe import recipe_of
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.problem import build_problem


def stored_study(folder: Path, run_code: bool) -> tuple[Study, list[str]]:
    """And what the folder lacks, in words."""
    manifest = read_manifest(folder / MANIFEST)
    if (design := stored_design(manifest)) is None:
        raise InputError(f"{folder / MANIFEST}: is damaged: it does not say what was swept")
    numbers = numbers_in(manifest)
    scenarios = [
        load_stored(p / SCENARIO_FILE) for p in numbered(folder / SCENARIOS, numbers[SCENARIOS])
    ]
    runs, combinations, missing = iter(numbered(folder / RUNS, numbers[RUNS])), [], []
    for chosen in itertools.product(*design.swept.values()):
        own = list(itertools.islice(runs, len(design.seeds)))
        if (run := next((run for run in own if (run / SUMMARY).exists()), None)) is None:
            raise InputError(
                f"{own[0]}: never began, so its options are unknown; finish the experiment first"
            )
        scenario = load_stored(run / SCENARIO_FILE)
        place = next(
            (n for n, known in enumerate(scenarios) if not difference(known, scenario)), None
        )
        if place is None:
            raise InputError(f"{run}: its scenario is none of those in {folder / SCENARIOS}")
        recipe, plan = recipe_of(run, run_code), load_plan(run / FAULTS, None)
        missing += [*recipe.missing, *[f"{run}: {recipe.obstacle}"] * bool(recipe.obstacle)]
        options, method = recipe.options, BUILT_IN.get(recipe.options["algorithm"])
        has_plan, options["faults"] = bool(options["faults"]), dataclasses.asdict(plan)
        if read_summary(run).get("requests") == "random":  # which are each seed's own
            options["requests"] = "random"
        rounds = rounds_per_iteration(method, build_problem(scenario)) if method else None
        swept, day = (
            dict(zip(design.swept, chosen, strict=True)),
            "stored" * (recipe.function == "operate"),
        )
        combinations.append(Combination(swept, place, options, rounds, None, plan, has_plan, day))
    design = dataclasses.replace(
        design, text=manifest.get("text", ""), folder_format=format_in(folder)
    )
    return Study(design, scenarios, combinations, manifest["fingerprint"], numbers), list(
        dict.fromkeys(missing)
    )
