"""A study, read back from its folder for `rerun`."""

import dataclasses
import itertools
from pathlib import Path

from feederflex.agents.algorithms.registry import BUILT_IN
from feederflex.coordinator.experiments.combinations import Combination, Study, rounds_per_iteration
from feederflex.coordinator.experiments.folder import numbered
from feederflex.coordinator.experiments.manifest import MANIFEST, RUNS, SCENARIOS, read_manifest
from feederflex.coordinator.results.folder import FAULTS, SUMMARY, read_summary
from feederflex.coordinator.settings.differences import difference
from feederflex.coordinator.settings.plans import load_plan
from feederflex.coordinator.solve.recipe import recipe_of
from feederflex.scenarios.errors import InputError
from feederflex.scenarios.format.reader import load_stored
from feederflex.scenarios.format.writer import SCENARIO_FILE
from feederflex.scenarios.problem import build_problem


def stored_study(folder: Path, run_code: bool) -> tuple[Study, list[str]]:
    """Return the study that a folder holds, and what the folder lacks, in words."""
    manifest = read_manifest(folder / MANIFEST)
    if (design := manifest.design) is None:
        raise InputError(f"{folder / MANIFEST}: is damaged: it does not say what was swept")
    copies = numbered(folder / SCENARIOS, manifest.folders[SCENARIOS])
    scenarios = [load_stored(copy / SCENARIO_FILE) for copy in copies]
    runs = iter(numbered(folder / RUNS, manifest.folders[RUNS]))
    combinations, missing = [], []
    for chosen in itertools.product(*design.swept.values()):
        run = _first_begun(list(itertools.islice(runs, len(design.seeds))))
        scenario = load_stored(run / SCENARIO_FILE)
        places = [n for n, known in enumerate(scenarios) if not difference(known, scenario)]
        if not places:
            raise InputError(f"{run}: its scenario is none of those in {folder / SCENARIOS}")
        recipe, plan = recipe_of(run, run_code), load_plan(run / FAULTS, None)
        missing += recipe.missing
        if recipe.obstacle:
            missing.append(f"{run}: {recipe.obstacle}")
        options = recipe.options | {"faults": dataclasses.asdict(plan)}
        if read_summary(run)["requests"] == "random":  # which are each seed's own
            options["requests"] = "random"
        method = BUILT_IN.get(recipe.options["algorithm"])
        rounds = rounds_per_iteration(method, build_problem(scenario)) if method else None
        combinations.append(
            Combination(
                swept=dict(zip(design.swept, chosen, strict=True)),
                scenario=places[0],
                options=options,
                rounds_per_iteration=rounds,
                settings=None,
                plan=plan,
                has_plan=bool(recipe.options["faults"]),
                day="stored" if recipe.function == "operate" else "",
            )
        )
    study = Study(design, scenarios, combinations, manifest.fingerprint, manifest.folders)
    return study, list(dict.fromkeys(missing))


def _first_begun(runs: list[Path]) -> Path:
    """Return one of a combination's runs that has a summary. They differ only in their seeds."""
    for run in runs:
        if (run / SUMMARY).exists():
            return run
    raise InputError(
        f"{runs[0]}: never began, so its options are unknown; finish the experiment first"
    )
